"""Risk-aware optimal control with rulebooks."""

from jaxrb.checks import InputError
from jaxrb.enclosing import enclose
from jaxrb.learning.demonstrations import learn_thresholds
from jaxrb.learning.preferences import Learned, learn_rulebook
from jaxrb.lipschitz.audit import Audit, audit_lipschitz
from jaxrb.measures import CVaR, Mean, RiskMeasure, VaR, WorstCase
from jaxrb.problem import Problem
from jaxrb.results.result import Result, load
from jaxrb.results.stopping import StopReason
from jaxrb.rule import Rule
from jaxrb.rulebook import Rulebook
from jaxrb.search.budget import Budget
from jaxrb.solving.solve import solve
from jaxrb.statistics.validation import Validation, validate
from jaxrb.surrogates.fitting import fit_surrogate
from jaxrb.surrogates.surrogate import Surrogate
from jaxrb.sweep import Sweep, sweep_threshold
from jaxrb.version import __version__

__all__ = [
    "Audit",
    "Budget",
    "CVaR",
    "InputError",
    "Learned",
    "Mean",
    "Problem",
    "Result",
    "RiskMeasure",
    "Rule",
    "Rulebook",
    "StopReason",
    "Surrogate",
    "Sweep",
    "VaR",
    "Validation",
    "WorstCase",
    "__version__",
    "audit_lipschitz",
    "enclose",
    "fit_surrogate",
    "learn_rulebook",
    "learn_thresholds",
    "load",
    "solve",
    "sweep_threshold",
    "validate",
]
