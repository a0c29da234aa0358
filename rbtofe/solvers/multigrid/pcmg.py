"""The background grids under PETSc's PCMG, for scalar fields and for users who set its options."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rbtofe.common.exchange import number_shared
from rbtofe.common.parallel import Comm
from rbtofe.solvers.multigrid.grids import background_grids, first_spacing
from rbtofe.solvers.system import LinearSystem


@dataclass(frozen=True)
class PetscMultigridSettings:
    """The cycle under PCMG. The counts are empirical: they trade its cost against CG's iterations.

    Attributes:
        coarsest_unknowns: The first grid this small is the last. Every rank factorizes it.
        max_iterations: After so many CG iterations the solve has failed, and a safer solver takes
            over.
        mesh_sweeps: The Chebyshev sweeps on the mesh, where they cost most.
        first_grid_sweeps: The sweeps on the first grid.
        coarse_sweeps: The sweeps on the smaller grids, where they are cheap, and which fit thin
            members worst.
        smoothed_from: The lower end of the eigenvalues that the smoother damps. The next grid
            corrects the error below it.
        diagonal_shift: Relative. Grid nodes that barely touch the mesh can depend on each other, or
            reach only fixed unknowns. This shift makes the coarsest matrix definite.
        zero_pivot: The pivot that counts as zero. Void has tiny pivots that are valid.
    """

    coarsest_unknowns: int = 3000
    max_iterations: int = 500
    mesh_sweeps: int = 1
    first_grid_sweeps: int = 4
    coarse_sweeps: int = 10
    smoothed_from: float = 0.05
    diagonal_shift: float = 1e-9
    zero_pivot: float = 1e-200


SETTINGS = PetscMultigridSettings()

# Scaled by its absolute row sums, a matrix has no eigenvalue over 1. PETSc's own estimate sees
# only the void of a sharp design, falls short, and makes the preconditioner indefinite.
SMOOTHER: dict[str, object] = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_chebyshev_eigenvalues": f"{SETTINGS.smoothed_from},1",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}


class PetscMultigrid:
    """Sets up `pc` as a V-cycle, and keeps its coarse operators current. Collective.

    Attributes:
        options: The PETSc options that complete the set-up.
    """

    def __init__(self, pc: PETSc.PC, system: LinearSystem) -> None:
        interpolations = _create_interpolations(system)
        self._pc = pc
        self._interpolations = interpolations
        self._operators: list[PETSc.Mat | None] = [None] * len(interpolations)
        finest = len(interpolations)
        pc.setType("mg")
        pc.setMGLevels(finest + 1)
        for depth, interpolation in enumerate(interpolations):
            pc.setMGInterpolation(finest - depth, interpolation)
        self.options: dict[str, object] = {
            **SMOOTHER,
            "ksp_max_it": SETTINGS.max_iterations,
            "mg_levels_ksp_max_it": SETTINGS.coarse_sweeps,
            f"mg_levels_{finest - 1}_ksp_max_it": SETTINGS.first_grid_sweeps,
            f"mg_levels_{finest}_ksp_max_it": SETTINGS.mesh_sweeps,
            "mg_coarse_ksp_type": "preonly",
            "mg_coarse_pc_type": "redundant",
            "mg_coarse_redundant_pc_type": "cholesky",
            "mg_coarse_redundant_pc_factor_mat_ordering_type": "nd",
            "mg_coarse_redundant_pc_factor_zeropivot": SETTINGS.zero_pivot,
        }

    def update(self, matrix: PETSc.Mat) -> None:
        """Form PᵀAP on every grid for new values of the fine matrix."""
        finest = len(self._interpolations)
        for depth, interpolation in enumerate(self._interpolations):
            matrix = self._operators[depth] = matrix.ptap(interpolation, self._operators[depth])
            self._pc.getMGSmoother(finest - depth - 1).setOperators(matrix)
        diagonal = matrix.getDiagonal()
        values = diagonal.array
        values[:] = values * (1 + SETTINGS.diagonal_shift) + (values == 0)
        matrix.setDiagonal(diagonal)
        diagonal.destroy()

    def destroy(self) -> None:
        """Free the PETSc matrices."""
        for matrix in (*self._operators, *self._interpolations):
            if matrix is not None:
                matrix.destroy()


def _create_interpolations(system: LinearSystem) -> list[PETSc.Mat]:
    """Each level's P, finest first. The mesh's fixed unknowns have rows of zeros."""
    comm = system.comm
    fixed = system.fixed
    block = system.elements.block
    spacing = first_spacing(comm, system.coordinates, system.elements.cell_nodes)
    rows = np.arange(system.node_map.size_local)
    free = ~fixed[rows].ravel()
    interpolations = []
    for grid in background_grids(comm, system.coordinates, ~fixed.all(axis=1), spacing):
        numbers, owned = number_shared(comm, grid.keys)
        count = comm.allreduce(int(owned.sum()))
        local = grid.interpolation[rows]
        entries = (local.data, numbers[local.indices], local.indptr)
        scalar = sparse.csr_array(entries, shape=(len(rows), count))
        matrix = sparse.kron(scalar, sparse.eye_array(block), format="csr")
        matrix.data *= np.repeat(free, np.diff(matrix.indptr))
        rows = np.flatnonzero(owned)
        free = np.ones(len(rows) * block, dtype=bool)
        interpolations.append(_to_petsc(comm, matrix, len(free), block))
        if count * block <= SETTINGS.coarsest_unknowns:
            break
    return interpolations


def _to_petsc(comm: Comm, rows: sparse.csr_array, owned_columns: int, block: int = 1) -> PETSc.Mat:
    """A distributed matrix from each rank's own rows, with global column numbers. Collective."""
    rows.sort_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    size = ((rows.shape[0], None), (owned_columns, None))
    return PETSc.Mat().createAIJ(size, bsize=block, csr=csr, comm=comm)
