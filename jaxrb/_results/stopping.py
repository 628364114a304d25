"""Why a search stopped."""

import enum


class StopReason(enum.Enum):
    """Each value says what happened and what to do about it."""

    SATISFIED = "Every rule is satisfied, so no policy is better."
    TOLERANCE = "Every gap is closed, or within the tolerance."
    SECONDS = "The time ran out. Give more seconds, or resume, to narrow the gaps."
    EVALUATIONS = "The evaluations ran out. Give more, or resume, to narrow the gaps."
    ITERATIONS = "The iterations ran out. Give more, or resume, to narrow the gaps."
    LEVEL_BUDGET = "A level used up its own budget. Raise per_level to narrow its gap."
    DRAWS = "The draws do not suffice. `obstacles` says about how many would."
    MEMORY = "The cover reached its cap. Raise max_boxes to narrow the gaps."
    RESOLUTION = (
        'The bounds are as sharp as rounding allows. In float32, use dtype="float64" to go further.'
    )
    STALLED = "A gap has stalled, and more time would not close it. `obstacles` says why."
    CONVERGED = "Local search finds nothing better, and no bounds were sought."
    INFEASIBLE = (
        "It is proved that no policy in the region searched meets the constraints. "
        "Relax them or widen the region."
    )
    NO_FEASIBLE_POLICY = (
        "No feasible policy with finite risks was found, though one may exist. "
        "Give a feasible initial policy, or relax the constraints."
    )
    INTERRUPTED = "The search was interrupted. Its certificates hold, and it can be resumed."
    ORACLE_FAILED = "An evaluation failed. The certificates hold, and the search can be resumed."
    RUNNING = "The search had not finished when this result was taken. It can be resumed."

    def __str__(self) -> str:
        return self.value
