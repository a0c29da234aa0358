"""The step of the multigrid from quadratic tetrahedra to linear ones. All of it is collective."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import Comm
from rbtofe.common.post import number_shared
from rbtofe.solvers.background import Grid, first_spacing, lay_grids
from rbtofe.solvers.blocks import BlockMatrix
from rbtofe.solvers.multigrid import Level, Smoothed
from rbtofe.solvers.sharing import SharedNodes
from rbtofe.solvers.system import System

_ENDS = np.array([[0, 0], [1, 1], [2, 2], [3, 3], [2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]])
# Up to here a factorization is cheaper than the steps that grids lose on thin members.
_MOST_FACTORED_NODES = 100_000


def corner_level(system: System) -> Grid:
    """The corners of the cells as the next `Grid`, whose `places` are their coordinates."""
    cells, count = system.elements.cell_nodes, len(system.coordinates)
    corners, ends = np.unique(cells[:, :4]), np.zeros((count, 2), np.int32)
    ends[cells] = np.searchsorted(corners, cells[:, _ENDS])
    entries = (np.full(ends.size, 0.5), (np.repeat(np.arange(count), 2), ends.ravel()))
    keys = system.node_map.local_to_global(corners.astype(np.int32))
    interpolation = sparse.csr_array(entries, (count, len(corners)))
    return Grid(interpolation, keys, np.empty(0, int), system.coordinates[corners])


def solve_corners(system: System, corners: Grid, matrix: BlockMatrix) -> Level:
    """The solver for the linear elements: direct, or on to the background grids."""
    comm, points = system.comm, corners.places
    shared = SharedNodes(comm, corners.keys)
    if shared.count <= _MOST_FACTORED_NODES and PETSc.Sys.hasExternalPackage("mumps"):
        shared.destroy()
        return Factored(comm, corners.keys, matrix)
    spacing = first_spacing(comm, system.coordinates, system.elements.cell_nodes[:, :4])
    grids = lay_grids(comm, points, np.ones(len(points), bool), spacing)
    return Smoothed(comm, shared, matrix, grids, system.node_map.size_global)


class Factored:
    """A `Level` that MUMPS solves, for the sum of the ranks' parts of a matrix."""

    def __init__(self, comm: Comm, keys: Indices, matrix: BlockMatrix) -> None:
        self._comm, self._matrix, self._shared = comm, matrix, SharedNodes(comm, keys)
        numbers, self._owned = number_shared(comm, keys)
        rows = np.repeat(numbers, np.diff(matrix.starts))[:, None, None]
        columns = numbers[matrix.columns][:, None, None]
        pairs = np.broadcast_arrays(3 * rows + np.arange(3), 3 * columns + np.arange(3)[:, None])
        self._summed = PETSc.Mat().create(comm)
        self._summed.setSizes(((3 * int(self._owned.sum()), None),) * 2, 3)
        self._summed.setType("aij")
        self._summed.setPreallocationCOO(*(each.ravel().astype(PETSc.IntType) for each in pairs))
        self._factors = PETSc.PC().create(comm)
        self._factors.setOperators(self._summed)
        self._factors.setType("cholesky")
        self._factors.setFactorSolverType("mumps")

    def update(self) -> None:
        """See `Level`."""
        self._summed.setValuesCOO(self._matrix.exact.ravel())
        # Held corners reach only the free middles beside them, and can depend on each other.
        diagonal = self._summed.getDiagonal()
        diagonal.array[:] = diagonal.array * (1 + 1e-10) + (diagonal.array == 0)
        self._summed.setDiagonal(diagonal)
        diagonal.destroy()
        self._summed.setOption(PETSc.Mat.Option.SPD, True)
        self._factors.setUp()
        if self._comm.allreduce(bool(self._factors.getFailedReason())):
            raise SolverError("its linear elements' matrix is singular")

    def solve(self, forces: Floats, moves: Floats) -> None:
        """See `Level`."""
        whole, size = forces.copy(), (self._summed.getSizes()[0], (None, len(forces)))
        self._shared.add(whole)
        given, found = (PETSc.Mat().createDense(size, comm=self._comm) for _ in range(2))
        given.getDenseArray()[:] = whole[:, self._owned, :3].reshape(len(forces), -1).T
        given.assemble()
        found.assemble()
        self._factors.matApply(given, found)
        moves[:] = 0
        moves[:, self._owned, :3] = found.getDenseArray().T.reshape(len(forces), -1, 3)
        self._shared.add(moves)
        given.destroy()
        found.destroy()

    def destroy(self) -> None:
        """See `Level`."""
        for item in (self._factors, self._summed, self._shared):
            item.destroy()
