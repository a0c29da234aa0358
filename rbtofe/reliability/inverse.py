"""Inverse FORM: the level of g that has a given first-order probability.

With one design point that is the least g on the sphere of radius β. With several, each lies on a
sphere of its own, where g has the same value and their probabilities add up to the target.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.common.state import Stateful
from rbtofe.reliability.design_points import (
    NEGLIGIBLE_SHARE,
    SADDLE_MARGIN,
    DesignPoint,
    away_from,
    curvatures,
)
from rbtofe.reliability.directions import fan
from rbtofe.reliability.estimators.sorm import log_correction
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.result import Quantile


@dataclass(frozen=True)
class InverseSearchSettings:
    """How far the search for inverse design points goes.

    Attributes:
        radius_tolerance: On each sphere's radius; far below what a constraint can tell.
        angle_tolerance: On the sine of the angle between a point and its normal. The error of g
            is of the order of its square.
        bfgs_tolerance: On that sine in BFGS, tighter so that its result counts as converged.
        mean_value_steps: These suffice where the steps converge briskly; BFGS takes over after.
        bfgs_steps: Bounds the cost on a ring of design points, where any point is nearly as good.
        most_starts: Beyond the hints. It trades the chance of a missed point against time.
        start_part: One in so many directions of the fan may start a search: the lowest. The others
            lead to no point that matters.
        most_rounds: Of adjusting the radii to the common level; each about squares their error.
        same_direction: The distance between unit vectors that count as one point.
        saddle_offset: The tangent of the angle by which searches start beside a saddle, which is
            far enough for them not to stall on it.
    """

    radius_tolerance: float = 1e-6
    angle_tolerance: float = 1e-5
    bfgs_tolerance: float = 1e-7
    mean_value_steps: int = 15
    bfgs_steps: int = 100
    most_starts: int = 12
    start_part: int = 3
    most_rounds: int = 20
    same_direction: float = 0.02
    saddle_offset: float = 0.3


SETTINGS = InverseSearchSettings()


@dataclass(frozen=True)
class SpherePoint(Stateful):
    """The limit state at u = radius · direction.

    Attributes:
        direction: A unit vector that leads into failure, of shape (n,).
        radius: Negative for a probability over one half.
        value: g at the point.
        gradient: ∂g/∂u at the point.
        log_factor: The logarithm of a correction to its probability Φ(−radius).
    """

    direction: Floats
    radius: float
    value: float
    gradient: Floats
    log_factor: float = 0.0

    saved = {
        "direction": "direction",
        "radius": "radius",
        "value": "value",
        "gradient": "gradient",
        "log_factor": "log_factor",
    }

    @property
    def u(self) -> Floats:
        """The point in standard normal space."""
        return self.radius * self.direction

    @property
    def slope(self) -> float:
        """|∂g/∂u|, never quite zero."""
        return max(float(np.linalg.norm(self.gradient)), 1e-14 * abs(self.value), 1e-300)

    @property
    def normal(self) -> Floats:
        """The unit vector along which g falls fastest."""
        return -self.gradient / self.slope if self.gradient.any() else self.direction

    @property
    def faces_failure(self) -> bool:
        """Whether g falls along the direction. If not, the point is the edge of no failure."""
        return bool(self.normal @ self.direction > 0)

    @property
    def converged(self) -> bool:
        """Whether g is stationary on the sphere here."""
        tangential = self.normal - (self.normal @ self.direction) * self.direction
        return bool(np.linalg.norm(tangential) < SETTINGS.angle_tolerance)

    @property
    def design_point(self) -> DesignPoint:
        """This point as a design point of the limit state g − value."""
        return DesignPoint(self.u, self.radius, -self.slope * self.normal, self.converged)


def evaluate_on_sphere(limit_state: LimitState, vector: Floats, radius: float) -> SpherePoint:
    """Evaluate g and its gradient in the direction of a vector of any length."""
    direction = vector / np.linalg.norm(vector)
    u = radius * direction
    return SpherePoint(direction, radius, limit_state.value(u), limit_state.gradient(u))


def with_correction(limit_state: LimitState, point: SpherePoint) -> SpherePoint:
    """The point with Breitung's factor on its probability."""
    return replace(point, log_factor=log_correction(limit_state, point.design_point))


def hybrid_mean_value(limit_state: LimitState, start: Floats, radius: float) -> SpherePoint:
    """The least g on a sphere near the direction `start`; the greatest if `radius` is negative.

    This is the hybrid mean value method (Youn, Choi and Park 2003). With the normals n_k, the next
    direction is n_k while they keep their trend, and n_k + n_k−1 + n_k−2 where they oscillate. If
    that is slow, as it is near a ring of design points, BFGS finishes.
    """
    best = current = evaluate_on_sphere(limit_state, start, radius)
    if radius == 0:
        return evaluate_on_sphere(limit_state, current.normal, radius)
    side = np.sign(radius)
    normals = [current.normal]
    for _ in range(SETTINGS.mean_value_steps):
        if current.converged or limit_state.size == 1:
            break
        oscillates = (
            len(normals) > 2 and (normals[-1] - normals[-2]) @ (normals[-2] - normals[-3]) <= 0
        )
        direction = np.sum(normals[-3:], axis=0) if oscillates else normals[-1]
        current = evaluate_on_sphere(limit_state, direction, radius)
        normals.append(current.normal)
        best = current if side * current.value <= side * best.value else best
    return best if best.converged else _finish_by_bfgs(limit_state, best)


