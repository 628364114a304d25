"""How the bounds of the boxes become a level's lower certificate."""

import numpy as np

from jaxrb._search.cover import Stage


class RunningCertificate:
    """The paper's: it never falls, and uses that excess is never negative."""

    def floor(self, stage: Stage, ceiling: float, threshold: float) -> float:
        return max(least_bound(stage, ceiling), stage.floor)

    def excess(self, above_threshold: float) -> float:
        return max(above_threshold, 0.0)


class ClassicalCertificate(RunningCertificate):
    """That of classical best-first search: the least bound there is now, even a negative one."""

    def floor(self, stage: Stage, ceiling: float, threshold: float) -> float:
        highs = stage.boxes.high[stage.boxes.alive(ceiling)]
        # Where every box satisfies the rule, even it sees that the excess is zero.
        is_satisfied = ceiling <= threshold and (highs <= ceiling).all()
        return ceiling if is_satisfied else least_bound(stage, ceiling)

    def excess(self, above_threshold: float) -> float:
        return above_threshold if above_threshold > -np.inf else 0.0


def least_bound(stage: Stage, ceiling: float) -> float:
    return float(stage.boxes.low.min(where=stage.boxes.alive(ceiling), initial=ceiling))
