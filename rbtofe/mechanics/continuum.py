"""A SIMP continuum on a mesh."""

import ufl

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.parallel import total
from rbtofe.geometry.domain import Domain
from rbtofe.mechanics.elasticity import simp, simp_slope
from rbtofe.mechanics.structure import State
from rbtofe.solvers.elements import tabulate_elements
from rbtofe.solvers.linear import LinearSolver, SolverSettings
from rbtofe.solvers.system import System


class Continuum:
    """A `Structure` of cells, with its supports and load basis. All calls are collective.

    Args:
        domain: The mesh.
        form: The stiffness of the solid at modulus 1.
        fixed: The supported unknowns, of shape (local nodes, dim).
        loads: The basis, of shape (k, owned unknowns).
        penalty: The SIMP exponent.
        settings: For the linear solver.
        thickness: The factor from the mesh's measure to a volume.
    """

    def __init__(
        self,
        domain: Domain,
        form: ufl.Form,
        fixed: Mask,
        loads: Floats,
        penalty: float,
        settings: SolverSettings,
        thickness: float = 1.0,
    ) -> None:
        self.domain, self.penalty, self._loads = domain, penalty, loads
        self._elements = tabulate_elements(form)
        system = System(domain.comm, domain.node_map, domain.coordinates, self._elements, fixed)
        self.solver = LinearSolver(system, settings, len(loads))
        self.comm, self.clock = domain.comm, self.solver.clock
        self.volumes = thickness * domain.volumes

    @property
    def solves(self) -> int:
        """See `Structure`."""
        return self.solver.solves

    def analyze(self, density: Floats, rtol: float | None = None) -> State:
        """See `Structure`."""
        domain = self.domain
        solutions, residuals = self.solver.solve(simp(density, self.penalty), self._loads, rtol)
        # With u_i · r_j added, the error is the square of the solver's.
        flexibility = total(domain.comm, self._loads @ solutions.T + solutions @ residuals.T)
        nodal = solutions.T.reshape(domain.node_map.size_local, domain.dim, len(solutions))
        moves = domain.with_ghosts(nodal)

        def gradient(weights: Floats) -> Floats:
            with self.clock.phase("gradients"):
                return -simp_slope(density, self.penalty) * self._elements.energies(moves, weights)

        return State(density, self.comm.bcast((flexibility + flexibility.T) / 2), moves, gradient)

    def destroy(self) -> None:
        """See `Structure`."""
        self.solver.destroy()
