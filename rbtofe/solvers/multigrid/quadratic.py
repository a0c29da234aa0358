"""Coarsening from quadratic tetrahedra to linear ones (p-multigrid). All of it is collective."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import SolverError
from rbtofe.common.exchange import number_shared
from rbtofe.common.parallel import Comm
from rbtofe.solvers.kernels.blocks import BlockMatrix
from rbtofe.solvers.kernels.transfer import CoarseGrid
from rbtofe.solvers.multigrid.cycle import MeshSize, SmoothedLevel
from rbtofe.solvers.multigrid.grids import background_grids, first_spacing
from rbtofe.solvers.multigrid.level import MultigridLevel
from rbtofe.solvers.multigrid.shared_nodes import SharedNodes
from rbtofe.solvers.system import LinearSystem

# For each node of a quadratic tetrahedron, in DOLFINx's order, the corners that it lies between.
_EDGE_ENDS = np.array(
    [[0, 0], [1, 1], [2, 2], [3, 3], [2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]]
)
# Up to here a factorization is cheaper than the iterations that grids lose on thin members.
_MAX_FACTORED_NODES = 100_000
# Relative. Fixed corners reach only the free mid-side nodes beside them, and can depend on each
# other. This shift makes the matrix definite all the same.
_DIAGONAL_SHIFT = 1e-10


def corner_grid(system: LinearSystem) -> CoarseGrid:
    """The corners of the cells as a `CoarseGrid`, whose `places` are their own coordinates.

    P keeps the value at a corner, and gives a mid-side node the mean of the two ends of its edge.
    """
    cells = system.elements.cell_nodes
    count = len(system.coordinates)
    corners = np.unique(cells[:, :4])
    ends = np.zeros((count, 2), np.int32)
    ends[cells] = np.searchsorted(corners, cells[:, _EDGE_ENDS])
    entries = (np.full(ends.size, 0.5), (np.repeat(np.arange(count), 2), ends.ravel()))
    keys = system.node_map.local_to_global(corners.astype(np.int32))
    interpolation = sparse.csr_array(entries, (count, len(corners)))
    return CoarseGrid(
        interpolation, keys, np.empty(0, int), system.coordinates[corners], np.empty(0)
    )


def create_corner_level(
    system: LinearSystem, corners: CoarseGrid, matrix: BlockMatrix
) -> MultigridLevel:
    """The level of the linear elements: a direct solve, or a cycle on to the background grids."""
    comm, points = system.comm, corners.places
    shared = SharedNodes(comm, corners.keys)
    if shared.count <= _MAX_FACTORED_NODES and PETSc.Sys.hasExternalPackage("mumps"):
        shared.destroy()
        return FactoredLevel(comm, corners.keys, matrix)
    spacing = first_spacing(comm, system.coordinates, system.elements.cell_nodes[:, :4])
    grid = next(background_grids(comm, points, np.ones(len(points), bool), spacing))
    mesh = MeshSize(system.node_map.size_global, comm.size)
    return SmoothedLevel(mesh, comm, corners.keys, shared, matrix, grid)


class FactoredLevel:
    """A `MultigridLevel` that MUMPS solves, for the sum of the ranks' parts of a matrix.

    Args:
        comm: The mesh's communicator.
        keys: The global number of each local node of the level.
        matrix: This rank's part of its operator.
    """

    def __init__(self, comm: Comm, keys: Indices, matrix: BlockMatrix) -> None:
        self._comm = comm
        self._matrix = matrix
        self._shared = SharedNodes(comm, keys)
        numbers, self._owned = number_shared(comm, keys)
        rows = np.repeat(numbers, np.diff(matrix.starts))[:, None, None]
        columns = numbers[matrix.columns][:, None, None]
        pairs = np.broadcast_arrays(3 * rows + np.arange(3), 3 * columns + np.arange(3)[:, None])
        self._global_matrix = PETSc.Mat().create(comm)
        self._global_matrix.setSizes(((3 * int(self._owned.sum()), None),) * 2, 3)
        self._global_matrix.setType("aij")
        self._global_matrix.setPreallocationCOO(
            *(indices.ravel().astype(PETSc.IntType) for indices in pairs)
        )
        self._factors = PETSc.PC().create(comm)
        self._factors.setOperators(self._global_matrix)
        self._factors.setType("cholesky")
        self._factors.setFactorSolverType("mumps")

    def update(self) -> None:
        """See `MultigridLevel`."""
        self._global_matrix.setValuesCOO(self._matrix.double.ravel())
        diagonal = self._global_matrix.getDiagonal()
        diagonal.array[:] = diagonal.array * (1 + _DIAGONAL_SHIFT) + (diagonal.array == 0)
        self._global_matrix.setDiagonal(diagonal)
        diagonal.destroy()
        self._global_matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._factors.setUp()
        if self._comm.allreduce(bool(self._factors.getFailedReason())):
            raise SolverError("its linear elements' matrix is singular")

    def solve(self, forces: Floats, displacements: Floats) -> None:
        """See `MultigridLevel`."""
        summed = forces.copy()
        size = (self._global_matrix.getSizes()[0], (None, len(forces)))
        self._shared.add(summed)
        right_sides, solutions = (PETSc.Mat().createDense(size, comm=self._comm) for _ in range(2))
        right_sides.getDenseArray()[:] = summed[:, self._owned, :3].reshape(len(forces), -1).T
        right_sides.assemble()
        solutions.assemble()
        self._factors.matApply(right_sides, solutions)
        displacements[:] = 0
        displacements[:, self._owned, :3] = solutions.getDenseArray().T.reshape(len(forces), -1, 3)
        self._shared.add(displacements)
        right_sides.destroy()
        solutions.destroy()

    def destroy(self) -> None:
        """See `MultigridLevel`."""
        for item in (self._factors, self._global_matrix, self._shared):
            item.destroy()
