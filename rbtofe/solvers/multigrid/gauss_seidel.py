"""The level of quadratic tetrahedra, smoothed by symmetric block Gauss–Seidel. All is collective.

Jacobi's sweep is weak on such cells. This one saves CG a third of its steps, at the same cost each.
Nodes that several ranks hold keep ℓ₁-Jacobi, first on the way down and last on the way up, so the
cycle stays symmetric and definite on any partition, and takes no further exchange.
"""

from typing import Any

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.simd import aligned_zeros, entry, inline, kernel, load, pick, store, zeros
from rbtofe.solvers.kernels.unstructured import UnstructuredOperator
from rbtofe.solvers.multigrid.finest import FinestLevel
from rbtofe.solvers.system import LinearSystem

# A `BlockMatrix`'s starts, columns and single values; and which nodes other ranks hold too.
type _Rows = tuple[Indices, Indices, Floats, Mask]


def create_finest_level(system: LinearSystem) -> FinestLevel:
    """The level with the best smoother for a system."""
    is_plain = system.elements.block == 3 and system.springs is None
    return GaussSeidelLevel(system) if system.quadratic and is_plain else FinestLevel(system)


class GaussSeidelLevel(FinestLevel):
    """A `FinestLevel` whose K is one matrix of 3×3 blocks."""

    def __init__(self, system: LinearSystem) -> None:
        super().__init__(system)
        assert isinstance(self.operator, UnstructuredOperator)
        self._matrix = matrix = self.operator._matrix
        self._free = ~system.fixed
        holders = aligned_zeros((1, self._count, 4), np.float32)
        holders[:] = 1
        self._shared.add(holders)
        self._is_shared = holders[0, :, 0] > 1
        rows = np.repeat(np.arange(self._count), np.diff(matrix.starts))
        diagonal = np.flatnonzero(rows == matrix.columns)
        self._diagonals = np.zeros(self._count, np.int64)
        self._diagonals[rows[diagonal]] = diagonal
        self._is_near_shared = self._is_shared.copy()
        self._is_near_shared[rows[self._is_shared[matrix.columns]]] = True

    def prepare(self) -> None:
        """See `FinestLevel`."""
        super().prepare()
        inner = ~self._is_shared
        free = self._free[inner]
        blocks = self._matrix.double[self._diagonals[inner]] + np.eye(3) * ~free[:, None]
        self._inverses = inverses = aligned_zeros((self._count, 3, 4), np.float32)
        inverses[:, :, :3] = np.eye(3) * self._inverse_diagonal[0, :, None, :3]
        inverses[inner, :, :3] = np.linalg.inv(blocks) * free[:, None]

    def cycle(self, forces: Floats) -> tuple[Floats, Floats]:
        """See `FinestLevel`. A forward and a backward sweep take the place of Jacobi's two."""
        x, residual = (self.vector(name, len(forces), np.float32) for name in ("u", "defect"))
        coarse, correction = np.empty((2, len(forces), self._coarse_count, 4), np.float32)
        rows = (self._matrix.starts, self._matrix.columns, self._matrix.single, self._is_shared)
        arguments = (self._inverses, self.owned, forces, x, residual)
        x.fill(0)
        _forward(rows, self._diagonals, self._is_near_shared, *arguments)
        self._zero_fixed(residual)
        self._transfer.restrict(residual, coarse)
        self._coarser.solve(coarse, correction)
        self._transfer.prolong(correction, x, add=True)
        self._zero_fixed(x)
        works = _backward(rows, *arguments)
        self._shared.add(x)
        return x, works


@inline
def _product(columns: Indices, values: Floats, start: int, stop: int, x: Floats, group: int) -> Any:
    """Σ K_ij x_j over a range of blocks, for one load."""
    first, second, third = zeros(x, 4), zeros(x, 4), zeros(x, 4)
    for block in range(start, stop):
        place = 4 * (group * x.shape[1] + entry(columns, block))
        first += load(values, 9 * block, 4) * entry(x, place)
        second += load(values, 9 * block + 3, 4) * entry(x, place + 1)
        third += load(values, 9 * block + 6, 4) * entry(x, place + 2)
    return first + second + third


@inline
def _relaxed(inverses: Floats, row: int, force: Any) -> Any:
    """A node's inverse block times a force."""
    moved = load(inverses, 12 * row, 4) * pick(force, "0000")
    moved += load(inverses, 12 * row + 4, 4) * pick(force, "1111")
    return moved + load(inverses, 12 * row + 8, 4) * pick(force, "2222")


@kernel
def _forward(
    rows: _Rows,
    diagonals: Indices,
    is_near_shared: Mask,
    inverses: Floats,
    owned: int,
    forces: Floats,
    x: Floats,
    residual: Floats,
) -> None:
    """Sweep from x = 0, and set the partial residual f − K x.

    Away from shared nodes, the sweep needs the blocks left of the diagonal alone, and the residual
    those right of it.
    """
    starts, columns, values, is_shared = rows
    groups, count, _ = x.shape
    for shared_turn in (True, False):
        for row in range(count):
            if is_shared[row] == shared_turn:
                stop = starts[row + 1] if is_near_shared[row] else diagonals[row]
                start = stop if shared_turn else starts[row]
                for group in range(groups):
                    place = 4 * (group * count + row)
                    force = zeros(x, 4) + load(forces, place, 4)
                    force -= _product(columns, values, start, stop, x, group)
                    store(x, place, _relaxed(inverses, row, force))
    for row in range(count):
        start = starts[row] if is_near_shared[row] else diagonals[row] + 1
        for group in range(groups):
            place = 4 * (group * count + row)
            force = zeros(x, 4) - _product(columns, values, start, starts[row + 1], x, group)
            if is_near_shared[row] and row < owned:
                force += load(forces, place, 4)
            store(residual, place, force)


@kernel
def _backward(
    rows: _Rows, inverses: Floats, owned: int, forces: Floats, x: Floats, changes: Floats
) -> Floats:
    """Sweep back, which turns the summed x into the partial u, and return f · u."""
    starts, columns, values, is_shared = rows
    groups, count, _ = x.shape
    for shared_turn in (False, True):
        for row in range(count - 1, -1, -1):
            if is_shared[row] == shared_turn:
                for group in range(groups):
                    place = 4 * (group * count + row)
                    force = zeros(x, 4) + load(forces, place, 4) * (row < owned)
                    force -= _product(columns, values, starts[row], starts[row + 1], x, group)
                    moved = _relaxed(inverses, row, force) + load(x, place, 4) * (row < owned)
                    store(changes if shared_turn else x, place, moved)
    works = np.empty((groups, 4))
    for group in range(groups):
        work = zeros(works, 4)
        for row in range(count):
            place = 4 * (group * count + row)
            if is_shared[row]:
                store(x, place, load(changes, place, 4))
            work += load(forces, place, 4) * load(x, place, 4)
        store(works, 4 * group, work)
    return works
