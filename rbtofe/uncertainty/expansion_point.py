"""Follow a limit under a random field at one set of solves a design. All of it is collective.

Each design is solved at one sample of the field, the expansion point, and any formulation works on
the surrogate about it. The point then takes a single-loop step to the mean of the points that fail.
Now and then, true samples about those points measure what the surrogate leaves out.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.common.parallel import from_root
from rbtofe.common.state import Stateful
from rbtofe.reliability.design_points import DesignPoint, find_design_points
from rbtofe.reliability.estimators.sorm import hazard
from rbtofe.reliability.nataf import RandomVector
from rbtofe.reliability.result import Quantile
from rbtofe.responses.limit import Limit
from rbtofe.structures.analysis import Analysis
from rbtofe.uncertainty.surrogate import (
    FieldSolver,
    SurrogateAnalysis,
    complete_sample,
    surrogate_limit_state,
)

_GOLDEN_STEP = 0.618034  # its multiples fill [0, 1) evenly, however many are taken


@dataclass(frozen=True)
class ExpansionPointSettings:
    """How the expansion point moves, and how often the surrogate's bias is measured.

    Attributes:
        farthest: From the median, in deviations. Beyond it no probability matters.
        steps: Towards the design points of a finished design, which start from the median.
        first: The iteration of the first measurement, by which the point has arrived.
        interval: The iterations between measurements.
        standard_error: Of the probability, at which a measurement in final convergence stops.
        fewest_pairs: Of samples in a measurement; twice as many in final convergence.
        fewest_solves: Likewise, for a small load basis whose samples are cheap.
        solves_per_iteration: That final convergence may spend for each earlier iteration.
    """

    farthest: float = 8.0
    steps: int = 3
    first: int = 5
    interval: int = 25
    standard_error: float = 0.015
    fewest_pairs: int = 4
    fewest_solves: int = 24
    solves_per_iteration: int = 4


SETTINGS = ExpansionPointSettings()


class ExpansionPoint(Stateful):
    """A `Tracker`: one limit's sample of the field, and if `corrected` the bias of its quantile."""

    saved = {
        "sample": "_sample",
        "axes": "_axes",
        "bias": "_bias",
        "calls": "_calls",
        "due": "_due",
        "precise": "_precise",
    }

    def __init__(
        self, solver: FieldSolver, variables: RandomVector, limit: Limit, seed: int, corrected: bool
    ) -> None:
        self._solver, self._variables, self._limit = solver, variables, limit
        self._seed, self._corrected = seed, corrected
        self._sample: Floats = np.zeros(solver.terms)
        self._axes: Floats | None = None
        self._bias = 0.0
        self._calls = 0
        self._due = SETTINGS.first
        self._precise = False

    def view(self, analysis: Analysis, response_surface: bool = False) -> SurrogateAnalysis:
        """See `Tracker`."""
        surrogate = self._solver.expand(analysis, self._sample, self._axes)
        self._axes = surrogate.axes
        if self._solver.structure.comm.bcast(response_surface):
            return self._solver.response_surface(surrogate)
        return surrogate

    def move(self, points: Floats, weights: Floats) -> None:
        """Go to the weighted mean of some points u of the last view; after the first time, halfway.

        Whole steps would swing about the design point where the response levels off.
        """
        assert self._axes is not None
        t = weights @ points[:, -self._solver.leading :] / weights.sum()
        t *= min(1, SETTINGS.farthest / max(float(np.linalg.norm(t)), 1e-300))
        goal = self._solver.structure.comm.bcast(self._axes @ t)
        self._sample = (self._sample + goal) / 2 if self._sample.any() else goal

    def follow(self, view: Analysis, found: Quantile, pf: float, precise: bool) -> Quantile:
        """See `Tracker`. A surrogate has no second order, so the quantile loses its shifts."""
        assert isinstance(view, SurrogateAnalysis)
        self.move(found.points, found.weights)
        self._calls += 1
        due = self._corrected and (self._calls >= self._due or precise > self._precise)
        if due:
            self._bias = self._measure_bias(view, found, pf, precise)
            self._due, self._precise = self._calls + SETTINGS.interval, precise
        level = found.level + self._bias
        return replace(found, level=level, shifts=None, revised=found.revised or due)

    def _measure_bias(
        self, surrogate: SurrogateAnalysis, found: Quantile, pf: float, precise: bool
    ) -> float:
        """The true quantile less the surrogate's, by line sampling.

        Antithetic pairs of true samples give gaps between the true margin and the surrogate's.
        The random numbers are the same each time, so the bias settles as the design does.
        """
        solver, limit, comm = self._solver, self._limit, self._solver.structure.comm
        beta = -float(special.ndtri(pf))
        slope = found.width * hazard(beta)
        rng = np.random.default_rng([self._seed, 9])
        solves_per_pair = 2 * len(surrogate.flexibility)
        fewest = max(SETTINGS.fewest_pairs, SETTINGS.fewest_solves // solves_per_pair)
        fewest *= 2 if precise else 1
        allowed = precise * SETTINGS.solves_per_iteration * self._calls // solves_per_pair
        order = np.argsort(found.points[:, -1], kind="stable")
        shares = np.cumsum(found.weights[order]) / found.weights.sum()
        pairs = []
        for count in range(max(fewest, allowed)):
            u = found.points[order[np.searchsorted(shares, (0.5 + _GOLDEN_STEP * count) % 1)]]
            x = self._variables.to_physical(u[None])
            noise = rng.standard_normal(solver.terms)
            samples = complete_sample(surrogate, u[-solver.leading :], np.array([noise, -noise]))
            true = [limit.margin(solver.solve(surrogate, sample), x)[0] for sample in samples]
            pairs.append(true - limit.margin(surrogate, x))
            error = np.std(np.mean(pairs, axis=1)) / np.sqrt(len(pairs))
            if comm.bcast(len(pairs) >= fewest and error <= SETTINGS.standard_error * found.width):
                break
        return bias_of_gaps(np.ravel(pairs), slope, pf)


def bias_of_gaps(gaps: Floats, slope: float, pf: float) -> float:
    """The c that solves mean Φ(−β − (d_i − c) / s) = pf. Not collective.

    The gaps d_i are true margins less a surrogate's, and s is the margin's slope in β.
    """
    if not slope > 0 or np.ptp(gaps) <= 1e-9 * slope:
        return float(gaps.mean())
    beta = -float(special.ndtri(pf))

    def surplus(bias: float) -> float:
        tails = special.log_ndtr(-beta - (gaps - bias) / slope)
        return float(special.logsumexp(tails) - np.log(len(gaps) * pf))

    return float(scipy.optimize.brentq(surplus, gaps.min(), gaps.max(), xtol=1e-9 * slope))


def expand_at_design_points(
    solver: FieldSolver, variables: RandomVector, analysis: Analysis, limit: Limit, seed: int
) -> tuple[SurrogateAnalysis, list[DesignPoint]]:
    """The surrogate of a design about a limit's own design points, and those points."""
    expansion = ExpansionPoint(solver, variables, limit, seed, corrected=False)
    for _ in range(SETTINGS.steps + 1):
        surrogate = expansion.view(analysis)
        margin = surrogate_limit_state(limit, surrogate, variables)
        points = from_root(solver.structure.comm, partial(find_design_points, margin, seed))
        if not points:
            break
        likelihood = special.softmax([special.log_ndtr(-abs(point.beta)) for point in points])
        expansion.move(np.array([point.u for point in points]), likelihood)
    return surrogate, points
