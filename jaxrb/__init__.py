"""Risk-aware optimal control with rulebooks."""

from jaxrb.checks import InputError
from jaxrb.measures import CVaR, Mean, RiskMeasure, VaR, WorstCase
from jaxrb.problem import Problem
from jaxrb.rule import Rule
from jaxrb.rulebook import Rulebook
