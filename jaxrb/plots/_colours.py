"""Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness."""

BLUE, ORANGE, GREEN, PURPLE = "#0072B2", "#E69F00", "#009E73", "#CC79A7"
VERMILION, SKY, GREY, BLACK = "#D55E00", "#56B4E9", "#777777", "#000000"
COLOURS = BLUE, ORANGE, GREEN, PURPLE, VERMILION, SKY
MARKERS = "o", "s", "^", "D", "v"
