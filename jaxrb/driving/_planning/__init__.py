"""One plan: a route, an aim and sampled futures in, a `Problem` and its best policy out."""
