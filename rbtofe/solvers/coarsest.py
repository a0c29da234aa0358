"""The direct solve at the bottom of the multigrid. All of it is collective.

The band is eliminated from both ends at once: even ranks take its first half, odd ranks its last,
and all solve for the seam between. One rank takes it whole, and has no seam.
"""

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import Comm
from rbtofe.solvers.background import Grid
from rbtofe.solvers.blocks import BlockMatrix

MOST_NODES = 20_000


class BandedSolver:
    """Cholesky's method on the sum of the ranks' parts of a grid's operator.

    Attributes:
        entries: The size of the whole factor.
        operations: Those of one whole factorization.
    """

    def __init__(self, comm: Comm, grid: Grid, matrix: BlockMatrix) -> None:
        self._comm, self._matrix = comm, matrix
        keys = np.unique(np.concatenate(comm.allgather(grid.keys)))
        own, count = np.searchsorted(keys, grid.keys), len(keys)
        rows, columns = np.repeat(own, np.diff(matrix.starts)), own[matrix.columns]
        pairs = rows * count + columns
        self._lower = np.flatnonzero(rows >= columns)
        links = np.unique(np.concatenate(comm.allgather(pairs[self._lower])))
        self._links = np.searchsorted(links, pairs[self._lower])
        places, ends = np.array(np.unravel_index(keys, grid.shape)), np.divmod(links, count)
        numbers, width = _narrowest_order(places, *ends)
        self._count, self._nodes = count, numbers[own]
        self.entries = 3 * count * (3 * width + 3)
        self.operations = self.entries * (3 * width + 3)

        # This rank's half, in the order of elimination, ends with the seam.
        seam = width if comm.size > 1 and count > 3 * width else 0
        middle, half = (count - seam) // 2, slice(None)
        self._turn = -1 if seam and comm.rank % 2 else 1
        if seam:
            half = slice(middle + seam) if self._turn == 1 else slice(None, middle - 1, -1)
        self._half, size = half, len(range(count)[half])
        self._inner, self._shape = size - seam, (3 * size, 3 * width + 3)
        self._seam = (3 * np.arange(seam)[:: self._turn, None] + np.arange(3)).ravel()

        first, second = (numbers[end] if self._turn == 1 else ~numbers[end] % count for end in ends)
        self._kept = np.maximum(first, second) < size
        row = 3 * first[self._kept, None, None] + np.arange(3)
        column = 3 * second[self._kept, None, None] + np.arange(3)[:, None]
        self._targets = np.minimum(row, column) * self._shape[1] + np.abs(row - column)
        self._factor = self._seam_factor = np.empty(0, np.float32)

    def update(self) -> None:
        """Factorize for new values of the matrix."""
        blocks, band = np.zeros((len(self._kept), 3, 3)), np.zeros(self._shape)
        blocks[self._links] = self._matrix.exact[self._lower]
        self._comm.Allreduce(MPI.IN_PLACE, blocks)
        band.ravel()[self._targets] = blocks[self._kept]
        # Grid nodes that barely touch the mesh can depend on each other, or reach only fixed
        # unknowns. A small shift makes the matrix definite all the same.
        band[:, 0] = band[:, 0] * (1 + 1e-11) + (band[:, 0] == 0)
        before = _dense(band[3 * self._inner :])
        factor, failed = linalg.lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if len(self._seam):
            tail = factor.T[3 * self._inner :]
            after = _dense(tail)
            # Each half has taken its part from the seam's own stiffness, which counts once.
            part = after @ after.T - (before + np.tril(before, -1).T) / 2
            whole = self._join(part[self._seam][:, self._seam])
            seam_factor, singular = linalg.lapack.dpotrf(whole, lower=True)
            self._seam_factor, failed = seam_factor.astype(np.float32), failed or singular
            tail[:] = np.arange(self._shape[1]) == 0
        if self._comm.allreduce(failed):
            raise SolverError("its coarsest matrix is singular")
        self._factor = factor.astype(np.float32)

    def solve(self, forces: Floats, moves: Floats) -> None:
        """Set `moves` to the whole solution for this rank's part of the forces."""
        whole = np.zeros((len(forces), self._count, 3), np.float32)
        whole[:, self._nodes] = forces[:, :, :3]
        self._comm.Allreduce(MPI.IN_PLACE, whole)
        whole[:, self._half][:, self._inner :] /= 2
        columns = self._substitute(whole[:, self._half].reshape(len(forces), -1).T, "N")
        if len(self._seam):
            tail = columns[3 * self._inner :]
            pull = self._join(tail[self._seam])
            tail[:] = linalg.lapack.spotrs(self._seam_factor, pull, lower=True)[0][self._seam]
        whole[:] = 0
        whole[:, self._half] = self._substitute(columns, "T").T.reshape(len(forces), -1, 3)
        if len(self._seam):
            whole[:, self._half][:, self._inner :] /= 2
            whole = self._join(whole)
        moves[:, :, :3] = whole[:, self._nodes]

    def _substitute(self, columns: Floats, transposed: str) -> Floats:
        return linalg.lapack.stbtrs(self._factor, columns, uplo="L", trans=transposed)[0]

    def _join(self, part: Floats) -> Floats:
        """The sum of the two halves' parts."""
        both = np.ascontiguousarray(part * (self._comm.rank < 2))
        self._comm.Allreduce(MPI.IN_PLACE, both)
        return both

    def destroy(self) -> None:
        """There is nothing to free."""


def _dense(band: Floats) -> Floats:
    """The lower triangle that the last columns of a band make, where it is wider than they."""
    size = len(band)
    rows = np.zeros((size, size + 1))
    rows[:, :size] = band[:, :size]
    return np.triu(rows.ravel()[: size * size].reshape(size, size)).T


def _narrowest_order(places: Indices, rows: Indices, columns: Indices) -> tuple[Indices, int]:
    """New numbers for linked grid nodes, and the band's width: by layers, or by Cuthill–McKee."""
    links = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (places.shape[1],) * 2)
    layers = np.lexsort(places[np.argsort(np.ptp(places, axis=1))])
    orders = [np.argsort(order) for order in (layers, sparse.csgraph.reverse_cuthill_mckee(links))]
    widths = [int(np.abs(order[rows] - order[columns]).max(initial=0)) for order in orders]
    return orders[int(np.argmin(widths))], min(widths)
