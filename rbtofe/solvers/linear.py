"""Solve K U = F by the method that suits the problem, and by a safer one when that fails."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError, SolverError
from rbtofe.common.parallel import memory, total, warn
from rbtofe.common.timing import Stopwatch
from rbtofe.solvers.assembled import AssembledSolver
from rbtofe.solvers.krylov import describe_petsc_error
from rbtofe.solvers.matrix_free import MatrixFreeSolver
from rbtofe.solvers.system import LinearSystem, SolverBackend
from rbtofe.solvers.void import DeepVoid

METHODS = ("auto", "multigrid", "gamg", "direct")
_MAX_INDEX = np.iinfo(PETSc.IntType).max


@dataclass(frozen=True)
class StrategySettings:
    """How a solver is chosen, started and checked. Unlike `SolverSettings`, no user sets these.

    Attributes:
        max_direct_3d: The most unknowns that "auto" factorizes in 3D. Empirical: the cost of a
            factorization grows faster than that of the multigrid.
        max_direct_quadratic: The same limit for quadratic elements, on which the multigrid takes
            more iterations.
        max_direct_2d: The same limit for plane elasticity on linear elements. Below it a
            factorization is a small part of an iteration, and exact.
        factor_bytes: The memory to allow for a 3D factorization of n unknowns, over n^(4/3). The
            factor holds about 20 n^(4/3) numbers of 8 bytes; this is twice that.
        history: The earlier solves whose solutions span the initial guess. Each costs a product
            with K, and memory.
        few_loads: Up to so many, the products with those solutions are quicker one by one than as a
            product of matrices, for which BLAS copies both.
        dependence: The relative eigenvalue under which those solutions count as linearly dependent,
            as they become when the design settles.
        failed_residual: A true relative residual above this is a failure, whatever PETSc reports.
            It is loose, since it is to catch a singular matrix and not rounding error.
        residual_slack: Under a loose rtol, the residual that fails is this multiple of it.
    """

    max_direct_3d: int = 5000
    max_direct_quadratic: int = 100_000
    max_direct_2d: int = 30_000
    factor_bytes: float = 320
    history: int = 2
    few_loads: int = 4
    dependence: float = 1e-10
    failed_residual: float = 1e-2
    residual_slack: float = 10


SETTINGS = StrategySettings()


@dataclass(frozen=True)
class SolverSettings:
    """The choice of solver, its relative residual, and PETSc options that override ours.

    A residual that the user has stated is never loosened.
    """

    method: str = "auto"
    rtol: float = 1e-5
    petsc: Mapping[str, object] = field(default_factory=dict)
    is_rtol_stated: bool = False


def _most_direct_unknowns(system: LinearSystem) -> float:
    """Up to how many unknowns "auto" factorizes such a system."""
    if system.coordinates.shape[1] == 3:
        return SETTINGS.max_direct_quadratic if system.quadratic else SETTINGS.max_direct_3d
    return SETTINGS.max_direct_2d if system.elements.block == 2 and not system.quadratic else np.inf


class LinearSolver:
    """Solves with K = Σ s_e k_e for changing s_e, and up to `loads` loads at once. Collective.

    Attributes:
        method: The solver in use: one of `METHODS`, or the user's `pc_type`.
        solves: The right-hand sides solved so far.
        iterations: The Krylov iterations spent on them.
        preconditioner_reuses: The calls that kept the preconditioner of other moduli.
        clock: The time in the phases "assembly", "set-up" and "solve".
        slack: The factor on the settings' relative residual in a solve that names none itself.
        skips_void: Whether such a solve may skip deep void. The residual is as small, but the
            strains in that void can be several times too large.
    """

    def __init__(self, system: LinearSystem, settings: SolverSettings, loads: int) -> None:
        if system.unknowns * loads > _MAX_INDEX:
            raise InputError(
                f"domain: {system.unknowns:,} unknowns for each of {loads} solves are more than "
                "this PETSc can count. Use fewer cells, or a PETSc with 64-bit indices."
            )
        self._system = system
        self._comm = system.comm
        self.solves = self.iterations = self.preconditioner_reuses = 0
        self.clock = Stopwatch()
        self.slack: float = 1.0
        self.skips_void = True
        self._voids: dict[str, DeepVoid] = {}
        self._history: dict[str, list[Floats]] = {}
        self._matrix_moduli: Floats | None = None
        self._preconditioner_moduli: Floats | None = None

        unknowns = system.unknowns
        dim = system.coordinates.shape[1]
        method = settings.method
        if method == "auto":
            method = "direct" if unknowns <= _most_direct_unknowns(system) else "multigrid"
        factor_fits = dim == 2 or SETTINGS.factor_bytes * unknowns ** (4 / 3) < memory(self._comm)
        # Quadratic cells stall the multigrid in thin walls, which are cheap to factorize.
        safer = (
            ["direct"] * factor_fits
            if dim == 2 or (system.quadratic and factor_fits)
            else ["gamg", *["direct"] * factor_fits]
        )
        self._fallbacks = safer[safer.index(method) + 1 :] if method in safer else safer
        if settings.petsc:
            self._fallbacks = [method, *self._fallbacks]
        chosen = str(settings.petsc.get("pc_type", method))
        try:
            self._start("multigrid" if chosen == "mg" else chosen, settings.rtol, settings.petsc)
        except PETSc.Error as error:
            raise InputError(f"solver.petsc: PETSc says: {describe_petsc_error(error)}") from None

    def _start(self, name: str, rtol: float, user_options: Mapping[str, object]) -> None:
        """Create the backend for a method's name."""
        # Options beyond the KSP's own address a matrix or a preconditioner of PETSc's.
        block = self._system.elements.block
        matrix_free = (block == 3 or (block == 2 and not self._system.quadratic)) and all(
            key.startswith("ksp_") for key in user_options
        )
        self._backend: SolverBackend = (
            MatrixFreeSolver(self._system, rtol, user_options)
            if name == "multigrid" and matrix_free
            else AssembledSolver(self._system, name, rtol, user_options)
        )
        self.method = name
        self._preconditioner_moduli = None
        self._matrix_moduli = None

    def solve(
        self,
        moduli: Floats,
        loads: Floats,
        rtol: float | None = None,
        *,
        share: bool = False,
        kind: str = "loads",
    ) -> tuple[Floats, Floats]:
        """The solutions U and residuals F − K U, each of shape (k, owned unknowns).

        Args:
            moduli: The modulus in each owned density cell. If this is the same array object as in
                the last call, K is kept, so do not change it in place.
            loads: F, with rows of norm 1 that are zero in the fixed unknowns.
            rtol: A relative residual, which counts if it is tighter than the settings'. With one,
                `slack` is ignored.
            share: Keep the preconditioner if it was made for moduli near enough to these.
            kind: Solves of one kind start from each other's solutions.

        Raises:
            SolverError: No solver converged.
        """
        if rtol or not self.skips_void or kind not in self._voids:
            self._voids[kind] = DeepVoid(self._comm)  # whose first solve is with all cells
        while True:
            krylov = self._backend.krylov
            try:
                self._use(moduli, share)
                tolerance = min(rtol, krylov.rtol) if rtol else self.slack * krylov.rtol
                with krylov.options():
                    displacements, residuals = self._solve(loads, tolerance, kind)
                krylov.report_unread()
                self.solves += len(loads)
                self._history.setdefault(kind, []).insert(0, displacements)
                return displacements, residuals
            except (SolverError, PETSc.Error) as error:
                cause = (
                    describe_petsc_error(error) if isinstance(error, PETSc.Error) else str(error)
                )
                failure = f"the {self.method} solver failed ({cause})"
            if not self._fallbacks:
                raise SolverError(
                    f"{failure}, and no safer one is left. Look for parts that are joined only at "
                    "a point or an edge, very thin cells, or a Poisson's ratio near 0.5."
                )
            warn(self._comm, f"{failure}; going on with {self._fallbacks[0]}.")
            self._backend.destroy()
            self._start(self._fallbacks.pop(0), krylov.rtol, {})

    @contextmanager
    def loosened(self, slack: float) -> Iterator[None]:
        """Within this, the attribute `slack` has that value, or 1 if that is more."""
        before, self.slack = self.slack, max(1.0, slack)
        try:
            yield
        finally:
            self.slack = before

    def multiply(self, moduli: Floats, displacements: Floats) -> Floats:
        """K times each row, for `moduli` as in `solve`."""
        self._use(moduli, share=False)
        return self._backend.multiply(displacements)

    def precondition(self, moduli: Floats, forces: Floats) -> Floats:
        """About K⁻¹ times each row: one cycle of the multigrid, or one pass through the factors."""
        self._use(moduli, share=False)
        # The cycle works in single precision, whose range a residual could leave.
        sizes = total(self._comm, np.abs(forces).max(axis=1, initial=1e-300), MPI.MAX)[:, None]
        displacements = self._backend.precondition(forces / sizes)
        displacements *= sizes
        return displacements

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._backend.destroy()

    def _use(self, moduli: Floats, share: bool) -> None:
        """Make K that of these moduli, unless it is."""
        if moduli is not self._matrix_moduli:
            self._matrix_moduli = None
            with self._backend.krylov.options():
                self._set_up(moduli, share)
            self._matrix_moduli = moduli

    def _set_up(self, moduli: Floats, share: bool) -> None:
        """Bring K up to date, and the preconditioner too unless it can be reused."""
        backend = self._backend
        if share and self._preconditioner_moduli is not None:
            ratios = moduli / self._preconditioner_moduli
            extremes = total(
                self._comm, [ratios.max(initial=0), -ratios.min(initial=np.inf)], MPI.MAX
            )
            if extremes[0] < -extremes[1] * backend.reuse_contrast:
                with self.clock.phase("assembly"):
                    backend.rescale(self._system.elements.apply_moduli(moduli))
                self.preconditioner_reuses += 1
                return
        with self.clock.phase("assembly"):
            backend.assemble(self._system.elements.apply_moduli(moduli))
        with self.clock.phase("set-up"):
            backend.prepare()
        self._preconditioner_moduli = moduli

    def _solve(self, loads: Floats, rtol: float, kind: str) -> tuple[Floats, Floats]:
        backend = self._backend
        with self.clock.phase("solve"):
            earlier = self._history.get(kind, [])
            warm = earlier and backend.krylov.ksp.getType() != "preonly"
            displacements = self._initial_guess(loads, earlier) if warm else np.zeros(loads.shape)
            del earlier[SETTINGS.history - 1 :]
            iterations, residuals = backend.solve(loads, displacements, rtol, self._voids[kind])
            self.iterations += iterations
            # A factorization of a singular matrix, or a loose option, can pass for converged.
            worst = np.sqrt(total(self._comm, [row @ row for row in residuals]).max())
        if not worst <= max(SETTINGS.failed_residual, SETTINGS.residual_slack * rtol):
            raise SolverError(f"relative residual {worst:.2g}")
        return displacements, residuals

    def _initial_guess(self, loads: Floats, earlier: list[Floats]) -> Floats:
        """For each load f, the combination of earlier solutions with the least error in energy.

        With those solutions as the columns of V, it is V (VᵀKV)⁺ Vᵀf (Fischer 1998). PETSc's
        `KSPGuess` would take all loads as one vector, with one set of coefficients.
        """

        def project(forces: Floats) -> Floats:
            if len(forces) <= SETTINGS.few_loads:
                return np.vstack([np.vecdot(rows[:, None], forces) for rows in earlier])
            return np.vstack([rows @ forces.T for rows in earlier])

        parts = [*(project(self._backend.multiply(rows)) for rows in earlier), project(loads)]
        energies, works = np.hsplit(total(self._comm, np.hstack(parts)), [-len(loads)])
        scale = np.diag(energies)[:, None] ** -0.5
        inverse = np.linalg.pinv(
            scale * energies * scale.T, rtol=SETTINGS.dependence, hermitian=True
        )
        weights = self._comm.bcast(scale * (inverse @ (scale * works))).T
        guess = np.zeros(loads.shape)
        for rows in earlier if guess.size else ():
            own, weights = np.hsplit(weights, [len(rows)])
            linalg.blas.dgemm(1.0, rows.T, own.T, 1.0, guess.T, overwrite_c=True)
        return guess
