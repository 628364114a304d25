"""Algorithm 1 of the paper: lexicographic branch and bound.

`loop.py` is the only search loop. It is handed three parts, whose duties `parts.py` lists:

    bounds/     by proofs, cuts or Lipschitz constants, and the watch on them
    selection/  which boxes are bisected, and along which side
    proposals/  the paper's centres, or local search
    effort/     who gets the budget: which level, local search or the boxes, and when to give up

What they share is in `state.py`, and each piece of it has one owner:

    evaluator.py     asks the oracle, and keeps every evaluation in an `Archive`
    incumbents.py    the best policy and each level's ceiling, derived from the archive
    covers.py        each level's boxes, with the ceilings that they were pruned under
    certificates.py  the bounds and gaps that follow from those two; it only reads
    budget.py        the work spent, and what is left

The search only knows the oracle's risks. With errors, the incumbents aim for thresholds that are
lower by one error, and covers are pruned under `Incumbents.reach`, two errors above the ceilings.
"""
