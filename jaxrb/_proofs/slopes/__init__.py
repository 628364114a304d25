"""Proved bounds of a risk's gradient over boxes, in exact arithmetic.

The graph is differentiated, not the jaxpr, since a `custom_jvp` or `stop_gradient` can make JAX's
gradient differ from the true slope.

tangents.py   forward differentiation, with both sides at a kink, and a flag for what may jump
factors.py    the derivative of each function of one number
seams.py      whether the two sides of a `where` meet
lengths.py    the gradient's norm, as the larger of two where a maximum has a kink
weights.py    from the scenarios' gradients to the risk's
function.py   the tape of all that, and its bounds over boxes; the entry
"""
