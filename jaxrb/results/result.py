"""What a search returns."""

import dataclasses
import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxrb.results import storage
from jaxrb.results.findings import Contradiction, Refutation
from jaxrb.results.snapshot import Snapshot
from jaxrb.results.stopping import StopReason
from jaxrb.tables import Report, number, plain

# From the strongest to the weakest, each with how a verdict begins: on one premise, or on several.
_BASES = {
    "proved": "Proved",
    "given": "If the given {1} hold",
    "estimated": "Going by estimated {1}",
    "refuted": "Not to be trusted, as a {0} is refuted",
}
EVIDENCE = tuple(_BASES)


class Trace(NamedTuple):
    """The search after each step. The certificates are those of the level being worked on."""

    seconds: np.ndarray
    search_seconds: np.ndarray
    evaluations: np.ndarray
    iterations: np.ndarray
    level: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    incumbents: np.ndarray
    boxes: np.ndarray
    cover_fraction: np.ndarray


class Cover(NamedTuple):
    """Boxes, as (n, d) corners, that hold every feasible policy within `upper_bounds`."""

    lower: np.ndarray
    upper: np.ndarray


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
        evidence: "proved", "given", "estimated" or "refuted".
        lipschitz: the constants in use; NaN where none was needed.
        refutations: given constants that evaluations contradicted, with the two policies.
        contradictions: evaluations that contradicted a proof, which withdrew all proofs.
        obstacles: by rule, or "constraints": why it could not be proved, or why its gap has
            stalled, with the file and line and what to try.
        cover_fraction: the share of the box that may still hold an optimal policy.
        evaluations, gradient_evaluations: policies evaluated, and policies differentiated.
        model_steps: descent's steps on its models: small quadratic or nonlinear programs.
        enclosures, iterations: boxes bounded by proof, and boxes bisected.
        seconds: `oracle_seconds + search_seconds`. Neither includes `compile_seconds`, nor
            `estimate_seconds` for the constants of a JAX simulator, which are paid once. Under
            a limit in seconds, that work counts as the oracle's.
    """

    rules: tuple[str, ...]
    thresholds: np.ndarray
    policy: Any
    risks: np.ndarray
    excess: np.ndarray
    lower_bounds: np.ndarray
    upper_bounds: np.ndarray
    gaps: np.ndarray
    evidence: tuple[str, ...]
    lipschitz: np.ndarray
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
    snapshot: Snapshot = field(repr=False)
    contradictions: tuple[Contradiction, ...] = ()
    obstacles: dict[str, str] = field(default_factory=dict)
    slack: np.ndarray = field(default_factory=lambda: np.zeros(0))
    errors: np.ndarray = field(default_factory=lambda: np.zeros(0))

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
        where = "" if self.snapshot.region is None else " in the given cover"
        if self.stop_reason is StopReason.INFEASIBLE:
            return f"No policy{where} is feasible."
        if not self.feasible:
            return f"No feasible policy was found{where}."
        if not self.excess.any():
            if (evidence := max(self.evidence, key=EVIDENCE.index)) == "proved":
                return "All rules are satisfied: this policy is optimal."
            return f"{_BASES[evidence].format('stated error', 'errors')}: all rules are satisfied."
        level = int(np.argmax(self.excess > 0))
        name, gap = repr(self.rules[level]), number(self.gaps[level], round_up=True)
        if self.lower_bounds[level] <= 0:
            if self.excess[level] <= 2 * self.errors[level : level + 1].sum():
                return f"Rule {name} is within its error of the threshold, so it may not hold."
            return f"Rule {name} is not satisfied, and it is still open whether it can be."
        has_constants = not np.isnan(self.lipschitz[: level + 1]).all()
        has_errors = self.errors[: level + 1].any() or not has_constants
        premises = [("given Lipschitz constant", "Lipschitz constants")] * has_constants
        one, several = zip(*premises + [("stated error", "errors")] * bool(has_errors), strict=True)
        basis = _BASES[self.evidence[level]].format(" or ".join(one), " and ".join(several))
        rivals = f"policy{where}" + " that satisfies the higher rules" * (level > 0)
        none = "none there" if where else "none"
        return f"{basis}: no {rivals} satisfies {name}, and {none} is more than {gap} better at it."

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data for JSON, with None for what is not finite."""
        values = {entry.name: getattr(self, entry.name) for entry in dataclasses.fields(self)}
        del values["snapshot"]
        values |= {"feasible": self.feasible, "verdict": self.verdict}
        values["policy"] = storage.plain_tree(self.policy)
        values["stop_reason"] = self.stop_reason.name.lower()
        for name in ("refutations", "contradictions"):
            values[name] = [finding._asdict() for finding in values[name]]
        return plain(values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, from which `load` gives this result back."""
        storage.write(
            path, {entry.name: getattr(self, entry.name) for entry in dataclasses.fields(self)}
        )

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows of the printed table."""
        risk = "risk" if self.confidence is None else f"risk ({self.confidence:.4g} bound)"
        values = zip(self.risks, self.thresholds, self.excess, self.gaps, strict=True)
        rows = [
            [name, *map(number, row[:3]), number(row[3], round_up=True), self._basis(level)]
            for level, (name, row) in enumerate(zip(self.rules, values, strict=True))
        ]
        for row, error in zip(rows, self.errors, strict=False):
            row[1] += f" ± {number(error, round_up=True)}" if error else ""
        return ["rule", risk, "threshold", "excess", "gap", "gap rests on"], rows

    def _basis(self, level: int) -> str:
        if self.stop_reason is StopReason.INFEASIBLE:
            return "-"
        is_open = self.excess[level] > 0 and self.lower_bounds[level] <= 0
        return "no bound" if is_open and self.evidence[level] != "refuted" else self.evidence[level]

    def notes(self) -> list[str]:
        notes = [self.verdict, *map(str, self.contradictions)]
        notes += [
            f"The constant {found.constant:g} of {found.rule!r} is refuted: the slope is "
            f"{found.slope:.6g} between {found.first} and {found.second}."
            for found in self.refutations
        ]
        notes += [
            f"{self.rules[level]!r} has a slack of {self.slack[level]:g}, which its gap may "
            f"include. The gaps below it are to all policies with an excess of at most "
            f"{self.upper_bounds[level]:.6g} there."
            for level in np.flatnonzero(self.slack[:-1]).tolist()
            if 0 < self.upper_bounds[level] < np.inf
        ]
        if self.errors.any() and self.excess.any() and self.feasible:
            notes.append(
                "Excesses and gaps are of the true risks. No search or tolerance can take away "
                "the part of a gap that the errors cause."
            )
        if self.stop_reason is not StopReason.SATISFIED:
            notes += [f"{name}: {obstacle}" for name, obstacle in self.obstacles.items()]
            notes.append(str(self.stop_reason))
        counts = {
            "evaluation": self.evaluations,
            "gradient": self.gradient_evaluations,
            "enclosure": self.enclosures,
        }
        work = ", ".join(f"{n:,} {name}{'s' * (n > 1)}" for name, n in counts.items() if n)
        notes.append(
            f"{work or 'No evaluations'} in {self.seconds:.3g} s "
            f"(oracle {self.oracle_seconds:.3g} s, search {self.search_seconds:.3g} s), "
            f"plus {self.compile_seconds:.3g} s of compilation."
        )
        return notes


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save` wrote. `solve(problem, resume=result)` continues it."""
    fields = storage.read(path)
    if isinstance(fields["policy"], np.ndarray):
        fields["policy"] = fields["snapshot"].labelled(fields["policy"])
    return Result(**fields)
