"""Volume and expected compliance."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rbtofe.mechanics.structure import State, Structure, volume
from rbtofe.optimization.model import Model, Term
from rbtofe.reliability.rays import sobol_points


@dataclass(frozen=True)
class Volume:
    """scale · volume − offset: an objective, or with offset 1 an upper bound."""

    structure: Structure
    scale: float
    offset: float = 0.0

    def evaluate(self, state: State, precise: bool) -> Term:
        """See `Function`."""
        value = self.scale * volume(self.structure, state.density) - self.offset
        return Term(value, self.scale * self.structure.volumes)


class ExpectedCompliance:
    """mean(C) + std_weight · std(C) + the mass term, with C summed over the load cases.

    The moments come from fixed Sobol points, or from the mean point alone if `at_mean`.
    """

    def __init__(
        self, model: Model, std_weight: float, mass: Volume, at_mean: bool, seed: int
    ) -> None:
        self._responses, self._std_weight, self._mass = model.compliances, std_weight, mass
        variables = model.variables
        self._points = variables.mean[None]
        if len(variables) and not at_mean:
            u = special.ndtri(sobol_points(len(variables), 2**14, np.random.default_rng([seed, 4])))
            # Exact first and second moments make the mean exact under normal loads.
            u = np.linalg.solve(np.linalg.cholesky(u.T @ u / len(u)), u.T).T
            self._points = variables.to_physical(np.concatenate([u, -u]))

    def evaluate(self, state: State, precise: bool) -> Term:
        """See `Function`."""
        values = np.sum([each.value(state, self._points) for each in self._responses], axis=0)
        mean, std = values.mean(), values.std()
        weights = np.full(len(values), 1 / len(values))
        if std > 1e-12 * mean:
            weights *= 1 + self._std_weight * (values - mean) / std
        mass = self._mass.evaluate(state, precise)
        parts = [each.design_gradient(state, self._points, weights) for each in self._responses]
        value = mean + self._std_weight * std + mass.value
        return Term(float(value), np.sum(parts, axis=0) + mass.gradient)
