"""The direct solve on the coarsest grid. All of it is collective.

The matrix is replicated, numbered as a band, and eliminated from both ends at once. A separator, as
wide as the band, splits it into two halves that do not touch. Even ranks factorize the first half
and odd ranks the last. All then solve with the separator's Schur complement

    S = A_ss − A_s1 A_11⁻¹ A_1s − A_s2 A_22⁻¹ A_2s.

A single rank, or a short band, has no separator. LAPACK's banded Cholesky factorizes in double
precision, and `BandFactor` substitutes in single precision.
"""

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from rbtofe.common.arrays import Floats, Indices, distinct
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import Comm
from rbtofe.solvers.kernels.bands import BandFactor
from rbtofe.solvers.kernels.blocks import BlockMatrix
from rbtofe.solvers.kernels.lanes import Lanes
from rbtofe.solvers.kernels.transfer import CoarseGrid

# Relative. Grid nodes that barely touch the mesh can depend on each other, or reach only fixed
# unknowns. This shift makes the matrix definite all the same.
_DIAGONAL_SHIFT = 1e-11


class BandedSolver:
    """A `MultigridLevel` that factorizes the sum of the ranks' parts of a grid's operator.

    Attributes:
        entries: The number of entries in the band of the entire matrix.
        operations: About the number of operations in its factorization.
    """

    def __init__(self, comm: Comm, grid: CoarseGrid, matrix: BlockMatrix) -> None:
        self._comm = comm
        self._matrix = matrix
        self._lanes = Lanes(block := matrix.block)
        keys = distinct(np.concatenate(comm.allgather(grid.keys)))
        local = np.searchsorted(keys, grid.keys)
        count = len(keys)
        rows = np.repeat(local, np.diff(matrix.starts))
        columns = local[matrix.columns]
        pairs = rows * count + columns
        self._lower = np.flatnonzero(rows >= columns)
        links = distinct(np.concatenate(comm.allgather(pairs[self._lower])))
        self._links = np.searchsorted(links, pairs[self._lower])
        places = np.array(np.unravel_index(keys, grid.shape))
        ends = np.divmod(links, count)
        numbers, width = _narrowest_order(places, *ends)
        self._count = count
        self._nodes = numbers[local]
        self.entries = block * count * block * (width + 1)
        self.operations = self.entries * block * (width + 1)

        # This rank's half, in the order of elimination, ends with the separator.
        separator = width if comm.size > 1 and count > 3 * width else 0
        middle = (count - separator) // 2
        half = slice(None)
        self._direction = -1 if separator and comm.rank % 2 else 1
        if separator:
            half = (
                slice(middle + separator) if self._direction == 1 else slice(None, middle - 1, -1)
            )
        self._half = half
        size = len(range(count)[half])
        self._interior = block * (size - separator)
        self._band_shape = (block * size, block * (width + 1))
        separator_nodes = np.arange(separator)[:: self._direction, None]
        self._separator = (block * separator_nodes + np.arange(block)).ravel()

        first, second = (
            numbers[end] if self._direction == 1 else ~numbers[end] % count for end in ends
        )
        self._in_half = np.maximum(first, second) < size
        row = block * first[self._in_half, None, None] + np.arange(block)
        column = block * second[self._in_half, None, None] + np.arange(block)[:, None]
        self._band_entries = np.minimum(row, column) * self._band_shape[1] + np.abs(row - column)
        self._factor = BandFactor(*self._band_shape)
        self._separator_factor = np.empty(0, np.float32)

    def update(self) -> None:
        """Factorize for new values of the matrix."""
        blocks = np.zeros((len(self._in_half), *self._matrix.double.shape[1:]))
        band = np.zeros(self._band_shape)
        blocks[self._links] = self._matrix.double[self._lower]
        self._comm.Allreduce(MPI.IN_PLACE, blocks)
        band.ravel()[self._band_entries] = blocks[self._in_half]
        band[:, 0] = band[:, 0] * (1 + _DIAGONAL_SHIFT) + (band[:, 0] == 0)
        block = _band_to_dense(band[self._interior :])
        factor, failed = linalg.lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if len(self._separator):
            tail = factor.T[self._interior :]
            block_factor = _band_to_dense(tail)
            # Each half has taken its part from the separator's own stiffness, which counts once.
            part = block_factor @ block_factor.T - (block + np.tril(block, -1).T) / 2
            schur = self._sum_halves(part[self._separator][:, self._separator])
            separator_factor, singular = linalg.lapack.dpotrf(schur, lower=True)
            self._separator_factor = separator_factor.astype(np.float32)
            failed = failed or singular
            # With the identity there, a substitution leaves the separator's condensed forces.
            tail[:] = np.arange(self._band_shape[1]) == 0
        if self._comm.allreduce(failed):
            raise SolverError("its coarsest matrix is singular")
        self._factor.set(factor.T)

    def solve(self, forces: Floats, displacements: Floats) -> None:
        """See `MultigridLevel`."""
        values = np.zeros((len(forces), self._count, 4), np.float32)
        values[:, self._nodes] = forces
        self._comm.Allreduce(MPI.IN_PLACE, values)
        half = values[:, self._half].copy()
        rows = np.empty((len(half) * self._lanes.loads, self._band_shape[0]))
        self._lanes.collect(half, rows)
        rows[:, self._interior :] /= 2
        padded = self._factor.padded(rows)
        tail = padded[:, self._interior : rows.shape[1]].T
        self._factor.forward(padded)
        if len(self._separator):
            condensed = self._sum_halves(tail[self._separator])
            solved = linalg.lapack.spotrs(self._separator_factor, condensed, lower=True)[0]
            tail[:] = solved[self._separator]
        self._factor.backward(padded)
        tail /= 2
        rows[:] = padded[:, : rows.shape[1]]
        self._lanes.spread(rows, half)
        if len(self._separator):
            values[:] = 0
            values[:, self._half] = half
            half = self._sum_halves(values)
        np.take(half, self._nodes, axis=1, out=displacements)

    def _sum_halves(self, part: Floats) -> Floats:
        """The sum of the two halves' contributions, taken from ranks 0 and 1; replicated."""
        both = np.ascontiguousarray(part * (self._comm.rank < 2))
        self._comm.Allreduce(MPI.IN_PLACE, both)
        return both

    def destroy(self) -> None:
        """There is nothing to free."""


def _band_to_dense(band: Floats) -> Floats:
    """The last columns of a band, no more than it is wide, as a dense lower triangle."""
    size = len(band)
    rows = np.zeros((size, size + 1))
    rows[:, :size] = band[:, :size]
    return np.triu(rows.ravel()[: size * size].reshape(size, size)).T


def _narrowest_order(places: Indices, rows: Indices, columns: Indices) -> tuple[Indices, int]:
    """New numbers for the grid nodes, and the bandwidth in nodes that they give.

    The order is layer by layer along the longest axis, or reverse Cuthill–McKee if that is
    narrower. `rows` and `columns` list the pairs of coupled nodes.
    """
    links = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (places.shape[1],) * 2)
    layers = np.lexsort(places[np.argsort(np.ptp(places, axis=1))])
    orders = [np.argsort(order) for order in (layers, sparse.csgraph.reverse_cuthill_mckee(links))]
    widths = [int(np.abs(order[rows] - order[columns]).max(initial=0)) for order in orders]
    return orders[int(np.argmin(widths))], min(widths)
