"""Solve K U = F with PETSc's KSP, and fall back to a safer solver when one fails."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.errors import InputError, SolverError
from rbtofe.common.parallel import Comm, memory, total, warn
from rbtofe.solvers.assembly import Assembler
from rbtofe.solvers.background import create_interpolations, first_spacing
from rbtofe.solvers.congruent import CongruentProduct
from rbtofe.solvers.elements import ElementMatrices
from rbtofe.solvers.multigrid import SMOOTHER, Multigrid
from rbtofe.solvers.options import petsc_options, petsc_words
from rbtofe.solvers.rigid import rigid_motions

METHODS = ("auto", "multigrid", "gamg", "direct")
_LARGEST_DIRECT_3D = 5000
_MULTIGRID_STEPS = 500
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_serial_numbers = itertools.count()


@dataclass(frozen=True)
class SolverSettings:
    """The choice of solver, its relative residual, and PETSc options that override ours."""

    method: str = "auto"
    rtol: float = 1e-5
    petsc: Mapping[str, object] = field(default_factory=dict)


class LinearSolver:
    """Solves with K = Σ s_e k_e for changing s_e. All calls are collective.

    Args:
        comm: The mesh's communicator.
        node_map: The DOLFINx index map of the nodes.
        coordinates: Of the owned and ghost nodes.
        elements: The k_e.
        fixed: The unknowns held at zero, of shape (local nodes, block).
        settings: How to solve.

    Attributes:
        method: The solver in use: one of `METHODS`, or the user's `pc_type`.
        solves: The right-hand sides solved so far.
        iterations: The Krylov iterations spent on them.
    """

    def __init__(
        self,
        comm: Comm,
        node_map: Any,
        coordinates: Floats,
        elements: ElementMatrices,
        fixed: Mask,
        settings: SolverSettings,
    ) -> None:
        self._comm, self._rtol = comm, settings.rtol
        self._points, self._fixed = coordinates[: node_map.size_local], fixed[: node_map.size_local]
        self._spacing = first_spacing(comm, coordinates[elements.cell_nodes])
        self._assembler = Assembler(comm, node_map, elements, fixed)
        self._matrix = self._assembler.matrix
        self._unknown, self._load = self._matrix.createVecs()
        self._ksp: PETSc.KSP | None = None
        self._multigrid: Multigrid | None = None
        self.solves = self.iterations = 0

        unknowns, dim = self._matrix.getSize()[0], coordinates.shape[1]
        method = settings.method
        if method == "auto":
            method = "direct" if dim == 2 or unknowns <= _LARGEST_DIRECT_3D else "multigrid"
        self._product = None
        chosen = str(settings.petsc.get("pc_type", method))
        chosen = "multigrid" if chosen == "mg" else chosen
        if "multigrid" in (method, chosen) and max(comm.allgather(len(elements.matrices))) == 1:
            self._product = CongruentProduct(comm, node_map, elements, fixed)
        # A 3D factor holds about 20 n^(4/3) numbers.
        fits = dim == 2 or 2 * 160 * unknowns ** (4 / 3) < memory(comm)
        safer = ["direct"] * fits if dim == 2 else ["gamg", *["direct"] * fits]
        self._fallbacks = safer[safer.index(method) + 1 :] if method in safer else safer
        if settings.petsc:
            self._fallbacks = [method, *self._fallbacks]
        try:
            self._create(chosen, settings.petsc)
        except PETSc.Error as error:
            self.destroy()
            raise InputError(f"PETSc says: {petsc_words(error)}") from None

    def update(self, scales: Floats) -> None:
        """Set the factors s_e of the owned cells."""
        self._assembler.assemble(scales)
        if self._product is not None:
            self._product.scales = scales
        self._stale = True

    def solve(
        self, loads: Floats, guess: Floats | None = None, rtol: float | None = None
    ) -> tuple[Floats, Floats]:
        """The solutions U and residuals F − K U, each of shape (k, owned unknowns).

        Raises:
            SolverError: No solver converged.
        """
        while True:
            try:
                with petsc_options(self._prefix, self._options) as database:
                    result = self._solve(loads, guess, min(rtol or 1.0, self._rtol))
                    unread = [key for key in self._unread if not database.used(self._prefix + key)]
                for key in unread:
                    warn(self._comm, f"solver.petsc: PETSc did not use the option {key!r}.")
                self._unread: list[str] = []
                self.solves += len(loads)
                return result
            except (SolverError, PETSc.Error) as error:
                cause = petsc_words(error) if isinstance(error, PETSc.Error) else str(error)
                failure = f"the {self.method} solver failed ({cause})"
            if not self._fallbacks:
                raise SolverError(
                    f"{failure}, and no safer one is left. Look for parts that are joined only at "
                    "a point or an edge, very thin cells, or a Poisson's ratio near 0.5."
                )
            warn(self._comm, f"{failure}; going on with {self._fallbacks[0]}.")
            self._create(self._fallbacks.pop(0), {})

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._destroy_ksp()
        for item in (self._unknown, self._load, self._matrix):
            item.destroy()
        if self._product is not None:
            self._product.matrix.destroy()

    def _create(self, method: str, overrides: Mapping[str, object]) -> None:
        self._destroy_ksp()
        self.method, self._stale = method, True
        self._prefix = f"rbtofe{next(_serial_numbers)}_"
        self._ksp = ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(self._matrix)
        options: dict[str, object] = {"ksp_type": "cg", "ksp_max_it": 2000, "ksp_divtol": 1e30}
        if method in ("direct", "cholesky", "lu"):
            options = {"ksp_type": "preonly", "pc_type": "cholesky"}
            if PETSc.Sys.hasExternalPackage("mumps"):
                options["pc_factor_mat_solver_type"] = "mumps"
        elif method == "multigrid":
            grids = create_interpolations(self._comm, self._points, self._fixed, self._spacing)
            # A smoother of the user's choice may need the entries.
            if self._product is not None and not any(key.startswith("mg_") for key in overrides):
                ksp.setOperators(self._product.matrix, self._matrix)
            self._multigrid = Multigrid(ksp.getPC(), grids)
            options |= self._multigrid.options | {"ksp_max_it": _MULTIGRID_STEPS}
        else:
            self._attach_rigid_motions()
            options["pc_type"] = method
            if "pc_type" not in overrides:  # a preconditioner that the user names is PETSc's own
                options |= SMOOTHER | {"pc_gamg_use_sa_esteig": False}
        self._options = options | dict(overrides)
        if self._options["ksp_type"] == "cg":
            self._options.setdefault("ksp_norm_type", "unpreconditioned")
        ksp.setTolerances(rtol=self._rtol)
        with petsc_options(self._prefix, self._options) as database:
            ksp.setFromOptions()
            self._rtol = ksp.getTolerances()[0]
            self._unread = [key for key in overrides if not database.used(self._prefix + key)]

    def _solve(self, loads: Floats, guess: Floats | None, rtol: float) -> tuple[Floats, Floats]:
        ksp, unknown, load = self._ksp, self._unknown, self._load
        assert ksp is not None
        if self._stale and self._multigrid is not None:
            self._multigrid.update(self._matrix)
        self._stale = False
        ksp.setTolerances(rtol=rtol)
        warm = guess is not None and ksp.getType() != "preonly"
        ksp.setInitialGuessNonzero(warm)
        solutions, residuals = np.empty_like(loads), np.empty_like(loads)
        for index, force in enumerate(loads):
            if warm and guess is not None:
                self._start_from(guess[index], force)
            load.array[:] = force
            ksp.solve(load, unknown)
            self.iterations += ksp.getIterationNumber()
            if ksp.getConvergedReason() <= 0:
                raise SolverError(_REASONS[ksp.getConvergedReason()])
            self._matrix.mult(unknown, load)
            solutions[index], residuals[index] = unknown.array_r, force - load.array_r
            # A factorization of a singular matrix, or a loose option, can pass for converged.
            squares = total(self._comm, [residuals[index] @ residuals[index], force @ force])
            if not (residual := np.sqrt(squares[0] / squares[1])) <= max(1e-2, 10 * rtol):
                raise SolverError(f"relative residual {residual:.2g}")
        return solutions, residuals

    def _start_from(self, guess: Floats, force: Floats) -> None:
        """Take the multiple of an earlier solution that has the least energy error."""
        self._unknown.array[:] = guess
        self._matrix.mult(self._unknown, self._load)
        work, energy = total(self._comm, [guess @ force, guess @ self._load.array_r])
        self._unknown.scale(work / energy)

    def _attach_rigid_motions(self) -> None:
        comm, points = self._comm, self._points
        centred = points - total(comm, points.sum(axis=0)) / comm.allreduce(len(points))
        motions = rigid_motions(centred)
        motions = motions.reshape(self._fixed.size, motions.shape[2])
        factor = np.linalg.cholesky(total(comm, motions.T @ motions))
        vectors = [self._unknown.duplicate() for _ in factor]
        for vector, motion in zip(vectors, np.linalg.solve(factor, motions.T), strict=True):
            vector.array[:] = motion
        space = PETSc.NullSpace().create(vectors=vectors, comm=comm)
        self._matrix.setNearNullSpace(space)
        for item in (space, *vectors):
            item.destroy()

    def _destroy_ksp(self) -> None:
        for item in (self._ksp, self._multigrid):
            if item is not None:
                item.destroy()
        self._ksp = self._multigrid = None
