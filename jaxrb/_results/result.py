"""What a search returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrb._common.tables import Report, plain
from jaxrb._common.types import PerRule, Points, Policy
from jaxrb._files.text import FilePath
from jaxrb._lipschitz.constants import Refutation
from jaxrb._results import storage, wording
from jaxrb._results.contradiction import Contradiction
from jaxrb._results.snapshot import Snapshot
from jaxrb._results.stopping import StopReason
from jaxrb._results.trade_offs import TradeOff, trade_offs


class Trace(NamedTuple):
    """The search after each step. The certificates are those of the level being worked on."""

    seconds: Float[np.ndarray, " steps"]
    search_seconds: Float[np.ndarray, " steps"]
    evaluations: Int[np.ndarray, " steps"]
    iterations: Int[np.ndarray, " steps"]
    level: Int[np.ndarray, " steps"]
    lower: Float[np.ndarray, " steps"]
    upper: Float[np.ndarray, " steps"]
    incumbents: Int[np.ndarray, " steps"]
    boxes: Int[np.ndarray, " steps"]
    cover_fraction: Float[np.ndarray, " steps"]


class Cover(NamedTuple):
    """Boxes, as (n, d) corners, that hold every feasible policy within `upper_bounds`."""

    lower: Points
    upper: Points


@dataclass(frozen=True, repr=False, eq=False)
class Result(Report):
    """The best policy found, and how far from optimal it can be. Arrays run over the levels.

    Attributes:
        policy: the best feasible policy, shaped like the bounds; None if none was found. Then
            `risks` are NaN, and `excess` and `gaps` are infinite.
        risks, excess: its risks, and how far they are above the thresholds. With `confidence`,
            these and all bounds are of the risks' upper confidence bounds. With `errors`, `risks`
            are the oracle's, `excess` is the most that the true one can be, and all bounds are
            of the true risks.
        lower_bounds: no feasible policy within the earlier `upper_bounds` has less excess.
        upper_bounds: the excess at which each level was closed; at least `excess`. It is above
            the least excess found by the rule's `slack`, and by a band for rounding.
        gaps: `excess - lower_bounds`, which includes any slack that was used.
        evidence: "proved", "statistical", "given", "estimated" or "refuted".
        lipschitz: the constants in use; NaN where none was needed.
        refutations: given constants that evaluations contradicted, with the two policies.
        contradictions: evaluations that contradicted a proof, which withdrew all proofs.
        obstacles: by rule, or "constraints": why it could not be proved, or why its gap has
            stalled, with the file and line and what to try.
        unranked: the rules that come after one which does not outrank them.
        used_up_budget: whether an overall limit ended the search. A file of format 3 or earlier
            has None for this and for `unranked`.
        scenario_count: how many fixed scenarios the certificate is about, if it is about any.
        noisy: the rules on which a black box gave one policy two risks, which refutes everything.
        draws, methods: for the true risk, how many draws were used and how each rule was bounded.
            Then `risks` are estimates from fresh draws, `excess` is `upper_bounds`, and with
            probability `confidence` all bounds hold for the true risks.
        cover_fraction: the share of the box that may still hold an optimal policy.
        evaluations, gradient_evaluations: policies evaluated, and policies differentiated.
        model_steps: descent's steps on its models: small quadratic or nonlinear programs.
        enclosures, iterations: boxes bounded by proof, and boxes bisected.
        seconds: `oracle_seconds + search_seconds`. Neither includes `compile_seconds`, nor
            `estimate_seconds` for the constants of a JAX simulator, which are paid once. Under
            a limit in seconds, that work counts as the oracle's.
    """

    rules: tuple[str, ...]
    thresholds: PerRule
    policy: Policy
    risks: PerRule
    excess: PerRule
    lower_bounds: PerRule
    upper_bounds: PerRule
    gaps: PerRule
    evidence: tuple[str, ...]
    lipschitz: PerRule
    refutations: tuple[Refutation, ...]
    stop_reason: StopReason
    cover_fraction: float
    confidence: float | None
    seed: int
    iterations: int
    evaluations: int
    gradient_evaluations: int
    model_steps: int
    enclosures: int
    seconds: float
    oracle_seconds: float
    search_seconds: float
    compile_seconds: float
    estimate_seconds: float
    snapshot: Snapshot
    contradictions: tuple[Contradiction, ...]
    obstacles: dict[str, str]
    slack: PerRule
    errors: PerRule
    unranked: tuple[str, ...] | None
    used_up_budget: bool | None
    scenario_count: int | None = None
    noisy: tuple[str, ...] = ()
    draws: int | None = None
    methods: tuple[str, ...] | None = None

    @property
    def asymptotic(self) -> tuple[bool, ...] | None:
        """For the true risk, by rule: whether its confidence is only reached with many draws."""
        if self.methods is None:
            return None
        return tuple(method.startswith("asymptotic") for method in self.methods)

    @property
    def feasible(self) -> bool:
        return self.policy is not None

    @property
    def trace(self) -> Trace:
        columns = np.array(self.snapshot.trace).reshape(-1, len(Trace._fields)).T
        counts = "evaluations", "iterations", "level", "incumbents", "boxes"
        pairs = zip(Trace._fields, columns, strict=True)
        return Trace(*(column.astype(int) if name in counts else column for name, column in pairs))

    @property
    def cover(self) -> Cover:
        boxes, alive = self.snapshot.covers[-1], self.snapshot.alive
        return Cover(*(self.snapshot.labelled(x[alive]) for x in (boxes.lower, boxes.upper)))

    @property
    def verdict(self) -> str:
        """The result in a sentence or two."""
        return wording.verdict(self)

    @property
    def trade_offs(self) -> tuple[TradeOff, ...]:
        """Where a sliver of one rule was seen to cost the next one dearly."""
        if not self.feasible or self.draws is not None:
            return ()
        limits = self.thresholds - self.errors, self.snapshot.ceilings, self.slack
        return tuple(trade_offs(self.rules, self.snapshot.evaluated, *limits))

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data for JSON, with None for what is not finite."""
        values = dict(vars(self))
        del values["snapshot"]
        values |= {"feasible": self.feasible, "verdict": self.verdict}
        values["asymptotic"] = self.asymptotic
        values["policy"] = storage.plain_tree(self.policy)
        values["stop_reason"] = self.stop_reason.name.lower()
        for name in ("refutations", "contradictions", "trade_offs"):
            values[name] = [finding._asdict() for finding in getattr(self, name)]
        return plain(values)

    def save(self, path: FilePath) -> None:
        """Write one file, atomically, from which `load` gives this result back."""
        storage.write(path, vars(self))

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows of the printed table."""
        return wording.table(self)

    def notes(self) -> list[str]:
        return wording.notes(self)


def load(path: FilePath) -> Result:
    """Read a result that `Result.save` wrote. `solve(problem, resume=result)` continues it."""
    fields = storage.read(path)
    if isinstance(fields["policy"], np.ndarray):
        fields["policy"] = fields["snapshot"].labelled(fields["policy"])
    return Result(**fields)
