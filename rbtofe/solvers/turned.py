"""Element matrices under supports that hold nodes along oblique directions."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import aligned_zeros
from rbtofe.solvers.elements import ElementMatrices
from rbtofe.solvers.subcells import Subcells


@dataclass(frozen=True)
class Turned(ElementMatrices):
    """For a solver alone: P k P + d (I − P), where P projects each node on its free directions.

    The held directions are decoupled, yet all unknowns stay along x, y and z, as the multigrid's
    interpolation needs. Each cell at such a node has a shape of its own, after the others.

    Attributes:
        plain: The matrices k.
        cells: Those cells.
        projections: P at each of their corners.
    """

    plain: ElementMatrices
    cells: Indices
    projections: Floats

    @classmethod
    def create(cls, plain: ElementMatrices, nodes: Indices, projections: Floats) -> Self:
        """From the ascending nodes that are held obliquely, and their P. Not collective."""
        touching = np.isin(plain.cell_nodes, nodes)
        cells = np.flatnonzero(touching.any(axis=1))
        corners = np.tile(np.eye(plain.block), (*plain.cell_nodes[cells].shape, 1, 1))
        corners[touching[cells]] = projections[np.searchsorted(nodes, plain.cell_nodes[touching])]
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
        own, free = plain.halves[plain.shape_of[self.cells]], self.projections
        projected = free[:, columns] @ own @ free[:, rows]
        diagonals = np.einsum("cnii->cn", own[:, rows == columns]) / self.block
        projected[:, rows == columns] += diagonals[..., None, None] * (np.eye(self.block) - free)
        self.halves[: len(plain.halves)], self.halves[len(plain.halves) :] = plain.halves, projected

    def weigh(self, moduli: Floats) -> Floats:
        """See `ElementMatrices`."""
        scales = self.plain.weigh(moduli)
        if isinstance(self.plain, Subcells):
            self._copy()
        return scales
