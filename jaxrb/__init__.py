"""Risk-aware optimal control with rulebooks."""

from jaxrb.checks import InputError
from jaxrb.enclosing import enclose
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
from jaxrb.version import __version__

__all__ = [
    "Audit",
    "Budget",
    "CVaR",
    "InputError",
    "Mean",
    "Problem",
    "Result",
    "RiskMeasure",
    "Rule",
    "Rulebook",
    "StopReason",
    "VaR",
    "Validation",
    "WorstCase",
    "__version__",
    "audit_lipschitz",
    "enclose",
    "load",
    "solve",
    "validate",
]
