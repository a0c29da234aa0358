"""A limit as a cheap function of x, the error included, from designs that are solved with it.

Responses go about as powers of a member's thickness, so they are shifted and interpolated on a
logarithmic scale. The harm of an error is the shift on that scale, positive towards failure. Only
a design gradient is collective.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from rbtofe.common.arrays import Floats
from rbtofe.responses.limit import Limit, StandIn
from rbtofe.responses.system import System
from rbtofe.structures.analysis import Analysis
from rbtofe.structures.offset import AsMade

_LINEAR_BELOW = 0.25  # of its bound: a response that can change its sign is not scaled under this
_LARGEST = 200  # of a logarithm, which keeps a view finite far from its solved designs


def to_log(limit: Limit, values: Floats) -> Floats:
    """The logarithm; with a sign, asinh(R / r) for a fraction r of the bound, or R if that is 0."""
    if not limit.responses[0].signed:
        return np.log(np.maximum(values, np.exp(-_LARGEST)))
    knee = _LINEAR_BELOW * abs(limit.bound.mean)
    return np.arcsinh(values / knee) if knee else values


def from_log(limit: Limit, logs: Floats) -> Floats:
    """The inverse of `to_log`."""
    bounded = np.clip(logs, -_LARGEST, _LARGEST)
    if not limit.responses[0].signed:
        return np.exp(bounded)
    knee = _LINEAR_BELOW * abs(limit.bound.mean)
    return knee * np.sinh(bounded) if knee else logs


def log_slope(limit: Limit, values: Floats) -> Floats:
    """The derivative of `to_log`."""
    if not limit.responses[0].signed:
        return 1 / np.maximum(values, np.exp(-_LARGEST))
    knee = _LINEAR_BELOW * abs(limit.bound.mean)
    return 1 / np.hypot(values, knee) if knee else np.ones(np.shape(values))


def members(limit: Limit) -> Sequence[Limit]:
    """The limits of a system, or the limit itself."""
    response = limit.responses[0]
    return response.members if isinstance(response, System) else (limit,)


def is_local(limit: Limit) -> bool:
    """Whether the weakest of many places decides the limit, or a member of its system."""
    return any(member.responses[0].is_local for member in members(limit))


def _plain(limit: Limit, analysis: Analysis, x: Floats) -> Floats:
    """The responses in all load cases, of shape (cases, points)."""
    return np.array([response.value(analysis, x) for response in limit.responses])


@dataclass(frozen=True)
class Shifted(StandIn):
    """One solved design, whose responses are shifted by a harm that follows x.

    Attributes:
        made: That design.
        harms: By a limit's name, its harm at points x; a limit that is not named has none.
        critical: See `StandIn`.
    """

    made: AsMade
    harms: Mapping[str, Callable[[Floats], Floats]]
    critical: Analysis | None = None

    @property
    def density(self) -> Floats:
        """See `StandIn`."""
        return self.made.analysis.density

    def responses(self, limit: Limit, x: Floats) -> Floats:
        """See `StandIn`."""
        values = _plain(limit, self.made.analysis, x)
        if limit.name not in self.harms:
            return values
        return from_log(limit, to_log(limit, values) + limit.sign * self.harms[limit.name](x))

    def design_gradient(self, limit: Limit, points: Floats, weights: Floats) -> Floats:
        """See `StandIn`. The harm counts as fixed, which is exact where it is zero on average."""
        solved = self.made.analysis
        cases = limit.worst_cases(solved, points), np.arange(len(points))
        plain, shifted = _plain(limit, solved, points)[cases], self.responses(limit, points)[cases]
        weights = weights * log_slope(limit, plain) / log_slope(limit, shifted)
        return self.made.pull_back(limit.design_gradient(solved, points, weights)).density


@dataclass(frozen=True)
class Interpolated(StandIn):
    """Designs that are solved for several uniform errors, joined by monotone cubics.

    Beyond the outermost ones, a response goes on along the last secant.

    Attributes:
        solved: The designs by their error; at least two.
        column: That of the error in x.
        critical: See `StandIn`.
    """

    solved: Mapping[float, Analysis]
    column: int
    critical: Analysis

    @property
    def density(self) -> Floats:
        """See `StandIn`."""
        return self.critical.density

    def responses(self, limit: Limit, x: Floats) -> Floats:
        """See `StandIn`."""
        knots = np.array(sorted(self.solved))
        logs = to_log(limit, np.array([_plain(limit, self.solved[knot], x) for knot in knots]))
        errors, points = x[:, self.column], np.arange(len(x))
        inside = np.clip(errors, knots[0], knots[-1])
        pieces = np.clip(np.searchsorted(knots, inside) - 1, 0, len(knots) - 2)
        cubics = scipy.interpolate.PchipInterpolator(knots, logs).c[:, pieces, :, points]
        values = np.zeros(cubics[:, 0].shape)
        for power in range(cubics.shape[1]):
            values = values * (inside - knots[pieces])[:, None] + cubics[:, power]
        secants = (np.diff(logs, axis=0) / np.diff(knots)[:, None, None])[pieces, :, points]
        return from_log(limit, (values + secants * (errors - inside)[:, None]).T)

    def design_gradient(self, limit: Limit, points: Floats, weights: Floats) -> Floats:
        """See `StandIn`. This view serves checks, which ask for none."""
        raise NotImplementedError("an interpolated view has no design gradient")
