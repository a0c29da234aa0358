"""A PETSc multigrid preconditioner with Galerkin operators on background grids."""

from petsc4py import PETSc

# Point-block Jacobi is no choice here: it stops converging once the matrix values change.
_SMOOTHER = {"ksp_type": "chebyshev", "pc_type": "jacobi"}


class Multigrid:
    """Sets up `pc` as a V-cycle, and keeps its coarse operators current. Collective.

    Args:
        pc: The preconditioner.
        interpolations: From the finest grid down; this object destroys them.

    Attributes:
        options: The PETSc options that complete the set-up.
    """

    def __init__(self, pc: PETSc.PC, interpolations: list[PETSc.Mat]) -> None:
        self._pc, self._interpolations = pc, interpolations
        self._operators: list[PETSc.Mat | None] = [None] * len(interpolations)
        finest = len(interpolations)
        pc.setType("mg")
        pc.setMGLevels(finest + 1)
        for depth, interpolation in enumerate(interpolations):
            pc.setMGInterpolation(finest - depth, interpolation)
        self.options: dict[str, object] = {
            **{f"mg_levels_{key}": value for key, value in _SMOOTHER.items()},
            "mg_levels_ksp_max_it": 4,
            f"mg_levels_{finest}_ksp_max_it": 1,
            "mg_coarse_ksp_type": "preonly",
            "mg_coarse_pc_type": "redundant",
            "mg_coarse_redundant_pc_type": "cholesky",
            "mg_coarse_redundant_pc_factor_mat_ordering_type": "nd",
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
        values[:] = values * (1 + 1e-10) + (values == 0)
        matrix.setDiagonal(diagonal)
        diagonal.destroy()

    def destroy(self) -> None:
        """Free the PETSc matrices."""
        for matrix in (*self._operators, *self._interpolations):
            if matrix is not None:
                matrix.destroy()
