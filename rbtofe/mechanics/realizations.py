"""A design under a random field: solved for one sample, or modelled near it. All is collective.

The flexibility has k (k + 1) / 2 entries, so to first order it follows that many directions of the
field at most. A model has those few coordinates t as its last random variables, and is cheap.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from rbtofe.common.arrays import Floats
from rbtofe.common.parallel import total
from rbtofe.mechanics.elastic import Elastic
from rbtofe.mechanics.fields import RandomField
from rbtofe.mechanics.structure import Deferred, State, Variation
from rbtofe.reliability.chaos import Chaos
from rbtofe.reliability.quadrature import smolyak

_MOST_DIRECTIONS = 6


def count_directions(field: RandomField, loads: int) -> int:
    """The coordinates t of a model, for a basis of so many loads."""
    return min(len(field.eigenvalues), loads * (loads + 1) // 2, _MOST_DIRECTIONS)


@dataclass(frozen=True)
class Realizations:
    """A structure, its field, and the number of coordinates t."""

    structure: Elastic
    field: RandomField
    leading: int

    @property
    def terms(self) -> int:
        """The field's variables ξ."""
        return len(self.field.eigenvalues)

    def defer(self, density: Floats, rtol: float | None, exact: bool) -> State:
        """The design at the mean modulus, which is solved only if something looks at it."""
        solve = partial(self.structure.analyze, density, rtol, exact=exact)
        return Deferred(density, rtol, exact, solve)

    def solve(self, state: State, sample: Floats) -> State:
        """The design of `state` for rank 0's values of ξ."""
        factors = self.field.factors(self.structure.comm.bcast(sample))
        solved = self.structure.analyze(state.density, state.rtol, factors, exact=state.exact)
        if isinstance(state, Deferred):
            state.keep(solved)
        return solved

    def slopes(self, solved: State, sample: Floats) -> Floats:
        """∂A/∂ξ, of shape (terms, k, k). The adjoints are the displacements: no further solve."""
        size, rates = len(solved.flexibility), self.field.log_slopes(sample)
        slopes = np.zeros((self.terms, size, size))
        for i, j in zip(*np.triu_indices(size), strict=True):
            energies = solved.energies(np.outer(*np.eye(size)[[i, j]]))
            slopes[:, i, j] = slopes[:, j, i] = -(rates * energies) @ self.field.modes
        return self.structure.comm.bcast(total(self.structure.comm, slopes))

    def near(self, state: State, anchor: Floats, before: Floats | None = None) -> State:
        """The model that is exact to first order at ξ = anchor, with axes near those `before`."""
        solved = self.solve(state, anchor)
        flexibility, slopes = solved.flexibility, self.slopes(solved, anchor)
        sizes = np.sqrt(np.diag(flexibility))
        relative = slopes / np.outer(sizes, sizes)
        axes = np.linalg.svd(relative.reshape(self.terms, -1), full_matrices=False)[0]
        axes = axes[:, : self.leading]
        if before is not None:  # points that were found in the last axes then keep their meaning
            axes = axes @ linalg.orthogonal_procrustes(axes, before)[0]
        rates, origin = np.einsum("mii->m", relative) @ axes / len(sizes), anchor @ axes
        rest = np.tensordot(axes.T, slopes, 1) - rates[:, None, None] * flexibility

        def shape(t: Floats) -> Floats:
            return flexibility + np.tensordot(t - origin, rest, 1)

        return replace(solved, variation=Variation(axes, origin, rates, shape))

    def fitted(self, model: State) -> State:
        """The stochastic response surface: a Hermite chaos through solves on a sparse grid of t."""
        assert model.variation is not None
        variation, order = model.variation, 3 if self.leading <= 2 else 2
        points = smolyak(self.leading, order + 1)[0]
        solved = np.array(
            [self.solve(model, variation.axes @ t).flexibility.ravel() for t in points]
        )
        chaos = Chaos(points, solved / variation.scale(points)[:, None], order)

        def shape(t: Floats) -> Floats:
            return chaos(t).reshape(len(t), *model.flexibility.shape)

        return replace(model, variation=replace(variation, shape=shape))

    def complete(self, model: State, t: Floats, noise: Floats) -> Floats:
        """Rows of ξ that have the coordinates t, and standard normal `noise` across them."""
        assert model.variation is not None
        axes = model.variation.axes
        return noise + (t - noise @ axes) @ axes.T