def _finish_by_bfgs(limit_state: LimitState, start: SpherePoint) -> SpherePoint:
    """Minimize g(r v / |v|) / (r |∇g|) over v, whose gradient is about the angle to the normal."""
    radius = start.radius
    scale = radius * start.slope

    def objective(vector: Floats) -> tuple[float, Floats]:
        point = evaluate_on_sphere(limit_state, vector, radius)
        tangential = point.gradient - (point.gradient @ point.direction) * point.direction
        gradient = radius * tangential / (scale * np.linalg.norm(vector))
        return (point.value - start.value) / scale, gradient

    options = {"gtol": SETTINGS.bfgs_tolerance, "maxiter": SETTINGS.bfgs_steps}
    optimum = scipy.optimize.minimize(objective, start.direction, jac=True, options=options)
    return evaluate_on_sphere(limit_state, optimum.x, radius)


def common_level(points: Sequence[SpherePoint], pf: float) -> tuple[Quantile, Floats]:
    """The level t with Σ c_i Φ(−r_i) = pf, and the radii r_i, of shape (points,).

    The limit state is taken as linear along each direction: r_i = radius_i + (g_i − t) / |∇g_i|.
    The c_i are the points' correction factors. A point weighs c_i φ(r_i) / |∇g_i| in the gradient.
    """
    values, slopes, radii, log_factors = np.array(
        [(point.value, point.slope, point.radius, point.log_factor) for point in points]
    ).T

    def levels_at(share: float) -> Floats:
        """The level at which each point alone has that share of pf."""
        needed = -special.ndtri_exp(np.minimum(np.log(share * pf) - log_factors, -1e-12))
        return values - slopes * (needed - radii)

    def log_excess(level: float) -> float:
        tails = special.log_ndtr((level - values) / slopes - radii) + log_factors
        return float(np.logaddexp.reduce(tails) - np.log(pf))

    # The root lies between where no point has an equal share of pf, and where one has it all.
    low = float(levels_at(0.99 / len(points)).min())
    level = float(levels_at(1).min())
    if len(points) > 1 and log_excess(low) < 0 < log_excess(level):
        level = scipy.optimize.brentq(log_excess, low, level, xtol=1e-12 * (level - low))
    radii = radii + (values - level) / slopes
    log_densities = log_factors - (radii**2 + np.log(2 * np.pi)) / 2 - np.log(slopes)
    width = pf * np.exp(-special.logsumexp(log_densities))
    u = np.array([point.u for point in points])
    return Quantile(level, u, special.softmax(log_densities), float(width)), radii


def prune(points: Sequence[SpherePoint], pf: float) -> list[SpherePoint]:
    """The points that are distinct and add to the probability, the likeliest first."""
    kept: list[SpherePoint] = []
    for point in sorted(points, key=lambda point: point.value + point.slope * point.radius):
        distances = (np.linalg.norm(point.direction - other.direction) for other in kept)
        if point.faces_failure and all(gap > SETTINGS.same_direction for gap in distances):
            kept.append(point)
    if not kept:
        return [min(points, key=lambda point: point.value)]
    radii = common_level(kept, pf)[1]
    order = np.argsort(radii)[: 1 if pf >= 0.5 else None]
    floor = np.log(NEGLIGIBLE_SHARE) + special.log_ndtr(-radii.min())
    return [kept[index] for index in order if special.log_ndtr(-radii[index]) >= floor]


def find_inverse_points(
    limit_state: LimitState,
    pf: float,
    seed: int,
    hints: Sequence[Floats] = (),
    corrected: bool = False,
) -> list[SpherePoint]:
    """All inverse design points that matter, the likeliest first.

    They are first sought on the sphere of radius −Φ⁻¹(pf). Each then moves to the radius that
    `common_level` gives it, until those radii stay.

    Args:
        limit_state: g.
        pf: The probability of all points together.
        seed: For the fan of directions that searches start from.
        hints: Further directions to start from.
        corrected: Whether each point's probability is multiplied by Breitung's factor.
    """
    points = prune(_search_sphere(limit_state, -float(special.ndtri(pf)), seed, hints), pf)
    for _ in range(SETTINGS.most_rounds):
        if corrected:
            points = [with_correction(limit_state, point) for point in points]
        pairs = list(zip(points, common_level(points, pf)[1], strict=True))
        if all(abs(radius - point.radius) < SETTINGS.radius_tolerance for point, radius in pairs):
            break
        moved = [hybrid_mean_value(limit_state, point.direction, radius) for point, radius in pairs]
        points = prune(moved, pf)
    return points


def _search_sphere(
    limit_state: LimitState, radius: float, seed: int, hints: Sequence[Floats]
) -> list[SpherePoint]:
    """Search from the hints, from the lowest directions of a fan, and from beside any saddle."""
    candidates = fan(limit_state.size, seed).vectors
    values = np.sign(radius) * limit_state(radius * candidates)
    count = None if limit_state.size == 1 else len(candidates) // SETTINGS.start_part
    candidates = candidates[np.argsort(values)[:count]]
    starts = list(hints)
    minima = []
    for _ in range(SETTINGS.most_starts + len(hints)):
        if not starts and not len(candidates):
            break
        start = starts.pop(0) if starts else candidates[0]
        end = hybrid_mean_value(limit_state, start, radius)
        # A search from between a start and its end would lead to that end too.
        candidates = candidates[candidates @ end.direction < start @ end.direction - 1e-9]
        candidates = away_from(away_from(candidates, start), end.direction)
        if end.faces_failure:
            kappas, axes = curvatures(limit_state, end.design_point)
            if np.min(1 + radius * kappas, initial=1) < -SADDLE_MARGIN:
                offset = SETTINGS.saddle_offset * axes[:, np.argmin(radius * kappas)]
                length = np.hypot(1, SETTINGS.saddle_offset)
                starts += [(end.direction + sign * offset) / length for sign in (1, -1)]
                continue
        minima.append(end)
    return minima or [end]
