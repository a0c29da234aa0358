"""Failure probabilities and their sensitivities. A limit state g ≤ 0 is failure.

Throughout, x are the n random variables in their own units, and u the independent standard normal
variables that Nataf's map turns into them. Points are the rows of an array of shape (points, n).

`estimators/` holds the methods that find P(g ≤ 0), and `methods` chooses among them by name.
`quantiles/` holds those that find the level of g with a given probability, which is what an
optimizer constrains. The other modules are what both are built from.

This layer needs neither DOLFINx nor MPI. Nothing in it is collective, and no array is distributed.
SciPy's slow modules are called by their full names, as `scipy.stats`, so they load on first use.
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
