"""The ways to turn a limit into constraints. Each is a `Function` for the one loop."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from rbtofe.common.arrays import Floats
from rbtofe.mechanics.limits import Limit
from rbtofe.mechanics.measures import Compliance
from rbtofe.mechanics.responses import Quantity
from rbtofe.mechanics.structure import State
from rbtofe.optimization.model import Constraint, Function, Model, Term
from rbtofe.optimization.scaling import MarginScaling
from rbtofe.reliability.directional import Rule, find_quantile
from rbtofe.reliability.form import DesignPoint, combined_index, find_design_points
from rbtofe.reliability.implicit import DesignPointSensitivity


class AtMean:
    """The limit holds with every variable at its mean."""

    def __init__(self, model: Model, limit: Limit, seed: int) -> None:
        self._limit, self._mean = limit, model.variables.mean[None]
        self._scaling = MarginScaling(model.structure.domain.comm, limit)

    def evaluate(self, state: State, precise: bool) -> Term:
        """See `Function`."""
        gradient = self._limit.design_gradient(state, self._mean, np.ones(1))
        return self._scaling.term(float(self._limit.margin(state, self._mean)[0]), gradient)


class AtQuantile:
    """The margin's quantile at the target probability is not negative."""

    def __init__(self, model: Model, limit: Limit, seed: int) -> None:
        assert limit.target is not None
        self._limit, self._target, self._variables = limit, limit.target, model.variables
        self._rule = Rule(len(model.variables), seed)
        self.scaling = MarginScaling(model.structure.domain.comm, limit)

    def evaluate(self, state: State, precise: bool) -> Term:
        """See `Function`."""
        limit_state = self._limit.limit_state(state, self._variables)
        found = find_quantile(limit_state, self._target, self._rule, precise)
        points = self._variables.to_physical(found.points)
        gradient = self._limit.design_gradient(state, points, found.weights)
        return self.scaling.term(found.level, gradient, found.width)


class ReliabilityIndex:
    """The double loop: FORM's β over all design points reaches the target.

    Far from the target β is flat or has no design point, so there the quantile steers.
    """

    _NEAR = 1.5

    def __init__(self, model: Model, limit: Limit, seed: int) -> None:
        assert limit.target is not None
        self._limit, self._variables, self._seed = limit, model.variables, seed
        self._comm = model.structure.domain.comm
        self._target = -float(special.ndtri(limit.target))
        self._far = AtQuantile(model, limit, seed)
        self._hints: list[Floats] = []

    def index(self, state: State) -> tuple[float, Floats, list[DesignPoint]] | None:
        """β, dβ/dρ by the implicit sensitivities, and the design points; None without any."""
        variables = self._variables
        limit_state = self._limit.limit_state(state, variables)
        points = find_design_points(limit_state, self._seed, hints=self._hints)
        points = self._comm.bcast([p for p in points if p.converged and abs(p.beta) > 1e-6])
        self._hints = [point.u for point in points]
        if not points:
            return None
        beta, shares = combined_index([point.beta for point in points])
        weights, shifts = [], []
        for point, share in zip(points, shares, strict=True):
            system = DesignPointSensitivity(point.u, point.gradient, limit_state.hessian(point.u))
            weight, shift = system.index_weights()
            weights.append(share * weight)
            shifts.append(share * variables.jacobian(point.u) @ shift)
        places = variables.to_physical(self._hints)
        gradient = self._limit.design_gradient(state, places, np.array(weights), np.array(shifts))
        return beta, gradient, points

    def evaluate(self, state: State, precise: bool) -> Term:
        """See `Function`."""
        found = self.index(state)
        if found is None or abs(found[0] - self._target) > self._NEAR:
            return self._far.evaluate(state, precise)
        beta, gradient, points = found
        # Times |∇g|, a surplus in β is a margin in the response's units, like the quantile.
        slope = float(np.linalg.norm(points[0].gradient))
        width = slope * special.ndtr(-self._target) / stats.norm.pdf(self._target)
        return self._far.scaling.term(slope * (beta - self._target), slope * gradient, width)


@dataclass(frozen=True)
class Formulation:
    """A method of the problem file.

    Attributes:
        name: As the summary reports it.
        function: Makes the constraint for a limit that has a target.
        estimator: The reliability method whose probability it claims.
    """

    name: str
    function: Callable[[Model, Limit, int], Function]
    estimator: str


FORMULATIONS = {
    "auto": Formulation("directional", AtQuantile, "directional"),
    "directional": Formulation("directional", AtQuantile, "directional"),
    "ria": Formulation("ria", ReliabilityIndex, "form"),
    "deterministic": Formulation("deterministic", AtMean, "directional"),
}


def with_safety_factor(limit: Limit, factor: float) -> Limit:
    """The limit with an upper bound's mean divided by `factor`."""
    if limit.sign < 0 or factor == 1:
        return limit
    return replace(limit, bound=Quantity(limit.bound.mean / factor))


def create_constraints(
    model: Model, formulation: Formulation, safety_factor: float, seed: int
) -> list[Constraint]:
    """The constraints that enforce a model's limits."""
    constraints = []
    for stated in model.limits:
        limit = with_safety_factor(stated, safety_factor)
        create = AtMean if limit.target is None else formulation.function
        monotone = limit.sign > 0 and isinstance(limit.responses[0].measure, Compliance)
        constraints.append(Constraint(create(model, limit, seed), limit, monotone))
        if len(limit.responses) > 1:
            # The worst case has a kink where cases tie. Each case alone shows MMA both sides.
            cases = [replace(limit, responses=(response,)) for response in limit.responses]
            constraints += [Constraint(create(model, case, seed)) for case in cases]
    return constraints
