"""The background grids under PETSc's PCMG, for 2D and for users who set its options."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rbtofe.common.post import number_shared
from rbtofe.solvers.assembly import to_petsc
from rbtofe.solvers.background import first_spacing, lay_grids
from rbtofe.solvers.system import System

_COARSEST_UNKNOWNS = 3000

# Scaled by its absolute row sums, a matrix has no eigenvalue over 1. PETSc's own estimate sees
# only the void of a sharp design, falls short, and makes the preconditioner indefinite.
SMOOTHER: dict[str, object] = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_chebyshev_eigenvalues": "0.05,1",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}


class PetscMultigrid:
    """Sets up `pc` as a V-cycle, and keeps its coarse operators current. Collective.

    Attributes:
        options: The PETSc options that complete the set-up.
    """

    def __init__(self, pc: PETSc.PC, system: System) -> None:
        interpolations = _create_interpolations(system)
        self._pc, self._interpolations = pc, interpolations
        self._operators: list[PETSc.Mat | None] = [None] * len(interpolations)
        finest = len(interpolations)
        pc.setType("mg")
        pc.setMGLevels(finest + 1)
        for depth, interpolation in enumerate(interpolations):
            pc.setMGInterpolation(finest - depth, interpolation)
        self.options: dict[str, object] = {
            **SMOOTHER,
            "ksp_max_it": 500,
            # Sweeps are cheap on the small grids, which thin members fit worst.
            "mg_levels_ksp_max_it": 10,
            f"mg_levels_{finest - 1}_ksp_max_it": 4,
            f"mg_levels_{finest}_ksp_max_it": 1,
            "mg_coarse_ksp_type": "preonly",
            "mg_coarse_pc_type": "redundant",
            "mg_coarse_redundant_pc_type": "cholesky",
            "mg_coarse_redundant_pc_factor_mat_ordering_type": "nd",
            "mg_coarse_redundant_pc_factor_zeropivot": 1e-200,  # void has tiny, valid pivots
        }

    def update(self, matrix: PETSc.Mat) -> None:
        """Form PᵀAP on every grid for new values of the fine matrix."""
        finest = len(self._interpolations)
        for depth, interpolation in enumerate(self._interpolations):
            matrix = self._operators[depth] = matrix.ptap(interpolation, self._operators[depth])
            self._pc.getMGSmoother(finest - depth - 1).setOperators(matrix)
        # Grid nodes that barely touch the mesh can depend on each other, or reach only fixed
        # unknowns. A small shift makes the coarsest matrix definite all the same.
        diagonal = matrix.getDiagonal()
        values = diagonal.array
        values[:] = values * (1 + 1e-9) + (values == 0)
        matrix.setDiagonal(diagonal)
        diagonal.destroy()

    def destroy(self) -> None:
        """Free the PETSc matrices."""
        for matrix in (*self._operators, *self._interpolations):
            if matrix is not None:
                matrix.destroy()


def _create_interpolations(system: System) -> list[PETSc.Mat]:
    """To the mesh from the first grid, with zero rows for fixed unknowns; then from the next."""
    comm, fixed, block = system.comm, system.fixed, system.elements.block
    spacing = first_spacing(comm, system.coordinates, system.elements.cell_nodes)
    rows = np.arange(system.node_map.size_local)
    free, interpolations = ~fixed[rows].ravel(), []
    for grid in lay_grids(comm, system.coordinates, ~fixed.all(axis=1), spacing):
        numbers, owned = number_shared(comm, grid.keys)
        count, local = comm.allreduce(int(owned.sum())), grid.interpolation[rows]
        entries = (local.data, numbers[local.indices], local.indptr)
        scalar = sparse.csr_array(entries, shape=(len(rows), count))
        matrix = sparse.kron(scalar, sparse.eye_array(block), format="csr")
        matrix.data *= np.repeat(free, np.diff(matrix.indptr))
        rows = np.flatnonzero(owned)
        free = np.ones(len(rows) * block, dtype=bool)
        interpolations.append(to_petsc(comm, matrix, len(free), block))
        if count * block <= _COARSEST_UNKNOWNS:
            break
    return interpolations
