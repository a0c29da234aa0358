"""PETSc's own solvers, on the assembled matrix."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from rbtofe.common.arrays import Floats
from rbtofe.common.parallel import total
from rbtofe.solvers.assembly import Assembler
from rbtofe.solvers.krylov import CG, Krylov
from rbtofe.solvers.pcmg import SMOOTHER, PetscMultigrid
from rbtofe.solvers.rigid import rigid_motions
from rbtofe.solvers.system import System

DIRECT = ("direct", "cholesky", "lu")


class Assembled:
    """A `Method`: "direct", "multigrid" as PETSc's PCMG, or any `pc_type`."""

    def __init__(self, system: System, name: str, rtol: float, users: Mapping[str, object]) -> None:
        self._system = system
        self._assembler = Assembler(
            system.comm, system.node_map, system.elements, system.fixed, system.springs
        )
        self._matrix = self._assembler.matrix
        self._unknown, self._load = self._matrix.createVecs()
        self._multigrid: PetscMultigrid | None = None
        self.krylov = Krylov(system.comm, rtol)
        self.krylov.ksp.setOperators(self._matrix)
        try:
            self.krylov.configure(self._choose(name, plain="pc_type" in users), users)
        except PETSc.Error:
            self.destroy()
            raise
        self._direct = self.krylov.ksp.getType() == "preonly"
        self.bearable_contrast = 1.3 if self._direct else 0.0

    def _choose(self, name: str, plain: bool) -> dict[str, object]:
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
        # A preconditioner that the user names is PETSc's own.
        tuning = {} if plain else SMOOTHER | {"pc_gamg_use_sa_esteig": False}
        return CG | {"pc_type": name} | tuning

    def assemble(self, scales: Floats) -> None:
        """See `Method`."""
        self._assembler.assemble(scales)

    def prepare(self) -> None:
        """See `Method`. The pattern never changes, so PETSc keeps a symbolic factorization."""
        ksp = self.krylov.ksp
        if self._multigrid is not None:
            self._multigrid.update(self._matrix)
        if self._direct and ksp.getType() != "preonly":
            ksp.setInitialGuessNonzero(False)
            ksp.setType("preonly")
            ksp.setNormType(PETSc.KSP.NormType.NONE)
            ksp.getPC().setReusePreconditioner(False)
        ksp.setUp()

    def vary(self, scales: Floats) -> None:
        """See `Method`. The old factors then serve CG."""
        self.assemble(scales)
        self.krylov.ksp.getPC().setReusePreconditioner(True)
        self.krylov.ksp.setType("cg")
        self.krylov.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)

    def multiply(self, moves: Floats) -> Floats:
        """See `Method`."""
        forces = np.empty_like(moves)
        for move, force in zip(moves, forces, strict=True):
            self._unknown.array[:] = move
            self._matrix.mult(self._unknown, self._load)
            force[:] = self._load.array_r
        return forces

    def solve(self, loads: Floats, moves: Floats, rtol: float) -> int:
        """See `Method`."""
        ksp, steps = self.krylov.ksp, 0
        iterative = ksp.getType() != "preonly"
        if not (iterative or self.krylov.monitored):  # PETSc monitors only one load at a time
            return self._substitute(loads, moves)
        ksp.setTolerances(rtol=rtol)
        ksp.setInitialGuessNonzero(iterative)
        for load, move in zip(loads, moves, strict=True):
            self._load.array[:], self._unknown.array[:] = load, move
            ksp.solve(self._load, self._unknown)
            steps += self.krylov.steps()
            move[:] = self._unknown.array_r
        return steps

    def _substitute(self, loads: Floats, moves: Floats) -> int:
        """Take all loads through the factors in one pass."""
        size = (self._matrix.getSizes()[0], (None, len(loads)))
        given, found = (PETSc.Mat().createDense(size, comm=self._system.comm) for _ in range(2))
        try:
            given.getDenseArray()[:] = loads.T
            for matrix in (given, found):
                matrix.assemble()
            self.krylov.ksp.matSolve(given, found)
            self.krylov.steps()
            moves[:] = found.getDenseArray().T
        finally:
            given.destroy()
            found.destroy()
        return len(loads)

    def destroy(self) -> None:
        """See `Method`."""
        for item in (self.krylov.ksp, self._multigrid, self._unknown, self._load, self._matrix):
            if item is not None:
                item.destroy()

    def _attach_rigid_motions(self) -> None:
        comm, node_map = self._system.comm, self._system.node_map
        points = self._system.coordinates[: node_map.size_local]
        motions = rigid_motions(points - total(comm, points.sum(axis=0)) / node_map.size_global)
        motions = motions.reshape(points.size, motions.shape[2])
        factor = np.linalg.cholesky(total(comm, motions.T @ motions))
        vectors = [self._unknown.duplicate() for _ in factor]
        for vector, motion in zip(vectors, np.linalg.solve(factor, motions.T), strict=True):
            vector.array[:] = motion
        space = PETSc.NullSpace().create(vectors=vectors, comm=comm)
        self._matrix.setNearNullSpace(space)
        for item in (space, *vectors):
            item.destroy()
