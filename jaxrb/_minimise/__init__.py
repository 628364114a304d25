"""`minimise`: the best policy nearby, as a pure JAX function.

minimise.py     the entry, and `solution.py` its answer
tracing.py      from its arguments, which may be traced, to a model and flat arrays
levels.py       the loop over the levels, each of which is one descent by `_local/sqp`
batching.py     whether `vmap` vectorises that loop, or repeats it
sensitivity.py  the derivative of the optimum, by the implicit function theorem, on `active_rows.py`
"""
