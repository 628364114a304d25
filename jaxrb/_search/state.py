"""What the parts of a search share."""

from dataclasses import dataclass

import numpy as np

from jaxrb._problem.problem import Problem
from jaxrb._search.archive import Archive
from jaxrb._search.budget import Allowance, Meter
from jaxrb._search.certificates import Certificates
from jaxrb._search.covers import Covers, LowerBoundRule
from jaxrb._search.evaluator import Evaluator, Region
from jaxrb._search.incumbents import Incumbents, Ties


@dataclass(frozen=True)
class State:
    """Each field owns its data. After an interrupt, `certify` brings them back into agreement."""

    problem: Problem
    rng: np.random.Generator
    meter: Meter
    allowance: Allowance
    archive: Archive
    evaluator: Evaluator
    incumbents: Incumbents
    covers: Covers
    certificates: Certificates

    @property
    def level(self) -> int:
        return self.incumbents.level

    def certify(self) -> None:
        """Bring the upper and the lower certificate up to date."""
        self.incumbents.update()
        self.covers.update()

    def move_to(self, level: int) -> None:
        self.certify()
        self.incumbents.move_to(level)
        self.covers.update()


def new_state(
    problem: Problem,
    region: Region | None,
    meter: Meter,
    rng: np.random.Generator,
    ties: Ties,
    rule: LowerBoundRule,
) -> State:
    archive, allowance = Archive(problem.space.size, len(problem.rulebook)), Allowance(meter)
    evaluator = Evaluator(problem, region, archive, allowance)
    incumbents = Incumbents(archive, problem.rulebook, ties)
    covers = Covers(problem.space, evaluator.searched, incumbents, rule)
    certificates = Certificates(archive, incumbents, covers, problem.space.dtype)
    return State(
        problem, rng, meter, allowance, archive, evaluator, incumbents, covers, certificates
    )
