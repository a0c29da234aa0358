"""The search for all design points: the points of g = 0 that are locally nearest to the origin."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from rbtofe.common.arrays import Floats
from rbtofe.reliability.directions import fan
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.marginals import FARTHEST
from rbtofe.reliability.rays import SMALLEST_TAIL, Rays

NEGLIGIBLE_SHARE = 1e-5  # a design point this much less likely than the first is dropped
# A point is a saddle if some 1 + β κ is this far below zero. On a ring it is zero up to rounding.
SADDLE_MARGIN = 1e-4


@dataclass(frozen=True)
class SearchSettings:
    """How one search steps, and how many are started. Lengths are in standard normal space.

    Attributes:
        tolerance: On the distance from the surface and from the normal, relative to 1 + |β|.
        first_order_steps: These suffice on a nearly flat surface. Later steps pay for a Hessian.
        least_eigenvalue: Of the reduced Hessian; it bounds Newton's step along a ring.
        longest_step: A linearization says nothing about points farther away.
        shortest_step: The merit function cannot tell a shorter step from rounding.
        most_halvings: Of a step, which is then shorter than the tolerance.
        most_starts: It trades the chance of a missed point against time.
        most_repeats: Searches in a row that find nothing new. On a ring of nearly equal points
            each of them is slow.
        same_point: The distance within which two results count as one.
        same_angle: In degrees. Starts this near to one that was tried mostly end where it did.
        tangent_plane: The share of β beyond which a crossing counts as behind a point's tangent
            plane. It is below 1 since the crossings are only interpolated.
        fan_tail: The probability beyond the fan's rays. Longer rays serve if these meet nothing,
            and in many variables, where a ray points little towards any one region.
        secant_steps: The first-order steps before a Hessian from secants takes over. It is free.
        secant_angle: The least cosine for an update of that Hessian; a smaller one blows it up.
        krylov_size: The directions in which a saddle is looked for, in many variables.
    """

    tolerance: float = 1e-8
    first_order_steps: int = 4
    least_eigenvalue: float = 1e-3
    longest_step: float = 10.0
    shortest_step: float = 1e-5
    most_halvings: int = 30
    most_starts: int = 24
    most_repeats: int = 5
    same_point: float = 0.05
    same_angle: float = 25.0
    tangent_plane: float = 0.98
    fan_tail: float = 1e-15
    secant_steps: int = 2
    secant_angle: float = 1e-3
    krylov_size: int = 10


SETTINGS = SearchSettings()


@dataclass(frozen=True)
class DesignPoint:
    """A point of g = 0 that is locally nearest to the origin of standard normal space.

    Attributes:
        u: The point, of shape (n,).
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


def search_design_point(
    limit_state: LimitState,
    start: Floats,
    iterations: int,
    tolerance: float = SETTINGS.tolerance,
    is_known: Callable[[Floats], bool] = lambda _: False,
) -> DesignPoint | None:
    """Minimize |u| on g = 0 from one start; None without a slope, far away, or where `is_known`.

    With the normal α = −∇g / |∇g|, the step leads to (α·u + g / |∇g|) α, the design point of the
    linearized limit state in the sense of Hasofer and Lind (1974). Once such steps prove slow,
    Newton's take over. Each is shortened until the merit function ½|u|² + c|g| falls.

    In many variables, and for a costly g, Newton's steps take their Hessian from the changes of
    the gradient so far, by symmetric updates of rank one.
    """
    u = start
    value = limit_state.value(start)
    by_secants = limit_state.has_many_variables or limit_state.is_costly
    first_order_steps = SETTINGS.secant_steps if by_secants else SETTINGS.first_order_steps
    hessian: Floats = np.zeros((limit_state.size, limit_state.size))
    last = None
    for iteration in range(iterations + 1):
        if is_known(u):
            return None
        gradient = limit_state.gradient(u, value)
        slope = float(np.linalg.norm(gradient))
        if not 0 < slope < np.inf or np.linalg.norm(u) > 2 * FARTHEST:
            return None
        normal = -gradient / slope
        beta = float(u @ normal)
        tangential = u - beta * normal
        residual = max(abs(value) / slope, float(np.linalg.norm(tangential)))
        converged = residual < tolerance * (1 + abs(beta))
        if converged or iteration == iterations:
            break
        onto_surface = value / slope * normal
        step = onto_surface - tangential
        is_near = abs(value) < slope and limit_state.size > 1
        if by_secants and last is not None:
            hessian = _secant_update(hessian, u - last[0], gradient - last[1])
        last = (u, gradient) if is_near else None
        if iteration >= first_order_steps and is_near:
            hessian = hessian if by_secants else limit_state.hessian(u)
            step = _newton_step(u, normal, onto_surface, beta / slope * hessian)
        moved = _line_search(limit_state, u, value, step, normal / slope)
        if moved is None:
            break
        u, value = moved
    if not converged and abs(value) > FARTHEST * slope:
        return None
    if converged:  # what is left of g would be a first-order error in β
        u = u + value / slope * normal
        beta += value / slope
    return DesignPoint(u, beta, gradient, bool(converged))


