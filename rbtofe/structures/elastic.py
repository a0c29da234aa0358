"""Linear statics, K(ρ) u = f, for elements whose stiffness scales with a density."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.parallel import total
from rbtofe.solvers.linear import LinearSolver, SolverSettings
from rbtofe.solvers.rotated_frames import RotatedFrameElements
from rbtofe.solvers.system import LinearSystem
from rbtofe.structures.analysis import Analysis, StressRecovery
from rbtofe.structures.body import Body
from rbtofe.structures.bounds import DesignBounds
from rbtofe.structures.export import ScriptDesign, StoredDesign
from rbtofe.structures.gathered import GatheredDesign
from rbtofe.structures.modes import Eigenproblem, Modes
from rbtofe.structures.motion import SupportMotions
from rbtofe.structures.weight import SelfWeight
from rbtofe.structures.wording import Wording

_NO_FORCE = 1e-9  # the basis has unit vectors, so this much of one is rounding


@dataclass(frozen=True)
class MotionSolveSettings:
    """How exactly the motions of the supports are solved for.

    The equivalent load of a motion can be many times the reactions that it leaves, as in a slender
    beam. Its residual is therefore held to the solver's tolerance times that ratio.

    Attributes:
        passes: The most solves that follow the ratio down, each from the last one's solution.
        tightest: The least relative residual to ask for. A rigid motion leaves no reaction at all.
        margin: A further pass asks for this share of what seems needed, so that it is the last.
        rounding: A motion's energy is a difference, and no less than this share of its terms.
    """

    passes: int = 3
    tightest: float = 1e-10
    margin: float = 0.3
    rounding: float = 1e-14


MOTION = MotionSolveSettings()


class ElasticStructure(ABC):
    """The `Structure` that continua and trusses share. All calls are collective.

    Args:
        body: The elements and supports.
        loads: The load basis, of shape (k, owned unknowns).
        settings: For the linear solver.
        weight: Further vectors of the basis, which follow the density.
        recoveries: The stress recoveries that are applied to every solved design.
        eigenproblems: Those that are solved for every design.

    Attributes:
        motions: The prescribed displacements of the supports, if there are any.
        moving: Their places in the basis, after all forces.
        unit: A density of 1 in the user's terms.
        wording: How results speak of this kind of structure.
    """

    bounds: DesignBounds
    unit: float
    wording: ClassVar[Wording]

    def __init__(
        self,
        body: Body,
        loads: Floats,
        settings: SolverSettings,
        weight: SelfWeight | None = None,
        recoveries: Sequence[StressRecovery] = (),
        eigenproblems: Sequence[Eigenproblem] = (),
    ) -> None:
        self.body, self.loads, self.weight = body, loads, weight
        self.recoveries, self.eigenproblems = tuple(recoveries), tuple(eigenproblems)
        nodes, supports, elements = body.nodes, body.supports, body.elements
        if len(supports.rotated):
            elements = RotatedFrameElements.create(elements, supports.rotated, supports.free)
        system = LinearSystem(
            nodes.comm,
            nodes.node_map,
            nodes.coordinates,
            elements,
            supports.fixed_unrotated,
            supports.springs,
            body.quadratic,
        )
        self.motions, self.settings = supports.motions, settings
        forces = len(loads) + (len(weight.directions) if weight else 0)
        self.moving = slice(forces, forces + len(self.motions or ()))
        self.solver = LinearSolver(system, settings, self.moving.stop)
        self.solver.skips_void = not self.recoveries  # relaxed stresses read the void's strains
        self.comm = nodes.comm
        self.clock = self.solver.clock
        self.unknowns = system.unknowns
        self.domain = body.cells
        self.penalty = body.interpolation.penalty
        self.volumes = body.thickness * body.cells.volumes

    @property
    def solves(self) -> int:
        """See `Structure`."""
        return self.solver.solves

    def reshaped(self, body: Body, loads: Floats) -> Self:
        """A copy for the same elements at other coordinates, which shares this one's solver."""
        other = copy.copy(self)
        other.body, other.loads, other.motions = body, loads, body.supports.motions
        other.domain, other.volumes = body.cells, body.thickness * body.cells.volumes
        other.weight = self.weight and replace(self.weight, volumes=other.volumes)
        return other

    def load_basis(self, density: Floats) -> Floats:
        """All forces f_i of a design, its weight included, as rows of the owned unknowns."""
        if self.weight is None:
            return self.loads
        return np.vstack([self.loads, self.weight.forces(density)])

    def analyze(
        self,
        density: Floats,
        rtol: float | None = None,
        factors: Floats | None = None,
        *,
        exact: bool = False,
    ) -> "ElasticAnalysis":
        """See `Structure`. `factors` multiply the moduli of the owned cells."""
        body, scales = self.body, 1.0 if factors is None else factors
        moduli = scales * body.shares * body.interpolation.value(density)
        loads = self.load_basis(density)
        forces = loads.T.reshape(body.nodes.node_map.size_local, body.elements.block, len(loads))
        displacements: Floats = np.empty((len(body.nodes.coordinates), body.elements.block, 0))
        flexibility: Floats = np.empty((0, 0))
        if len(loads):
            displacements, flexibility = self.solve(moduli, forces, rtol, scales, "loads")
        if self.motions is not None:
            moved, energies, residuals = self._solve_motions(self.motions, moduli, rtol, scales)
            # The residuals' work makes the error the square of the solver's, as in `solve`.
            owned, axes = len(forces), ((0, 1), (0, 1))
            works = np.tensordot(moved[:owned], forces, axes)
            works += np.tensordot(residuals, displacements[:owned], axes)
            works = total(self.comm, works)
            flexibility = self.comm.bcast(np.block([[flexibility, -works.T], [works, energies]]))
            displacements = np.concatenate([displacements, moved], axis=2)
        analysis = ElasticAnalysis(
            self, density, moduli, scales, flexibility, displacements, rtol, exact
        )
        with self.clock.phase("reliability"):
            stresses = {recovery: recovery.recover(analysis) for recovery in self.recoveries}
        modes = {problem: problem.solve(analysis) for problem in self.eigenproblems}
        return replace(analysis, stresses=stresses, modes=modes)

    def solve(
        self, moduli: Floats, forces: Floats, rtol: float | None, factors: Floats | float, kind: str
    ) -> tuple[Floats, Floats]:
        """Solve K u_i = f_i.

        The products are taken as f_i · u_j + u_i · r_j with the residuals r_j, so that their error
        is the square of the solver's.

        Args:
            moduli: Of the owned cells.
            forces: The f_i, of shape (owned nodes, block, k).
            rtol: The relative residual, if not the solver's own.
            factors: The part of `moduli` that is not the design's. Solves that differ only in it
                share a preconditioner.
            kind: Solves of one kind start from each other's solutions.

        Returns:
            The u_i, of shape (owned and ghost nodes, block, k), and the replicated f_i · u_j.
        """
        supports, shape = self.body.supports, forces.shape
        loads = supports.released(forces).reshape(-1, shape[2]).T
        lengths = np.sqrt(total(self.comm, np.einsum("kn,kn->k", loads, loads)))
        acting = lengths > 0
        solutions = np.zeros(loads.shape)
        products = np.zeros((len(loads),) * 2)
        if acting.any():
            units = np.ascontiguousarray(loads[acting] / lengths[acting, None])
            share = isinstance(factors, np.ndarray)
            found, residuals = self.solver.solve(moduli, units, rtol, share=share, kind=kind)
            solutions[acting] = lengths[acting, None] * found
            products[np.ix_(acting, acting)] = total(
                self.comm, units @ found.T + found @ residuals.T
            )
        ghosted = self.body.nodes.with_ghosts(supports.released(solutions.T.reshape(shape)))
        return ghosted, self.comm.bcast(np.outer(lengths, lengths) * (products + products.T) / 2)

    def _solve_motions(
        self, motions: SupportMotions, moduli: Floats, rtol: float | None, factors: Floats | float
    ) -> tuple[Floats, Floats, Floats]:
        """The ghosted u_i, the replicated u_iᵀ K u_j, and the residuals on the owned nodes."""
        loads, lifted = motions.equivalent_loads(moduli)
        loads, sizes = self.body.supports.released(loads), np.diag(lifted)
        lengths = np.sqrt(total(self.comm, np.sum(loads**2, axis=(0, 1))))
        asked = tolerance = min(rtol or 1.0, self.settings.rtol)
        for _ in range(MOTION.passes):
            free, relief = self.solve(moduli, loads, asked, factors, "motions")
            energies = lifted - relief
            np.fill_diagonal(energies, np.maximum(np.diag(energies), MOTION.rounding * sizes))
            rows = np.ascontiguousarray(free[: len(loads)].reshape(-1, len(motions)).T)
            residuals = loads - self.solver.multiply(moduli, rows).T.reshape(loads.shape)
            left = np.sqrt(total(self.comm, np.sum(residuals**2, axis=(0, 1))))
            ratios = np.diag(energies) / np.where(sizes > 0, sizes, np.inf)
            needed = np.maximum(tolerance * ratios, MOTION.tightest)
            short = self.comm.bcast(needed[left > needed * lengths])
            if not len(short) or short.min() >= asked:
                break
            asked = max(MOTION.margin * short.min(), MOTION.tightest)
        return motions.liftings + free, energies, residuals

    def carries(self, solid: Mask) -> bool:
        """Whether some density cells touch every node that a load or a probe acts on."""
        nodes = self.body.nodes
        owned = nodes.node_map.size_local
        touched = nodes.mark(self.body.centres.nodes[solid].ravel())[:owned]
        forces = np.abs(self.loads).reshape(len(self.loads), owned, self.body.elements.block)
        return bool(total(self.comm, forces[:, ~touched].sum()) < _NO_FORCE)

    @abstractmethod
    def require_stable(self) -> None:
        """Raise `InputError` if even the fullest design is a mechanism."""

    @abstractmethod
    def export(
        self,
        path: Path,
        density: Floats,
        solid: Floats | None,
        gather: bool | None,
    ) -> GatheredDesign | None:
        """Write a design in parallel where its kind allows that, and gather it on rank 0.

        Args:
            path: The XDMF file.
            density: On the owned cells.
            solid: 1 on the owned cells that are in the extracted part, if there is one.
            gather: Whether to gather a design that is written; by default, unless it is too large.
        """

    @abstractmethod
    def import_design(self, stored: StoredDesign, has_part: bool) -> Floats:
        """The density of the owned cells from a stored design, in whatever order that is.

        `has_part` says that a stored part, and not the density, will be checked.
        """

    @abstractmethod
    def for_scripts(
        self, analysis: Analysis, solid: Floats | None, loads: Sequence[Floats], space: Any
    ) -> ScriptDesign:
        """A solved design as the objects that a user's script gets.

        Args:
            analysis: The design.
            solid: As for `export`.
            loads: For each load case, the b that gives its displacement.
            space: The user's function space, if the problem came as forms.
        """

    def destroy(self) -> None:
        """See `Structure`."""
        for problem in self.eigenproblems:
            problem.terms.destroy()
        self.solver.destroy()


