"""Seeded random programs, whose proved bounds are checked against the oracle.

They check `rb.enclose`, and through `tests.proofs.adapter` the bounds that a search relies on.
The long run is `python -m tests.proofs.random_programs --points N --seed S`.
"""
