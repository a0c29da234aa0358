"""Solve K U = F by the method that suits the problem, and by a safer one when that fails."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError, SolverError
from rbtofe.common.parallel import memory, total, warn
from rbtofe.common.timing import Stopwatch
from rbtofe.solvers.assembled import Assembled
from rbtofe.solvers.krylov import petsc_words
from rbtofe.solvers.shells import Shells
from rbtofe.solvers.system import Method, System

METHODS = ("auto", "multigrid", "gamg", "direct")
_LARGEST_DIRECT_3D, _LARGEST_DIRECT_QUADRATIC = 5000, 100_000
_MOST_INDICES = np.iinfo(PETSc.IntType).max
_REMEMBERED = 2  # designs whose solutions span the start of the next solve


@dataclass(frozen=True)
class SolverSettings:
    """The choice of solver, its relative residual, and PETSc options that override ours."""

    method: str = "auto"
    rtol: float = 1e-5
    petsc: Mapping[str, object] = field(default_factory=dict)


class LinearSolver:
    """Solves with K = Σ s_e k_e for changing s_e, and up to `loads` loads at once. Collective.

    Attributes:
        method: The solver in use: one of `METHODS`, or the user's `pc_type`.
        solves: The right-hand sides solved so far.
        iterations: The Krylov iterations spent on them.
        shared: The calls that kept an earlier preconditioner.
        clock: Has the phases "assembly", "set-up" and "solve".
    """

    def __init__(self, system: System, settings: SolverSettings, loads: int) -> None:
        if system.unknowns * loads > _MOST_INDICES:
            raise InputError(
                f"domain: {system.unknowns:,} unknowns for each of {loads} solves are more than "
                "this PETSc can count. Use fewer cells, or a PETSc with 64-bit indices."
            )
        self._system, self._comm = system, system.comm
        self.solves = self.iterations = self.shared = 0
        self.clock = Stopwatch()
        self._earlier: dict[str, list[Floats]] = {}
        self._current: Floats | None = None
        self._prepared: Floats | None = None

        unknowns, dim = system.unknowns, system.coordinates.shape[1]
        method = settings.method
        if method == "auto":
            largest = _LARGEST_DIRECT_QUADRATIC if system.quadratic else _LARGEST_DIRECT_3D
            method = "direct" if dim == 2 or unknowns <= largest else "multigrid"
        # A 3D factor holds about 20 n^(4/3) numbers.
        fits = dim == 2 or 2 * 160 * unknowns ** (4 / 3) < memory(self._comm)
        # Quadratic cells stall the multigrid in thin walls, which are cheap to factorize.
        safer = (
            ["direct"] * fits
            if dim == 2 or (system.quadratic and fits)
            else ["gamg", *["direct"] * fits]
        )
        self._fallbacks = safer[safer.index(method) + 1 :] if method in safer else safer
        if settings.petsc:
            self._fallbacks = [method, *self._fallbacks]
        chosen = str(settings.petsc.get("pc_type", method))
        try:
            self._start("multigrid" if chosen == "mg" else chosen, settings.rtol, settings.petsc)
        except PETSc.Error as error:
            raise InputError(f"solver.petsc: PETSc says: {petsc_words(error)}") from None

    def _start(self, name: str, rtol: float, users: Mapping[str, object]) -> None:
        # Options beyond the KSP's own address a matrix or a preconditioner of PETSc's.
        ours = self._system.elements.block == 3 and all(key.startswith("ksp_") for key in users)
        self._method: Method = (
            Shells(self._system, rtol, users)
            if name == "multigrid" and ours
            else Assembled(self._system, name, rtol, users)
        )
        self.method, self._prepared, self._current = name, None, None

    def solve(
        self,
        scales: Floats,
        loads: Floats,
        rtol: float | None = None,
        *,
        share: bool = False,
        kind: str = "loads",
    ) -> tuple[Floats, Floats]:
        """The solutions U and residuals F − K U, each of shape (k, owned unknowns).

        Args:
            scales: The modulus in each owned density cell.
            loads: F, with rows of length 1 that are zero in the fixed unknowns.
            rtol: A relative residual, which counts if it is tighter than the settings'.
            share: Keep the preconditioner if it was made for moduli near enough to these.
            kind: Solves of one kind start from each other's solutions.

        Raises:
            SolverError: No solver converged.
        """
        while True:
            krylov = self._method.krylov
            try:
                with krylov.options():
                    moves, residuals = self._solve(
                        scales, loads, min(rtol or 1.0, krylov.rtol), share, kind
                    )
                krylov.report_unread()
                self.solves += len(loads)
                self._earlier[kind] = [moves, *self._earlier.get(kind, [])][:_REMEMBERED]
                return moves, residuals
            except (SolverError, PETSc.Error) as error:
                cause = petsc_words(error) if isinstance(error, PETSc.Error) else str(error)
                failure = f"the {self.method} solver failed ({cause})"
            if not self._fallbacks:
                raise SolverError(
                    f"{failure}, and no safer one is left. Look for parts that are joined only at "
                    "a point or an edge, very thin cells, or a Poisson's ratio near 0.5."
                )
            warn(self._comm, f"{failure}; going on with {self._fallbacks[0]}.")
            self._method.destroy()
            self._start(self._fallbacks.pop(0), krylov.rtol, {})

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._method.destroy()

    def _set_up(self, scales: Floats, share: bool) -> None:
        method = self._method
        if share and self._prepared is not None:
            ratios = scales / self._prepared
            extremes = total(
                self._comm, [ratios.max(initial=0), -ratios.min(initial=np.inf)], MPI.MAX
            )
            if extremes[0] < -extremes[1] * method.bearable_contrast:
                with self.clock.phase("assembly"):
                    method.vary(self._system.elements.weigh(scales))
                self.shared += 1
                return
        with self.clock.phase("assembly"):
            method.assemble(self._system.elements.weigh(scales))
        with self.clock.phase("set-up"):
            method.prepare()
        self._prepared = scales

    def _solve(
        self, scales: Floats, loads: Floats, rtol: float, share: bool, kind: str
    ) -> tuple[Floats, Floats]:
        method = self._method
        if scales is not self._current:
            self._current = None
            self._set_up(scales, share)
            self._current = scales
        with self.clock.phase("solve"):
            warm = kind in self._earlier and method.krylov.ksp.getType() != "preonly"
            moves = self._best_start(loads, self._earlier[kind]) if warm else np.zeros_like(loads)
            self.iterations += method.solve(loads, moves, rtol)
            residuals = loads - method.multiply(moves)
            # A factorization of a singular matrix, or a loose option, can pass for converged.
            worst = np.sqrt(total(self._comm, [row @ row for row in residuals]).max())
        if not worst <= max(1e-2, 10 * rtol):
            raise SolverError(f"relative residual {worst:.2g}")
        return moves, residuals

    def _best_start(self, loads: Floats, earlier: list[Floats]) -> Floats:
        """For each load, the mix of earlier solutions that has the least error in energy."""
        basis = np.concatenate(earlier)
        sides = [*(self._method.multiply(moves) for moves in earlier), loads]
        products = total(self._comm, np.hstack([basis @ side.T for side in sides]))
        energies, works = np.hsplit(products, [len(basis)])
        scale = np.diag(energies)[:, None] ** -0.5
        inverse = np.linalg.pinv(scale * energies * scale.T, rtol=1e-10, hermitian=True)
        return self._comm.bcast(scale * (inverse @ (scale * works))).T @ basis