def _secant_update(hessian: Floats, move: Floats, change: Floats) -> Floats:
    """H + r rᵀ / (r·s) with r = y − H s, which gives the gradient's change y for the move s."""
    error = change - hessian @ move
    if abs(error @ move) <= SETTINGS.secant_angle * np.linalg.norm(error) * np.linalg.norm(move):
        return hessian
    return hessian + np.outer(error, error / (error @ move))


def _newton_step(u: Floats, normal: Floats, onto_surface: Floats, hessian: Floats) -> Floats:
    """Newton's step for the Lagrangian ½|u|² + λ g, where `hessian` is λ ∂²g/∂u².

    The reduced Hessian's eigenvalues count by their size, so the step leads away from a saddle.
    """
    tangents = linalg.null_space(normal[None])
    eigenvalues, axes = np.linalg.eigh(np.eye(len(u) - 1) + tangents.T @ hessian @ tangents)
    axes = tangents @ axes
    reduced_gradient = axes.T @ (u + hessian @ onto_surface)
    eigenvalues = np.maximum(np.abs(eigenvalues), SETTINGS.least_eigenvalue)
    return onto_surface - axes @ (reduced_gradient / eigenvalues)


def _line_search(
    limit_state: LimitState, u: Floats, value: float, step: Floats, unit_descent: Floats
) -> tuple[Floats, float] | None:
    """Backtrack along `step` to a point and its g; `unit_descent` is the move that lowers g by 1.

    SciPy's line search needs a smooth merit function, and has no second-order correction.
    """
    length = float(np.linalg.norm(step))
    if length < SETTINGS.shortest_step:
        return u + step, limit_state.value(u + step)
    step = step * min(1, SETTINGS.longest_step / length)
    # The penalty has to exceed the multiplier |u| / |∇g| for the step to be a descent.
    penalty = (2 * np.linalg.norm([u, u + step], axis=1).max() + 1) * np.linalg.norm(unit_descent)
    merit = u @ u / 2 + penalty * abs(value)
    for halving in range(SETTINGS.most_halvings):
        trial = u + step / 2**halving
        for _ in range(2):
            trial_value = limit_state.value(trial)
            if trial @ trial / 2 + penalty * abs(trial_value) < merit:
                return trial, trial_value
            # A good step along a curved surface leaves it; go back before judging the step.
            correction = trial_value * unit_descent
            if np.linalg.norm(correction) > np.linalg.norm(trial - u):
                break
            trial = trial + correction
    return None


def curvatures(limit_state: LimitState, point: DesignPoint) -> tuple[Floats, Floats]:
    """The principal curvatures κ, of shape (n − 1,), and their axes, of shape (n, n − 1).

    They are the eigenpairs of ∂²g/∂u² / |∇g| in the tangent plane, and positive where the failure
    region is convex.
    """
    tangents = linalg.null_space(point.normal[None])
    reduced = tangents.T @ limit_state.hessian(point.u) @ tangents / np.linalg.norm(point.gradient)
    kappas, axes = np.linalg.eigh(reduced)
    return kappas, tangents @ axes


