"""The method of moving asymptotes, MMA (Svanberg 1987), for bounded variables spread over ranks.

About the present design, the objective f_0 and each constraint f_i ≤ 0 are replaced by

    f_i(x) ≈ r_i + Σ_j p_ij / (U_j − x_j) + q_ij / (x_j − L_j),

which is convex, and has the true value and gradient. The nearer the asymptotes L_j and U_j lie to
x_j, the shorter is the step. With L = 0 and U = ∞ this is CONLIN (Fleury and Braibant 1986).
This module places the asymptotes, and `rbtofe.optimization.mma_dual` solves the subproblem.
"""

from dataclasses import dataclass

import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.parallel import Comm, total
from rbtofe.common.simd import kernel
from rbtofe.common.state import Layout, Saved, Stateful
from rbtofe.optimization.mma_dual import Subproblem


@dataclass(frozen=True)
class MmaSettings:
    """Where the asymptotes lie. A distance is from the variable, in `Bounds.unit`.

    Attributes:
        initial_per_mean: The first distance over the mean variable. SIMP bends on the scale of the
            density, so a light design needs nearer asymptotes.
        initial_range: The limits on that first distance.
        relative_unit: A relative variable's unit over its value, so that the usual move limit of
            0.2 changes it by up to 80%. The first lower asymptote lies at zero.
        widening: The factor on the distance of a variable that keeps its direction.
        narrowing: The factor for one that turns. It outweighs `widening`, so oscillations die out.
        distance_range: The limits on later distances. Below them a variable would freeze, and
            above them the approximation is as good as linear.
        asymptote_fraction: The most of the way to an asymptote that a step goes, which keeps it
            off the pole.
        min_factor: The least factor on a variable in one step. At zero the SIMP gradient
            vanishes for good, so a variable only ever approaches it.
        min_density: Where that approach ends.
        convexity: The fraction of a derivative that is added to both p and q, so that the
            subproblem is strictly convex.
        mean_convexity: The fraction of a function's mean derivative that is added as well, for the
            variables that it does not depend on.
        secant_change: The change in ln ρ from which a step can show a pole. Over a shorter one,
            the neighbours' changes hide it.
        pole_distance: The distance for a derivative that goes as ρ^−s, in units of ρ / s. Half as
            much would match its curvature exactly; more trades safety for longer steps.
    """

    initial_per_mean: float = 2
    initial_range: tuple[float, float] = (0.02, 0.5)
    relative_unit: float = 4
    widening: float = 1.2
    narrowing: float = 0.7
    distance_range: tuple[float, float] = (1e-4, 10.0)
    asymptote_fraction: float = 0.9
    min_factor: float = 0.2
    min_density: float = 1e-7
    convexity: float = 1e-3
    mean_convexity: float = 1e-5
    secant_change: float = 0.2
    pole_distance: float = 4.0


SETTINGS = MmaSettings()
# For large designs. Their last percent is gained as borders creep, by steps in proportion to the
# asymptotes' distances. Far asymptotes that are reached soon take half the iterations for it.
BRISK = MmaSettings(widening=1.4, narrowing=0.6, distance_range=(1e-4, 100.0))


@dataclass(frozen=True)
class Bounds:
    """The range of each of a rank's variables, and how it is stepped.

    Attributes:
        lower: The least values.
        upper: The greatest values.
        relative: Which variables are sizes of any magnitude, and change by factors.
        conlin: Whether the relative variables have CONLIN's asymptotes.
    """

    lower: Floats | float = 0.0
    upper: Floats | float = 1.0
    relative: Mask | bool = False
    conlin: bool = False

    def unit(self, x: Floats) -> Floats | float:
        """The change of each variable that counts as a move of 1."""
        if self.relative is False:
            return 1.0
        return np.where(self.relative, SETTINGS.relative_unit * x, 1.0)


