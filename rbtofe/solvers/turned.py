"""Element matrices in axes of their own at some nodes, for supports that are oblique."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import aligned_zeros
from rbtofe.solvers.elements import ElementMatrices
from rbtofe.solvers.subcells import Subcells


@dataclass(frozen=True)
class Turned(ElementMatrices):
    """For a solver alone: each cell at a turned node has a shape of its own, after the others.

    Attributes:
        plain: The matrices in x, y and z.
        cells: Those cells.
        axes: The axes at each of their corners.
    """

    plain: ElementMatrices
    cells: Indices
    axes: Floats

    @classmethod
    def create(cls, plain: ElementMatrices, nodes: Indices, axes: Floats) -> Self:
        """From the ascending turned nodes, and their axes as columns. Not collective."""
        touching = np.isin(plain.cell_nodes, nodes)
        cells = np.flatnonzero(touching.any(axis=1))
        corners = np.tile(np.eye(plain.block), (*plain.cell_nodes[cells].shape, 1, 1))
        corners[touching[cells]] = axes[np.searchsorted(nodes, plain.cell_nodes[touching])]
        halves = aligned_zeros(
            (len(plain.halves) + len(cells), *plain.halves.shape[1:]), np.float64
        )
        shape_of = plain.shape_of.copy()
        shape_of[cells] = len(plain.halves) + np.arange(len(cells))
        created = cls(halves, shape_of, plain.cell_nodes, plain, cells, corners)
        created._copy()
        return created

    def _copy(self) -> None:
        plain, (rows, columns) = self.plain, np.triu_indices(self.cell_nodes.shape[1])
        own = plain.halves[plain.shape_of[self.cells]]
        self.halves[: len(plain.halves)] = plain.halves
        self.halves[len(plain.halves) :] = self.axes[:, columns].mT @ own @ self.axes[:, rows]

    def weigh(self, moduli: Floats) -> Floats:
        """See `ElementMatrices`."""
        scales = self.plain.weigh(moduli)
        if isinstance(self.plain, Subcells):
            self._copy()
        return scales