def _extreme_curvatures(limit_state: LimitState, point: DesignPoint) -> tuple[Floats, Floats]:
    """As `curvatures`, but in many variables only within a Krylov space, which has the extremes."""
    if not limit_state.has_many_variables:
        return curvatures(limit_state, point)
    rng = np.random.default_rng(0)
    slope = np.linalg.norm(point.gradient)
    basis, products = point.normal[:, None], []
    vector: Floats = rng.standard_normal(limit_state.size)
    for _ in range(min(SETTINGS.krylov_size, limit_state.size - 1)):
        # Householder's QR gives a new direction even if the vector lies in the space already.
        basis = np.linalg.qr(np.column_stack([basis, vector]))[0]
        vector = limit_state.hessian_product(point.u, basis[:, -1]) / slope
        products.append(vector)
    reduced = np.array(products) @ basis[:, 1:]
    kappas, axes = np.linalg.eigh((reduced + reduced.T) / 2)
    return kappas, basis[:, 1:] @ axes


def find_design_points(
    limit_state: LimitState, seed: int = 0, iterations: int = 100, hints: Sequence[Floats] = ()
) -> list[DesignPoint]:
    """All design points that matter, nearest first, or else the best unconverged point.

    Searches start at `hints`, at the origin, and at the nearest crossings of a fan of rays that
    lie away from the points already tried. A saddle is not kept: both its sides are searched.
    """
    origin = np.zeros(limit_state.size)
    side = 1.0 if limit_state.value(origin) > 0 else -1.0
    crossings = _fan_crossings(limit_state, seed)
    starts = [*hints, origin]
    found: list[DesignPoint] = []
    unconverged: list[DesignPoint] = []
    last_success = 0
    for number in range(SETTINGS.most_starts):
        may_stop = found or (unconverged and limit_state.has_many_variables)
        fruitless = may_stop and number > last_success + SETTINGS.most_repeats
        if not starts and (not len(crossings) or fruitless):
            break
        start = starts.pop(0) if starts else crossings[0]
        point = search_design_point(limit_state, start, iterations)
        crossings = away_from(crossings, start)
        if point is None or side * point.beta < -SETTINGS.tolerance:  # the far edge of a region
            continue
        if not point.converged:
            unconverged.append(point)
        elif all(np.linalg.norm(point.u - other.u) > SETTINGS.same_point for other in found):
            kappas, axes = _extreme_curvatures(limit_state, point)
            eigenvalues = 1 + point.beta * kappas
            if eigenvalues.min(initial=1) < -SADDLE_MARGIN:
                starts += [point.u + sign * axes[:, np.argmin(eigenvalues)] for sign in (1, -1)]
                continue
            found.append(point)
            last_success = number
            # Crossings behind the point's tangent plane are already counted.
            in_front = side * crossings @ point.normal < SETTINGS.tangent_plane * abs(point.beta)
            crossings = away_from(crossings[in_front], point.u)
    if not found:
        return sorted(unconverged, key=lambda point: abs(limit_state.value(point.u)))[:1]
    found.sort(key=lambda point: abs(point.beta))
    floor = special.log_ndtr(-abs(found[0].beta)) + np.log(NEGLIGIBLE_SHARE)
    return [point for point in found if special.log_ndtr(-abs(point.beta)) > floor]


def _fan_crossings(limit_state: LimitState, seed: int) -> Floats:
    """The points where a fan of rays meets g = 0, nearest first."""
    directions = fan(limit_state.size, seed)
    tails = (SETTINGS.fan_tail, SMALLEST_TAIL)
    for tail in tails[limit_state.has_many_variables :]:
        points = Rays(limit_state, directions, tail).cross(0.0, rough=True).points
        if len(points):
            break
    return points[np.argsort(np.linalg.norm(points, axis=1))]


def away_from(points: Floats, u: Floats) -> Floats:
    """The points that lie in another direction than u."""
    if not u.any():
        return points[points.any(axis=1)]
    cosine = np.cos(np.radians(SETTINGS.same_angle))
    return points[points @ u < cosine * np.linalg.norm(points, axis=1) * np.linalg.norm(u)]


def combined_index(betas: Sequence[float], log_factors: ArrayLike = 0) -> tuple[float, Floats]:
    """β of all design points together, Φ(−β) = Σ c_i Φ(−β_i), and its derivative in each β_i.

    `log_factors` are ln c_i. Where the origin fails, the sum gives the probability of survival.
    """
    side = np.sign(betas[0]) or 1.0
    distances = side * np.asarray(betas)
    log_sum = min(special.logsumexp(special.log_ndtr(-distances) + log_factors), -1e-12)
    distance = -float(special.ndtri_exp(log_sum))
    return float(side * distance), np.exp((distance**2 - distances**2) / 2 + log_factors)
