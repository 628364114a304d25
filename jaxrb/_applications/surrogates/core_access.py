"""All that fitting needs from behind the public interface."""

from jaxrb import Problem, Result
from jaxrb._common.progress import Display
from jaxrb._common.types import Constraints, Points, Risks
from jaxrb._problem.batch import Batch
from jaxrb._solve import fingerprint, rechecking

BATCH_OF_SIMULATOR, BATCHES_A_WORKER = 1024, 4


def evaluate(
    problem: Problem, policies: Points, found: list[tuple[Points, Risks]], display: Display
) -> None:
    """Add to `found`. Unlike `problem.risks`, this keeps what finished before an exception."""
    workers = getattr(problem.oracle, "workers", None)
    size = BATCHES_A_WORKER * workers if workers else BATCH_OF_SIMULATOR
    for start in range(0, len(policies), size):
        display.show("evaluating random policies", start / len(policies))
        batch = Batch(policies[start : start + size], len(problem.rulebook))
        try:
            problem.oracle.fill(batch)
        finally:
            found.append((batch.points[batch.done], batch.risks[batch.done]))


def require_same_variables(problem: Problem, result: Result) -> None:
    fingerprint.require_variables(result, problem, "cannot reuse a search of another problem")


def require_same_risks(problem: Problem, policies: Points, risks: Risks) -> None:
    """It evaluates a few of them again."""
    if len(policies):
        limits = problem.oracle.infeasibility(policies)
        action = "reuse the evaluations of"
        rechecking.repeat_evaluations(problem, policies, risks, limits, None, action)


def constraints_as_built(problem: Problem) -> Constraints | None:
    """Those of a JAX problem may read data that have changed since it was built."""
    simulation = getattr(problem.oracle, "simulation", None)
    if simulation and simulation.constraints:
        return simulation.constraints.as_built()
    return problem.constraints
