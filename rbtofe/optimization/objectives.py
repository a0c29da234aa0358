"""Volume and expected compliance."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.design.maps import PassiveRegions
from rbtofe.mechanics.structure import State, Structure, volume
from rbtofe.optimization.model import Model, Term
from rbtofe.reliability.quadrature import Rule, count_smolyak, dense_rule, smolyak

_MOST_GRID_POINTS = 64
_FEW_TERMS = 4


class _Group(NamedTuple):
    """Points that share one set of solves, their weights, and the compliance at each."""

    state: State
    points: Floats
    weights: Floats
    values: Floats


@dataclass(frozen=True)
class Volume:
    """scale · volume − offset: an objective, or with offset 1 an upper bound.

    Under a least member size it follows the dilated design, scaled to the volume of the built one.
    If `alone` it needs no such scale, and then falls steadily.
    """

    structure: Structure
    scale: float
    offset: float = 0.0
    design: PassiveRegions | None = None
    alone: bool = False

    def evaluate(self, state: State, precise: bool) -> Term:
        """See `Function`."""
        design, volumes = self.design, self.structure.volumes
        scale = self.scale * (1 if design is None or self.alone else design.correction)
        if design is None or not design.erodes:
            return Term(
                scale * volume(self.structure, state.density) - self.offset, scale * volumes
            )
        built, bulk = (volume(self.structure, each) for each in (design.built, design.bulk))
        if self.alone:
            return Term(scale * bulk, 0 * volumes, level=scale * built, bulk=scale * volumes)
        return Term(scale * built - self.offset, 0 * volumes, bulk=scale * built / bulk * volumes)


@dataclass
class ExpectedCompliance:
    """mean_weight · mean(C) + std_weight · std(C) + the mass term, with C summed over the cases.

    Loads and a global modulus are integrated by a dense rule, at no solve. A field's terms are on a
    sparse grid, at one set of solves for each point.

    Attributes:
        model: The model.
        std_weight: As above.
        mass: The mass term.
        at_mean: Whether the mean point alone counts.
        seed: For all points.
        mean_weight: As above.
        level: The sparse grid's. By default a field of many terms has none until the end: the
            model about its median stands in.
        batch: If not 0, the gradient is that of so many fresh samples.
        calls: Those so far.
    """

    model: Model
    std_weight: float
    mass: Volume
    at_mean: bool
    seed: int
    mean_weight: float = 1.0
    level: int | None = None
    batch: int = 0
    calls: int = 0

    def evaluate(self, state: State, precise: bool) -> Term:
        """See `Function`."""
        groups = self._groups(state, final=False)
        mean, std = self._moments(groups)
        if self.batch and len(self.model.variables):
            groups = self._mini_batch(state)
        self.calls += 1
        mass = self.mass.evaluate(state, precise)
        gradient = mass.gradient.copy()
        for solved, points, weights, values in groups:
            rates = self.mean_weight + self.std_weight * (values - mean) / (std or np.inf)
            for each in self.model.compliances:
                gradient += each.design_gradient(solved, points, weights * rates)
        return Term(
            self.mean_weight * mean + self.std_weight * std + mass.value, gradient, bulk=mass.bulk
        )

    def describe(self, state: State) -> tuple[float, dict[str, float]]:
        """The value at its most accurate, and the moments of the compliance. Collective."""
        mean, std = self._moments(self._groups(state, final=True))
        mass = self.mass.scale * volume(self.mass.structure, state.density)
        return self.mean_weight * mean + self.std_weight * std + mass, {"mean": mean, "std": std}

    @staticmethod
    def _moments(groups: list[_Group]) -> tuple[float, float]:
        mean = float(sum(each.weights @ each.values for each in groups))
        variance = float(sum(each.weights @ (each.values - mean) ** 2 for each in groups))
        return mean, variance**0.5 if variance > (1e-12 * mean) ** 2 else 0.0

    def _group(self, state: State, points: Floats, weights: Floats) -> _Group:
        values = np.sum([each.value(state, points) for each in self.model.compliances], axis=0)
        return _Group(state, points, weights, values)

    def _groups(self, state: State, final: bool) -> list[_Group]:
        field = self.model.field
        if self.at_mean:
            return [self._group(state, self.model.variables.mean[None], np.ones(1))]
        if field is None:
            return [self._group(state, *self._rule)]
        fitting = [n for n in (2, 3, 4) if count_smolyak(field.terms, n) <= _MOST_GRID_POINTS]
        if not (final or self.level or (field.terms <= _FEW_TERMS and not self.batch)):
            return [self._group(field.near(state, np.zeros(field.terms)), *self._rule)]
        points, weights = self._cheap_rule
        grid = zip(*smolyak(field.terms, self.level or max(fitting, default=2)), strict=True)
        return [self._group(field.solve(state, xi), points, w * weights) for xi, w in grid]

    def _mini_batch(self, state: State) -> list[_Group]:
        field, variables = self.model.field, self.model.variables
        rng = np.random.default_rng([self.seed, 10, self.calls])
        points = variables.to_physical(rng.standard_normal((self.batch, len(variables))))
        weights = np.full(self.batch, 1 / self.batch)
        if field is None:
            return [self._group(state, points, weights)]
        samples = zip(rng.standard_normal((self.batch, field.terms)), points, strict=True)
        return [self._group(field.solve(state, xi), x[None], weights[:1]) for xi, x in samples]

    @cached_property
    def _rule(self) -> Rule:
        return self._physical(*dense_rule(len(self.model.variables), self.seed))

    @cached_property
    def _cheap_rule(self) -> Rule:
        assert self.model.field is not None
        leading = self.model.field.leading
        u, weights = dense_rule(len(self.model.variables) - leading, self.seed)
        return self._physical(np.pad(u, ((0, 0), (0, leading))), weights)

    def _physical(self, u: Floats, weights: Floats) -> Rule:
        """A modulus that reaches zero leaves no finite moment, so its lowest values go."""
        x = self.model.variables.to_physical(u) if u.size else u
        modulus = self.model.compliances[0].modulus
        kept = modulus.value(x) > 0.02 * modulus.mean
        return x[kept], weights[kept] / weights[kept].sum()