class MovingAsymptotes(Stateful):
    """Minimizes f_0 subject to m constraints f_i ≤ 0, all of order 1. All calls are collective.

    It keeps the arrays that `step` is given without a copy, so they must not be changed in place.

    Attributes:
        multipliers: The Lagrange multipliers of the last subproblem, (m,); replicated.
    """

    saved = {
        "multipliers": "multipliers",
        "previous_designs": Saved("_previous", Layout.VARIABLES),
        "asymptote_distances": Saved("_distances", Layout.VARIABLES),
        "last_slopes": Saved("_last_slopes", Layout.VARIABLES),
    }

    def __init__(
        self,
        comm: Comm,
        constraints: int,
        bounds: Bounds | None = None,
        settings: MmaSettings = SETTINGS,
    ) -> None:
        self._comm, self._settings = comm, settings
        self.bounds = bounds or Bounds()
        self.multipliers: Floats = np.zeros(constraints)
        self._previous: list[Floats] = []
        self._distances: Floats | None = None
        self._last_slopes: tuple[Floats, Floats] | None = None  # the densities and the gradients

    def step(
        self,
        x: Floats,
        values: Floats,
        gradients: Floats,
        move_limit: float,
        densities: Floats | None = None,
    ) -> Floats:
        """This rank's variables of the next design, (n,).

        Args:
            x: This rank's variables, (n,).
            values: The constraints f_i, (m,); replicated.
            gradients: This rank's columns, (1 + m, n), with the objective's in the first row.
            move_limit: The most that a variable may change, in `Bounds.unit`.
            densities: The density of each variable's cell, (n,); x itself by default.
        """
        settings, bounds = self._settings, self.bounds
        x, gradients = (np.ascontiguousarray(each, float) for each in (x, gradients))
        sums = total(self._comm, [len(x), x.sum(), *(np.abs(row).sum() for row in gradients)])
        means = sums[1:] / sums[0]
        relative = np.full(len(x), bounds.relative)
        self._distances = distances = self._place_asymptotes(x, means[0], relative)
        self._narrow_at_poles(distances, x if densities is None else densities, gradients, relative)

        unit = bounds.unit(x)
        conlin = relative & bounds.conlin
        if relative.any():
            distances = np.where(conlin, x, distances * unit)
        reach = np.minimum(settings.asymptote_fraction * distances, move_limit * unit)
        floors = np.where(bounds.relative, bounds.lower, settings.min_density)
        min_steps = np.minimum(x, floors)
        np.maximum(min_steps, settings.min_factor * x, out=min_steps)
        min_steps -= x
        np.maximum(min_steps, -reach, out=min_steps)
        subproblem = Subproblem(
            self._comm,
            values,
            gradients,
            settings.convexity,
            settings.mean_convexity * means[1:],
            distances,
            has_upper=~conlin,
            min_steps=min_steps,
            max_steps=np.minimum(reach, bounds.upper - x, out=reach),
        )
        self.multipliers = subproblem.solve_dual(self.multipliers)
        moved = subproblem.best_step(self.multipliers)
        moved += x
        return np.clip(moved, bounds.lower, bounds.upper, out=moved)

    def _place_asymptotes(self, x: Floats, mean: float, relative: Mask) -> Floats:
        """Their distances: wider for a variable that keeps its direction, narrower if it turns."""
        settings = self._settings
        previous, self._previous = self._previous, [x, *self._previous[:1]]
        if self._distances is None or len(previous) < 2:
            initial = np.clip(settings.initial_per_mean * mean, *settings.initial_range)
            return np.where(relative, 1 / settings.relative_unit, initial)
        factors = (settings.widening, settings.narrowing)
        _follow_trends(self._distances, x, previous[0], previous[1], *factors)
        return np.clip(self._distances, *settings.distance_range, out=self._distances)

    def _narrow_at_poles(
        self, distances: Floats, densities: Floats, gradients: Floats, relative: Mask
    ) -> None:
        """Shorten the asymptotes' `distances` where the last step shows a pole at zero density.

        In thin material that carries a load of its own, the Lagrangian's negative derivatives go as
        ρ^−s. It would be thinned straight past its optimum while the asymptotes still widen. The
        secant over the last step gives s, and where s > 1 the distance is held to
        ρ · max(1, `pole_distance` / s).
        """
        settings = self._settings
        last, self._last_slopes = self._last_slopes, (densities, gradients)
        if last is not None:
            weights = np.append(1.0, self.multipliers)
            constants = (settings.secant_change, settings.pole_distance, settings.distance_range[0])
            _match_poles(distances, relative, weights, last, self._last_slopes, constants)


@kernel
def _follow_trends(
    distances: Floats, x: Floats, last: Floats, before: Floats, widening: float, narrowing: float
) -> None:
    """Multiply each distance by the factor for the directions of its variable's last two steps."""
    for j in range(len(x)):
        trend = (x[j] - last[j]) * (last[j] - before[j])
        distances[j] *= widening if trend > 0 else narrowing if trend < 0 else 1.0


@kernel
def _match_poles(
    distances: Floats,
    relative: Mask,
    weights: Floats,
    old: tuple[Floats, Floats],
    new: tuple[Floats, Floats],
    constants: tuple[float, float, float],
) -> None:
    """See `_narrow_at_poles`. `old` and `new` are each the densities and the gradients."""
    (old_densities, old_gradients), (densities, gradients) = old, new
    least_change, pole_distance, least_distance = constants
    band = np.exp(least_change)
    for j in range(len(distances)):
        density, before = max(densities[j], 1e-9), max(old_densities[j], 1e-9)
        if relative[j] or (density <= band * before and before <= band * density):
            continue
        old_fall = fall = 1e-300
        for i in range(len(weights)):
            old_fall += weights[i] * max(-old_gradients[i, j], 0.0)
            fall += weights[i] * max(-gradients[i, j], 0.0)
        growth, relief = np.log(density / before), np.log(old_fall / fall)
        if relief * growth > growth * growth:
            matched = density * max(1.0, pole_distance * growth / relief)
            distances[j] = min(distances[j], max(matched, least_distance))
