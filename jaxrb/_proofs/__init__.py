"""A simulator and boxes in, bounds out."""
