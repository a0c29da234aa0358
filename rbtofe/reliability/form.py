"""The first-order reliability method: the search for all design points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from rbtofe.common.arrays import Floats
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.marginals import FARTHEST
from rbtofe.reliability.rays import Rays, fan
from rbtofe.reliability.result import Estimate

_TOLERANCE = 1e-8
_MOST_STARTS = 24
_MOST_REPEATS = 5  # in a row: on a ring of nearly equal points, each is slow and finds nothing new
_NEGLIGIBLE = 1e-5  # of the first design point's probability
_SAME_WAY = np.cos(np.radians(25))


@dataclass(frozen=True)
class DesignPoint:
    """A point of g = 0 that is locally nearest to the origin of standard normal space.

    Attributes:
        u: The point.
        beta: Its distance, negative where the origin fails.
        gradient: ∂g/∂u there.
        converged: Whether the search reached its tolerance.
    """

    u: Floats
    beta: float
    gradient: Floats
    converged: bool

    @property
    def normal(self) -> Floats:
        """The unit normal that points into failure."""
        return -self.gradient / np.linalg.norm(self.gradient)


def search_design_point(state: LimitState, start: Floats, iterations: int) -> DesignPoint | None:
    """Minimize |u| on g = 0 from one start; None if the search finds no slope or runs away.

    The steps are Hasofer and Lind's, then Newton's once those prove slow. Each is shortened
    until the merit ½|u|² + c|g| falls.
    """
    u, value = start, state.value(start)
    for iteration in range(iterations + 1):
        gradient = state.gradient(u)
        slope = float(np.linalg.norm(gradient))
        if not 0 < slope < np.inf or np.linalg.norm(u) > 2 * FARTHEST:
            return None
        normal = -gradient / slope
        beta = float(u @ normal)
        aside = u - beta * normal
        miss = max(abs(value) / slope, float(np.linalg.norm(aside)))
        converged = miss < _TOLERANCE * (1 + abs(beta))
        if converged or iteration == iterations:
            break
        step = value / slope * normal - aside
        if iteration >= 4 and abs(value) < slope and state.size > 1:
            tangents = linalg.null_space(normal[None])
            bend = beta / slope * state.hessian(u)
            stiffness, axes = np.linalg.eigh(np.eye(state.size - 1) + tangents.T @ bend @ tangents)
            axes, onto = tangents @ axes, value / slope * normal
            pull = axes.T @ (u + bend @ onto)
            step = onto - axes @ (pull / np.maximum(np.abs(stiffness), 1e-3))
        moved = _line_search(state, u, value, step, normal / slope)
        if moved is None:
            break
        u, value = moved
    if not converged and abs(value) > FARTHEST * slope:
        return None
    if converged:  # what is left of g would be a first-order error in β
        u, beta = u + value / slope * normal, beta + value / slope
    return DesignPoint(u, beta, gradient, bool(converged))


def _line_search(
    state: LimitState, u: Floats, value: float, step: Floats, per_value: Floats
) -> tuple[Floats, float] | None:
    """Backtrack along `step`; `per_value` is the move that lowers g by one."""
    length = float(np.linalg.norm(step))
    if length < 1e-5:  # the merit cannot tell such steps from rounding
        return u + step, state.value(u + step)
    step = step * min(1, 10 / length)
    price = (2 * np.linalg.norm([u, u + step], axis=1).max() + 1) * np.linalg.norm(per_value)
    merit = u @ u / 2 + price * abs(value)
    for halving in range(30):
        trial = u + step / 2**halving
        for _ in range(2):
            trial_value = state.value(trial)
            if trial @ trial / 2 + price * abs(trial_value) < merit:
                return trial, trial_value
            # A good step along a curved surface leaves it; go back before judging the step.
            back = trial_value * per_value
            if np.linalg.norm(back) > np.linalg.norm(trial - u):
                break
            trial = trial + back
    return None


def curvatures(state: LimitState, point: DesignPoint) -> tuple[Floats, Floats]:
    """Principal curvatures, positive where the failure region is convex, and their axes."""
    tangents = linalg.null_space(point.normal[None])
    bend = tangents.T @ state.hessian(point.u) @ tangents / np.linalg.norm(point.gradient)
    values, axes = np.linalg.eigh(bend)
    return values, tangents @ axes


def find_design_points(
    state: LimitState, seed: int = 0, iterations: int = 100, hints: Sequence[Floats] = ()
) -> list[DesignPoint]:
    """All design points that matter, nearest first, or else the best unconverged point.

    Searches start at `hints`, at the origin, and at the nearest crossings of a fan of rays that
    lie away from the points already tried. A saddle is not kept: both its sides are searched.
    """
    origin = np.zeros(state.size)
    side = 1.0 if state.value(origin) > 0 else -1.0
    crossings = _fan_crossings(state, seed)
    starts, unfinished = [*hints, origin], []
    found: list[DesignPoint] = []
    latest = 0
    for number in range(_MOST_STARTS):
        if not starts and (not len(crossings) or (found and number > latest + _MOST_REPEATS)):
            break
        start = starts.pop(0) if starts else crossings[0]
        point = search_design_point(state, start, iterations)
        crossings = away_from(crossings, start)
        if point is None or side * point.beta < -_TOLERANCE:  # the far edge of a region
            continue
        if not point.converged:
            unfinished.append(point)
        elif all(np.linalg.norm(point.u - other.u) > 0.05 for other in found):
            bends, axes = curvatures(state, point)
            bends = 1 + point.beta * bends
            if bends.min(initial=1) < -1e-4:
                starts += [point.u + sign * axes[:, np.argmin(bends)] for sign in (1, -1)]
                continue
            found.append(point)
            latest = number
            # Crossings behind the point's tangent plane are already counted.
            crossings = away_from(
                crossings[side * crossings @ point.normal < 0.98 * abs(point.beta)], point.u
            )
    if not found:
        return sorted(unfinished, key=lambda point: abs(state.value(point.u)))[:1]
    found.sort(key=lambda point: abs(point.beta))
    floor = special.log_ndtr(-abs(found[0].beta)) + np.log(_NEGLIGIBLE)
    return [point for point in found if special.log_ndtr(-abs(point.beta)) > floor]


def _fan_crossings(state: LimitState, seed: int) -> Floats:
    directions = fan(state.size, seed)
    for tail in (1e-15, 1e-290):
        points = Rays(state, directions, tail).cross(0.0, rough=True).points
        if len(points):
            break
    return points[np.argsort(np.linalg.norm(points, axis=1))]


def away_from(points: Floats, u: Floats) -> Floats:
    """The points that lie in another direction than u."""
    if not u.any():
        return points[points.any(axis=1)]
    return points[points @ u < _SAME_WAY * np.linalg.norm(points, axis=1) * np.linalg.norm(u)]


def combined_index(betas: Sequence[float], log_factors: ArrayLike = 0) -> tuple[float, Floats]:
    """β of all design points together, P = Σ c_i Φ(−β_i), and its derivative in each β_i.

    Where the origin fails, the same sum gives the probability of survival.
    """
    side = np.sign(betas[0]) or 1.0
    distances = side * np.asarray(betas)
    log_sum = min(special.logsumexp(special.log_ndtr(-distances) + log_factors), -1e-12)
    distance = -float(special.ndtri_exp(log_sum))
    return float(side * distance), np.exp((distance**2 - distances**2) / 2 + log_factors)


def first_order(points: Sequence[DesignPoint]) -> Estimate:
    """FORM's estimate from the design points."""
    if not points:
        return Estimate(np.nan, np.nan, "form", False, message="no design point was found")
    beta, _ = combined_index([point.beta for point in points])
    converged = points[0].converged
    message = "" if converged else "the search for the design point did not converge"
    return Estimate(float(special.ndtr(-beta)), beta, "form", converged, message=message)
