"""Elements that hold several density cells (Nguyen et al. 2011, eq. 20).

An element's shape functions are also first-order on each of its cells. So a cell's part of the
element's matrix is the cell's own matrix, seen through those functions. Nothing is collective.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import aligned_zeros
from rbtofe.solvers.elements import ElementMatrices, to_halves
from rbtofe.solvers.forms import FormKernel

_CHUNK = 256


@dataclass(frozen=True)
class Subcells(ElementMatrices):
    """Its `halves` are each element's own, and follow the moduli.

    Attributes:
        parts: For each shape, the flattened half of each density cell's part.
        kinds: Each element's shape.
        children: Each element's density cells.
    """

    parts: Floats
    kinds: Indices
    children: Indices

    @classmethod
    def create(cls, kernel: FormKernel, shares: Floats, children: Indices) -> Self:
        """From the element's shape functions at each density cell's corners."""
        outline = to_halves(kernel(kernel.outlines[:0])).shape[1:]
        parts = np.empty((len(kernel.outlines), len(shares), prod(outline)))
        for start in range(0, len(parts), _CHUNK):
            corners = shares @ kernel.outlines[start : start + _CHUNK, None]
            own = kernel(corners.reshape(-1, *corners.shape[2:]))
            own = own.reshape(*corners.shape[:2], *own.shape[1:])
            seen = np.einsum("mac,smaibj,mbd->smcidj", shares, own, shares, optimize=True)
            halves = to_halves(seen.reshape(-1, *seen.shape[2:]))
            parts[start : start + _CHUNK] = halves.reshape(len(own), len(shares), -1)
        # With a spare one, no solver takes these for a single, constant matrix.
        halves = aligned_zeros((len(children) + 1, *outline), np.float64)
        each = np.arange(len(children), dtype=np.int32)
        created = cls(halves, each, kernel.cell_nodes, parts, kernel.shape_of, children)
        created.weigh(np.ones(children.size))
        return created

    def _chunks(self) -> Iterator[tuple[slice, Floats]]:
        for start in range(0, len(self.kinds), _CHUNK):
            rows = slice(start, min(start + _CHUNK, len(self.kinds)))
            yield rows, self.parts[0] if len(self.parts) == 1 else self.parts[self.kinds[rows]]

    def weigh(self, moduli: Floats) -> Floats:
        """See `ElementMatrices`."""
        flat = self.halves.reshape(len(self.halves), -1)
        for rows, parts in self._chunks():
            flat[rows] = _times(moduli[self.children[rows]], parts)
        return np.ones(len(self.children))

    def energies(self, fields: Floats, weights: Floats) -> Floats:
        """See `ElementMatrices`; in each density cell."""
        values, modes = self.split(fields, weights)
        modes, energies = modes[:, :, : self.block].transpose(1, 2, 0), np.empty(self.children.size)
        corners = self.cell_nodes.shape[1]
        places = np.arange((corners * self.block) ** 2).reshape(1, *(corners, self.block) * 2)
        entries = places.transpose(0, 1, 3, 4, 2)[0, *np.triu_indices(corners)].ravel()
        for rows, parts in self._chunks():
            moves = modes[self.cell_nodes[rows]].reshape(
                rows.stop - rows.start, corners * self.block, -1
            )
            products = ((2 * values * moves) @ moves.mT).reshape(len(moves), -1)[:, entries]
            energies[self.children[rows]] = _times(products, parts.mT)
        return energies


def _times(rows: Floats, matrices: Floats) -> Floats:
    """Each row times its own matrix, or all times one."""
    return rows @ matrices if matrices.ndim == 2 else (rows[:, None] @ matrices)[:, 0]
