"""Failure probabilities and their sensitivities. A limit state g ≤ 0 is failure.

This layer needs NumPy and SciPy alone, and nothing in it is collective.
"""

from rbtofe.reliability.implicit import DesignPointSensitivity
from rbtofe.reliability.methods import estimate
from rbtofe.reliability.nataf import RandomVector
from rbtofe.reliability.result import Estimate

__all__ = ["DesignPointSensitivity", "Estimate", "RandomVector", "estimate"]
