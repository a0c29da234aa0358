"""PETSc's own solvers, on the assembled matrix."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from rbtofe.common.arrays import Floats
from rbtofe.common.parallel import total
from rbtofe.solvers.assembly import Assembler
from rbtofe.solvers.krylov import CG, KrylovSolver
from rbtofe.solvers.multigrid.pcmg import SMOOTHER, PetscMultigrid
from rbtofe.solvers.rigid import rigid_motions
from rbtofe.solvers.system import LinearSystem
from rbtofe.solvers.void import DeepVoid

DIRECT = ("direct", "cholesky", "lu")
# The `reuse_contrast` of a factorization. Empirical: it trades CG's iterations under the old
# factors against factorizing again. PETSc's other preconditioners are never reused.
_DIRECT_REUSE_CONTRAST = 1.3


class AssembledSolver:
    """A `SolverBackend` of PETSc's direct solvers and preconditioners.

    Args:
        system: The element matrices and supports.
        name: "direct", "multigrid" for PCMG on the background grids, or any `pc_type`.
        rtol: The relative residual of an iterative solve.
        user_options: PETSc options that override the defaults.
    """

    def __init__(
        self, system: LinearSystem, name: str, rtol: float, user_options: Mapping[str, object]
    ) -> None:
        self._system = system
        self._assembler = Assembler(
            system.comm, system.node_map, system.elements, system.fixed, system.springs
        )
        self._matrix = self._assembler.matrix
        self._solution, self._load = self._matrix.createVecs()
        self._multigrid: PetscMultigrid | None = None
        self.krylov = KrylovSolver(system.comm, rtol)
        self.krylov.ksp.setOperators(self._matrix)
        try:
            self.krylov.configure(
                self._default_options(name, users_preconditioner="pc_type" in user_options),
                user_options,
            )
        except PETSc.Error:
            self.destroy()
            raise
        self._direct = self.krylov.ksp.getType() == "preonly"
        self.reuse_contrast = _DIRECT_REUSE_CONTRAST if self._direct else 0.0

    def _default_options(self, name: str, users_preconditioner: bool) -> dict[str, object]:
        """Prepare the preconditioner of that name, and return the PETSc options that select it."""
        if name in DIRECT:
            options: dict[str, object] = {"ksp_type": "preonly", "pc_type": "cholesky"}
            if PETSc.Sys.hasExternalPackage("mumps"):
                options["pc_factor_mat_solver_type"] = "mumps"
            return options
        if name == "multigrid":
            self._multigrid = PetscMultigrid(self.krylov.ksp.getPC(), self._system)
            return CG | self._multigrid.options
        if self._system.elements.block == self._system.coordinates.shape[1]:
            self._attach_rigid_motions()
        # A preconditioner that the user names keeps PETSc's own defaults.
        tuning = {} if users_preconditioner else SMOOTHER | {"pc_gamg_use_sa_esteig": False}
        return CG | {"pc_type": name} | tuning

    def assemble(self, scales: Floats) -> None:
        """See `SolverBackend`."""
        self._assembler.assemble(scales)

    def prepare(self) -> None:
        """See `SolverBackend`. The pattern is constant, so PETSc keeps a symbolic factorization."""
        ksp = self.krylov.ksp
        if self._multigrid is not None:
            self._multigrid.update(self._matrix)
        if self._direct and ksp.getType() != "preonly":
            ksp.setInitialGuessNonzero(False)
            ksp.setType("preonly")
            ksp.setNormType(PETSc.KSP.NormType.NONE)
            ksp.getPC().setReusePreconditioner(False)
        ksp.setUp()

    def rescale(self, scales: Floats) -> None:
        """See `SolverBackend`. The old factors then precondition CG."""
        self.assemble(scales)
        self.krylov.ksp.getPC().setReusePreconditioner(True)
        self.krylov.ksp.setType("cg")
        self.krylov.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)

    def multiply(self, displacements: Floats) -> Floats:
        """See `SolverBackend`."""
        forces = np.empty_like(displacements)
        for displacement, force in zip(displacements, forces, strict=True):
            self._solution.array[:] = displacement
            self._matrix.mult(self._solution, self._load)
            force[:] = self._load.array_r
        return forces

    def precondition(self, forces: Floats) -> Floats:
        """See `SolverBackend`."""
        displacements = np.empty_like(forces)
        if self.krylov.ksp.getType() == "preonly":
            self._substitute(forces, displacements)
            return displacements
        for force, displacement in zip(forces, displacements, strict=True):
            self._load.array[:] = force
            self.krylov.ksp.getPC().apply(self._load, self._solution)
            displacement[:] = self._solution.array_r
        return displacements

    def solve(
        self, loads: Floats, displacements: Floats, rtol: float, void: DeepVoid | None = None
    ) -> tuple[int, Floats]:
        """See `SolverBackend`."""
        iterations = self._iterate(loads, displacements, rtol)
        return iterations, loads - self.multiply(displacements)

    def _iterate(self, loads: Floats, displacements: Floats, rtol: float) -> int:
        ksp = self.krylov.ksp
        iterations = 0
        iterative = ksp.getType() != "preonly"
        if not (iterative or self.krylov.monitored):  # PETSc monitors only one load at a time
            return self._substitute(loads, displacements)
        ksp.setTolerances(rtol=rtol)
        ksp.setInitialGuessNonzero(iterative)
        for load, displacement in zip(loads, displacements, strict=True):
            self._load.array[:], self._solution.array[:] = load, displacement
            ksp.solve(self._load, self._solution)
            iterations += self.krylov.iterations()
            displacement[:] = self._solution.array_r
        return iterations

    def _substitute(self, loads: Floats, displacements: Floats) -> int:
        """Take all loads through the factors in one pass."""
        size = (self._matrix.getSizes()[0], (None, len(loads)))
        right_sides, solutions = (
            PETSc.Mat().createDense(size, comm=self._system.comm) for _ in range(2)
        )
        try:
            right_sides.getDenseArray()[:] = loads.T
            for matrix in (right_sides, solutions):
                matrix.assemble()
            self.krylov.ksp.matSolve(right_sides, solutions)
            self.krylov.iterations()
            displacements[:] = solutions.getDenseArray().T
        finally:
            right_sides.destroy()
            solutions.destroy()
        return len(loads)

    def destroy(self) -> None:
        """See `SolverBackend`."""
        for item in (self.krylov.ksp, self._multigrid, self._solution, self._load, self._matrix):
            if item is not None:
                item.destroy()

    def _attach_rigid_motions(self) -> None:
        """Give algebraic multigrid the orthonormal rigid-body motions, as K's near null space."""
        comm, node_map = self._system.comm, self._system.node_map
        points = self._system.coordinates[: node_map.size_local]
        motions = rigid_motions(points - total(comm, points.sum(axis=0)) / node_map.size_global)
        motions = motions.reshape(points.size, motions.shape[2])
        factor = np.linalg.cholesky(total(comm, motions.T @ motions))
        vectors = [self._solution.duplicate() for _ in factor]
        for vector, motion in zip(vectors, np.linalg.solve(factor, motions.T), strict=True):
            vector.array[:] = motion
        space = PETSc.NullSpace().create(vectors=vectors, comm=comm)
        self._matrix.setNearNullSpace(space)
        for item in (space, *vectors):
            item.destroy()
