"""A linear structure of weighted elements: a SIMP continuum, or a truss."""

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.parallel import total
from rbtofe.geometry.nodes import Cells, Nodes
from rbtofe.mechanics.elasticity import Law
from rbtofe.mechanics.structure import State
from rbtofe.solvers.elements import ElementMatrices
from rbtofe.solvers.linear import LinearSolver, SolverSettings
from rbtofe.solvers.system import System


class Elastic:
    """A `Structure` with its supports and load basis. All calls are collective.

    Args:
        nodes: Those of the elements.
        domain: The cells that have a density.
        elements: Their stiffness at modulus 1.
        fixed: The supported unknowns, of shape (local nodes, block).
        loads: The basis, of shape (k, owned unknowns).
        law: From density to modulus.
        settings: For the linear solver.
        thickness: The factor from the cells' measure to a volume.
    """

    def __init__(
        self,
        nodes: Nodes,
        domain: Cells,
        elements: ElementMatrices,
        fixed: Mask,
        loads: Floats,
        law: Law,
        settings: SolverSettings,
        thickness: float = 1.0,
    ) -> None:
        self.nodes, self.domain, self.fixed, self.thickness = nodes, domain, fixed, thickness
        self._elements, self._law, self._loads, self.penalty = elements, law, loads, law.penalty
        system = System(nodes.comm, nodes.node_map, nodes.coordinates, elements, fixed)
        self.solver = LinearSolver(system, settings, len(loads))
        self.comm, self.clock, self.unknowns = nodes.comm, self.solver.clock, system.unknowns
        self.volumes = thickness * domain.volumes

    @property
    def solves(self) -> int:
        """See `Structure`."""
        return self.solver.solves

    def analyze(
        self, density: Floats, rtol: float | None = None, factors: Floats | None = None
    ) -> State:
        """See `Structure`. `factors` are a sample of a random field, on each cell's modulus."""
        sample, scales = factors is not None, 1.0 if factors is None else factors
        moduli = scales * self._law.value(density)
        solutions, residuals = self.solver.solve(moduli, self._loads, rtol, share=sample)
        # With u_i · r_j added, the error is the square of the solver's.
        flexibility = total(self.comm, self._loads @ solutions.T + solutions @ residuals.T)
        shape = (self.nodes.node_map.size_local, self._elements.block, len(solutions))
        moves = self.nodes.with_ghosts(solutions.T.reshape(shape))

        def gradient(weights: Floats) -> Floats:
            with self.clock.phase("gradients"):
                return -scales * self._law.slope(density) * self._elements.energies(moves, weights)

        def energies(weights: Floats) -> Floats:
            with self.clock.phase("gradients"):
                return moduli * self._elements.energies(moves, weights)

        flexibility = self.comm.bcast((flexibility + flexibility.T) / 2)
        return State(density, flexibility, moves, gradient, energies, rtol)

    def destroy(self) -> None:
        """See `Structure`."""
        self.solver.destroy()
