"""What can be asked: the box of policies, an oracle, and `Problem`.

problem     `Problem`, which only describes. Tools keep what they work out through `caching`
space       the box, and the map between a user's pytree and a flat vector
oracle      the protocol that a search asks, in a `batch`. `simulator/` and `black_box/` answer it
outputs     reading what a user's function returns

`distributions/` has the sources of further draws, for certificates about the true risk.
"""
