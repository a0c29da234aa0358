"""The direct solve at the bottom of the multigrid, repeated on every rank. All is collective."""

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
        entries: The size of the factor.
        operations: Those of one factorization.
    """

    def __init__(self, comm: Comm, grid: Grid, matrix: BlockMatrix) -> None:
        self._comm, self._matrix = comm, matrix
        keys = np.unique(np.concatenate(comm.allgather(grid.keys)))
        own = np.searchsorted(keys, grid.keys)
        rows, columns = np.repeat(own, np.diff(matrix.starts)), own[matrix.columns]
        pairs = rows * len(keys) + columns
        self._lower = np.flatnonzero(rows >= columns)
        links = np.unique(np.concatenate(comm.allgather(pairs[self._lower])))
        self._links = np.searchsorted(links, pairs[self._lower])
        places, ends = np.array(np.unravel_index(keys, grid.shape)), np.divmod(links, len(keys))
        numbers, width = _narrowest_order(places, *ends)
        self._nodes, self._shape = numbers[own], (3 * len(keys), 3 * width + 3)
        self.entries = self._shape[0] * self._shape[1]
        self.operations = self.entries * self._shape[1]

        row = 3 * numbers[ends[0], None, None] + np.arange(3)
        column = 3 * numbers[ends[1], None, None] + np.arange(3)[:, None]
        self._targets = np.minimum(row, column) * self._shape[1] + np.abs(row - column)
        self._factor = np.empty(0, np.float32)

    def update(self) -> None:
        """Factorize for new values of the matrix."""
        blocks, band = np.zeros(self._targets.shape), np.zeros(self._shape)
        blocks[self._links] = self._matrix.exact[self._lower]
        self._comm.Allreduce(MPI.IN_PLACE, blocks)
        band.ravel()[self._targets] = blocks
        # Grid nodes that barely touch the mesh can depend on each other, or reach only fixed
        # unknowns. A small shift makes the matrix definite all the same.
        band[:, 0] = band[:, 0] * (1 + 1e-11) + (band[:, 0] == 0)
        factor, failed = linalg.lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if self._comm.allreduce(failed):
            raise SolverError("its coarsest matrix is singular")
        self._factor = factor.astype(np.float32)

    def solve(self, forces: Floats, moves: Floats) -> None:
        """Set `moves` to the whole solution for this rank's part of the forces."""
        whole = np.zeros((len(forces), self._shape[0] // 3, 3), np.float32)
        whole[:, self._nodes] = forces[:, :, :3]
        self._comm.Allreduce(MPI.IN_PLACE, whole)
        columns = whole.reshape(len(forces), -1).T
        solved, _ = linalg.lapack.spbtrs(self._factor, columns, lower=True, overwrite_b=True)
        moves[:, :, :3] = solved.T.reshape(whole.shape)[:, self._nodes]

    def destroy(self) -> None:
        """There is nothing to free."""


def _narrowest_order(places: Indices, rows: Indices, columns: Indices) -> tuple[Indices, int]:
    """New numbers for linked grid nodes, and the band's width: by layers, or by Cuthill–McKee."""
    links = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (places.shape[1],) * 2)
    layers = np.lexsort(places[np.argsort(np.ptp(places, axis=1))])
    orders = [np.argsort(order) for order in (layers, sparse.csgraph.reverse_cuthill_mckee(links))]
    widths = [int(np.abs(order[rows] - order[columns]).max(initial=0)) for order in orders]
    return orders[int(np.argmin(widths))], min(widths)
