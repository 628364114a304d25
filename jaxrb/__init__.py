"""Risk-aware optimal control with rulebooks."""

from jaxrb._common.checks import InputError
from jaxrb._common.version import __version__
from jaxrb._lipschitz.audit import audit_lipschitz
from jaxrb._lipschitz.findings import Audit
from jaxrb._local.differential_evolution import Population, evolve
from jaxrb._minimise.minimise import minimise
from jaxrb._minimise.solution import Solution, Status
from jaxrb._problem.distributions.sampler import Weighted
from jaxrb._problem.problem import Problem
from jaxrb._proofs.enclosing import enclose
from jaxrb._results.result import Result, load
from jaxrb._results.stopping import StopReason
from jaxrb._rules.measures import CVaR, Mean, RiskMeasure, VaR, WorstCase
from jaxrb._rules.rule import Rule
from jaxrb._rules.rulebook import Rulebook
from jaxrb._search.budget import Budget
from jaxrb._solve.compiling import enable_cache
from jaxrb._solve.solve import solve
from jaxrb.statistics._validation import Validation, validate

# isort: split
# These are built on the names above.
from jaxrb._applications.learning.demonstrations import learn_thresholds
from jaxrb._applications.learning.preferences import Learned, learn_rulebook
from jaxrb._applications.surrogates.fitting import fit_surrogate
from jaxrb._applications.surrogates.surrogate import Surrogate
from jaxrb._applications.sweep import Sweep, sweep_threshold

__all__ = [
    "Audit",
    "Budget",
    "CVaR",
    "InputError",
    "Learned",
    "Mean",
    "Population",
    "Problem",
    "Result",
    "RiskMeasure",
    "Rule",
    "Rulebook",
    "Solution",
    "Status",
    "StopReason",
    "Surrogate",
    "Sweep",
    "VaR",
    "Validation",
    "Weighted",
    "WorstCase",
    "__version__",
    "audit_lipschitz",
    "enable_cache",
    "enclose",
    "evolve",
    "fit_surrogate",
    "learn_rulebook",
    "learn_thresholds",
    "load",
    "minimise",
    "solve",
    "sweep_threshold",
    "validate",
]
