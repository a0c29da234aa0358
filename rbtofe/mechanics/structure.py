"""The structure: one set of solves for a design, which then serves every sample."""

from dataclasses import dataclass

import ufl

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.parallel import total
from rbtofe.common.timing import Stopwatch
from rbtofe.geometry.domain import Domain
from rbtofe.mechanics.elasticity import simp, simp_slope
from rbtofe.solvers.elements import ElementMatrices, tabulate_elements
from rbtofe.solvers.linear import LinearSolver, SolverSettings
from rbtofe.solvers.system import System


@dataclass(frozen=True)
class State:
    """A design, solved at modulus 1 for each vector f_i of the load basis.

    Attributes:
        density: On the owned cells.
        flexibility: A_ij = f_i · u_j; replicated.
        displacements: The u_i, of shape (owned and ghost nodes, dim, k).
    """

    density: Floats
    flexibility: Floats
    displacements: Floats
    _elements: ElementMatrices
    _penalty: float
    _clock: Stopwatch

    def design_gradient(self, weights: Floats) -> Floats:
        """The derivative of Σ W_ij A_ij in each owned cell's density. Not collective."""
        with self._clock.phase("gradients"):
            energies = self._elements.energies(self.displacements, weights)
            return -simp_slope(self.density, self._penalty) * energies


class Structure:
    """A SIMP continuum with its supports and load basis. All calls are collective.

    Args:
        domain: The mesh.
        form: The stiffness of the solid at modulus 1.
        fixed: The supported unknowns, of shape (local nodes, dim).
        loads: The basis, of shape (k, owned unknowns).
        penalty: The SIMP exponent.
        settings: For the linear solver.
    """

    def __init__(
        self,
        domain: Domain,
        form: ufl.Form,
        fixed: Mask,
        loads: Floats,
        penalty: float,
        settings: SolverSettings,
    ) -> None:
        self.domain, self.penalty, self._loads = domain, penalty, loads
        self._elements = tabulate_elements(form)
        system = System(domain.comm, domain.node_map, domain.coordinates, self._elements, fixed)
        self.solver = LinearSolver(system, settings, len(loads))

    def analyze(self, density: Floats, rtol: float | None = None) -> State:
        """Solve for a density on the owned cells, to the solver's tolerance or a tighter one."""
        domain = self.domain
        solutions, residuals = self.solver.solve(simp(density, self.penalty), self._loads, rtol)
        # With u_i · r_j added, the error is the square of the solver's.
        flexibility = total(domain.comm, self._loads @ solutions.T + solutions @ residuals.T)
        nodal = solutions.T.reshape(domain.node_map.size_local, domain.dim, len(solutions))
        return State(
            density,
            domain.comm.bcast((flexibility + flexibility.T) / 2),
            domain.with_ghosts(nodal),
            self._elements,
            self.penalty,
            self.solver.clock,
        )
