"""Proved bounds of a simulator's risks over boxes of policies. It knows nothing of the search.

Nothing is compiled for a problem. Each rule's jaxpr becomes a tape of scalar instructions, which
Numba kernels run on 16 boxes at a time, on all cores. `prover.py` is the entry.

From a jaxpr to a tape (`preparation.py`):
  lowering/          unrolls loops and shares equal operations; `refusals.py` says what has no rule
  fusion.py          makes one sum of nested ones
  epigraph.py        takes the result apart into maxima and squares, since optima are where they tie
  logarithms.py      gives a formula of positive variables a second tape, by `signomials.py`
  tape.py            lays the graph out in the arrays of `codes.py`, and finds its loops' states

From a tape to bounds:
  kernels/           affine arithmetic, the backward pass and the simplex method; see `running.py`
  function.py        a risk's bounds from those of the scenarios near its tail, by `tails.py`
  relaxation.py      for each box, a small linear program: a bound, tighter faces and a policy
  cutting_planes.py  for one box of any dimension, cuts from `separation.py` in `linear_program.py`
  diagnosis.py       which line of the user's code keeps the bounds of a tiny box apart

slopes/ differentiates the graph, and so bounds a risk's gradient over boxes.

Solvers only suggest multipliers. Each bound is computed from those afresh, and rounded down.

To support another primitive, add it to `lowering/parameters.py` and `lowering/primitives.py`, and
add a case to `tests/proofs/operations.py`.
"""