@dataclass(frozen=True)
class ElasticAnalysis:
    """The `Analysis` of an `ElasticStructure`.

    With K = Σ_e E(ρ_e) K_e, the adjoint method gives for K λ_i = g_i

        d(Σ g_i · u_i)/dρ_e = Σ_i λ_i · df_i/dρ_e − E′(ρ_e) Σ_i λ_iᵀ K_e u_i,

    where only the structure's own weight has a df_i/dρ_e (Bendsøe and Sigmund 2003). The
    flexibility is self-adjoint, so its gradient takes no further solve. The same holds where
    u_i is the solution for a motion of the supports. The work of the reactions on a motion has the
    other sign, since more material then takes more force.
    """

    structure: ElasticStructure
    density: Floats
    moduli: Floats
    modulus_factors: Floats | float
    flexibility: Floats
    displacements: Floats
    rtol: float | None
    exact: bool
    stresses: Mapping[StressRecovery, Floats] = field(default_factory=dict)
    modes: Mapping[Eigenproblem, Modes] = field(default_factory=dict)

    def deflections(self, loads: Floats, x: Floats) -> Floats:
        """See `Analysis`."""
        return loads @ self.flexibility

    def flexibility_scale(self, x: Floats) -> Floats | float:
        """See `Analysis`."""
        return 1.0

    def flexibility_gradient(self, weights: Floats) -> Floats:
        """See `Analysis`."""
        adjoints = self.displacements
        if self.structure.motions is not None:
            weights = weights.copy()
            weights[:, self.structure.moving] *= -1
        if self.structure.weight is not None:
            adjoints = adjoints @ (weights + weights.T)
        return self._pull_back(self._solved_energies(self.displacements, weights), adjoints)

    def cell_energies(self, weights: Floats) -> Floats:
        """See `Analysis`."""
        return self.moduli * self._solved_energies(self.displacements, weights)

    def adjoint_gradient(self, loads: Floats) -> Floats:
        """See `Analysis`."""
        nodes = self.structure.body.nodes
        forces = nodes.accumulate(loads)[: nodes.node_map.size_local]
        adjoints, products = self.structure.solve(
            self.moduli, forces, self.rtol, self.modulus_factors, "adjoints"
        )
        # Fields of one size keep their digits when they are added and subtracted.
        sizes = np.sqrt(np.abs(np.diag(products) / np.maximum(np.diag(self.flexibility), 1e-300)))
        scaled = adjoints / np.where(sizes > 0, sizes, 1)
        both = np.concatenate([self.displacements, scaled], axis=2)
        return self._pull_back(self._solved_energies(both, np.diag(sizes, len(sizes))), adjoints)

    def stiffness_gradient(self, fields: Floats, weights: Floats) -> Floats:
        """The derivative of Σ W_ij v_iᵀ K v_j in each owned cell's density, at fixed fields v_i.

        Not collective.
        """
        return self._slopes * self._unit_energies(fields, weights)

    @property
    def _slopes(self) -> Floats:
        """E′(ρ_e) of the owned cells."""
        body = self.structure.body
        return self.modulus_factors * body.shares * body.interpolation.slope(self.density)

    def _unit_energies(self, fields: Floats, weights: Floats) -> Floats:
        """Σ W_ij v_iᵀ K_e v_j for each owned cell e, with its share of any support's springs."""
        body = self.structure.body
        with self.structure.clock.phase("gradients"):
            energies = body.elements.energies(fields, weights)
            if (springs := body.supports.springs) is not None:
                energies[springs.cells] += springs.factors * springs.energies(fields, weights)
            return energies

    def _solved_energies(self, fields: Floats, weights: Floats) -> Floats:
        """The same for fields that begin with the u_i, under which the supports move."""
        energies, structure = self._unit_energies(fields, weights), self.structure
        if structure.motions is not None:
            structure.motions.add_end_energies(energies, fields, weights, structure.moving)
        return energies

    def _pull_back(self, energies: Floats, adjoints: Floats) -> Floats:
        """The formula above, from each cell's Σ λ_iᵀ K_e u_i and from the λ_i."""
        structure = self.structure
        gradient = -self._slopes * energies
        if structure.weight is None:
            return gradient
        of_weight = adjoints[:, :, len(structure.loads) : structure.moving.start]
        return gradient + structure.weight.gradient(self.density, of_weight)
