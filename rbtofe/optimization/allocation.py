"""A system by the matrix-based method, with its components' targets as design variables.

This is Nguyen, Song and Paulino's (2011) eqs. 8 and 16. The limit of component i has to hold at the
probability Φ(−β_i), and the optimizer chooses the indices β_i. One more constraint joins them:

    −Φ⁻¹(P_sys(β, R)) ≥ the system's target index,    R_ij = α_i · α_j,

where α_i is the unit normal of limit i at its design point. R counts as fixed in the gradients.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import naming
from rbtofe.optimization.constraints import QuantileConstraint
from rbtofe.optimization.functions import Auxiliary, Constraint, DesignFunction, FunctionValue
from rbtofe.optimization.scaling import PF_TOLERANCE
from rbtofe.reliability.estimators.matrix import MatrixMethod, correlation_of, fit_sources
from rbtofe.reliability.estimators.sorm import hazard
from rbtofe.responses.limit import Limit
from rbtofe.responses.system import System
from rbtofe.structures.analysis import Analysis


@dataclass(frozen=True)
class AllocationSettings:
    """The range of the components' indices, and the accuracy of the system's.

    Attributes:
        per_index: The constraint for a unit of β, which gives it about the scale of the logarithm
            of a response.
        below_target: How far an index may lie under the system's. In a series system none needs
            to, and this only keeps the optimum off the bound.
        above_target: How far it may lie over it. There a component adds nothing to P_sys.
        lowest_redundant: The least index in a redundant system, which gives a component up.
        points: The number of integration points for P_sys, which is cheap and smooth.
        final_points: Their number in final convergence, where P_sys has to be accurate.
        min_tolerance: The floor on a component's tolerance, since the steps resolve no less.
        min_hazard: The floor on −d ln pf / dβ, which caps the tolerance for a target near 1.
    """

    per_index: float = 0.1
    below_target: float = 0.5
    above_target: float = 4
    lowest_redundant: float = -4
    points: int = 2**13
    final_points: int = 2**17
    min_tolerance: float = 1e-6
    min_hazard: float = 0.1


SETTINGS = AllocationSettings()


@dataclass
class ComponentTargets(Auxiliary):
    """The components' target indices as design variables; replicated.

    Attributes:
        lowest: The index at a variable of 0.
        span: The index at a variable of 1, less `lowest`.
        normals: The latest unit normals α, (components, random variables).
    """

    lowest: float
    span: float
    normals: Floats

    saved = {"values": "values", "normals": "normals"}

    @property
    def betas(self) -> Floats:
        """The target indices β_i, (components,)."""
        return self.lowest + self.span * self.values


@dataclass(frozen=True)
class Component(DesignFunction):
    """The limit of the component with this `number` holds at its present target index."""

    constraint: QuantileConstraint
    targets: ComponentTargets
    number: int

    saved = {"constraint": "constraint"}

    def evaluate(self, analysis: Analysis, precise: bool) -> FunctionValue:
        """See `DesignFunction`."""
        targets = self.targets
        beta = targets.betas[self.number]
        result, limit_state, quantile = self.constraint.evaluate_at(
            analysis, float(special.ndtr(-beta)), precise
        )
        gradient = limit_state.gradient(quantile.points[quantile.weights.argmax()])
        targets.normals[self.number] = -gradient / (np.linalg.norm(gradient) or 1)
        slopes = np.zeros(len(targets.values))
        slopes[self.number] = result.steepness * targets.span * hazard(beta)
        # Near a probability of 1, a relative tolerance says nothing; the index has to be hit.
        tolerance = result.tolerance * min(1, hazard(beta))
        return replace(result, auxiliary=slopes, tolerance=max(tolerance, SETTINGS.min_tolerance))


class _SystemConstraint(DesignFunction):
    """The system's index, from the components' targets and normals, reaches its target."""

    def __init__(self, system: System, targets: ComponentTargets, seed: int) -> None:
        with naming("system"):
            self._method = MatrixMethod(system.event, seed)
        self._targets, self._pf = targets, system.target

    def evaluate(self, analysis: Analysis, precise: bool) -> FunctionValue:
        """See `DesignFunction`. It has to come after the components, which update the normals."""
        targets = self._targets
        target_index = -float(special.ndtri(self._pf))
        loadings = fit_sources(correlation_of(targets.normals))
        points = SETTINGS.final_points if precise else SETTINGS.points
        joined = self._method.integrate(targets.betas, loadings, target_index, points)
        beta = -float(special.ndtri(np.clip(joined.pf, 1e-300, 1 - 1e-12)))
        return FunctionValue(
            SETTINGS.per_index * (target_index - beta),
            np.zeros(len(analysis.density)),
            SETTINGS.per_index * PF_TOLERANCE / max(hazard(target_index), SETTINGS.min_hazard),
            joined.pf / self._pf,
            auxiliary=SETTINGS.per_index
            * targets.span
            * joined.slopes
            / scipy.stats.norm.pdf(beta),
        )


def allocate(
    system: System, create_constraint: Callable[[Limit], QuantileConstraint], seed: int
) -> tuple[list[Constraint], ComponentTargets]:
    """The components' constraints and the system's, and the indices, which start at its target."""
    target_index = -float(special.ndtri(system.target))
    count = len(system.members)
    # Where one component's failure is the system's, none can have a lower index than that.
    fails_system = system.event.margin(1 - np.eye(count)) <= 0
    lowest = target_index - SETTINGS.below_target
    if not fails_system.all():
        lowest = min(lowest, SETTINGS.lowest_redundant)
    span = target_index + SETTINGS.above_target - lowest
    normals = np.zeros((count, len(system.variables)))
    start = np.full(count, (target_index - lowest) / span)
    targets = ComponentTargets(start, lowest, span, normals)
    constraints = [
        Constraint(Component(create_constraint(member), targets, number), member)
        for number, member in enumerate(system.members)
    ]
    constraints.append(Constraint(_SystemConstraint(system, targets, seed), system.limit))
    return constraints, targets
