"""Sequential quadratic programming as pure JAX functions over a state that is passed along.

Optima lie where pieces of a maximum tie, and a gradient only shows the winner. So a step models
them all:

    1. tails.py              chooses the scenarios near each rule's tail
    2. pieces.py             finds the maxima that end each rule
    3. linearising.py        differentiates their pieces in those scenarios
    4. planes.py             holds each risk as the highest of many planes
    5. cutting_planes.py     picks the planes that the step needs, as rows of `subproblem.py`
    6. quadratic_program.py  solves for the step
    7. steps.py              proposes it and judges it, with the curvature of `bfgs.py`

From 4 on they are written against `arrays.py`, so that they also run without compiling.
A vector by row has the rules, then each constraint. One by function has the constraints as one.
"""
