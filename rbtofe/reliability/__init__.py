"""Failure probabilities and their sensitivities. A limit state g ≤ 0 is failure.

This layer needs NumPy and SciPy alone, and nothing in it is collective.
"""

from rbtofe.reliability.first_order import Performance, inverse_form, moment_sensitivities
from rbtofe.reliability.implicit import DesignPointSensitivity, nested_sensitivities
from rbtofe.reliability.methods import estimate
from rbtofe.reliability.nataf import RandomVector
from rbtofe.reliability.result import Estimate
from rbtofe.reliability.systems import estimate_system

__all__ = [
    "DesignPointSensitivity",
    "Estimate",
    "Performance",
    "RandomVector",
    "estimate",
    "estimate_system",
    "inverse_form",
    "moment_sensitivities",
    "nested_sensitivities",
]
