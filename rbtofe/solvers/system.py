"""The linear system, and the protocol of the backends that solve it."""

from dataclasses import dataclass
from typing import Any, Protocol

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.parallel import Comm
from rbtofe.solvers.kernels.elements import ElementMatrices, Springs
from rbtofe.solvers.krylov import KrylovSolver
from rbtofe.solvers.void import DeepVoid


@dataclass(frozen=True)
class LinearSystem:
    """All that defines K = Σ s_e k_e, except for the scales s_e.

    Attributes:
        comm: The mesh's communicator.
        node_map: The DOLFINx index map of the nodes.
        coordinates: The nodes' coordinates, ghosted, of shape (local nodes, dim).
        elements: The k_e of the owned cells.
        fixed: The unknowns held at zero, ghosted, of shape (local nodes, block).
        springs: The supports' penalty springs, which are added to K.
        quadratic: Whether the cells are quadratic simplices, with their nodes in DOLFINx's order.
    """

    comm: Comm
    node_map: Any
    coordinates: Floats
    elements: ElementMatrices
    fixed: Mask
    springs: Springs | None = None
    quadratic: bool = False

    @property
    def unknowns(self) -> int:
        """The number of unknowns on all ranks, the fixed ones included."""
        return int(self.node_map.size_global) * self.elements.block


class SolverBackend(Protocol):
    """One method of solving with K. All calls are collective.

    Arrays have the shape (k, owned unknowns), and are zero in the fixed unknowns.

    Attributes:
        krylov: The KSP that runs the solves.
        reuse_contrast: A preconditioner made for scales s⁰ is worth keeping for scales s while
            max(s/s⁰) / min(s/s⁰) is under this number. That ratio bounds the growth of the
            condition number.
    """

    krylov: KrylovSolver
    reuse_contrast: float

    def assemble(self, scales: Floats) -> None:
        """Set the scales s_e of the owned cells. `prepare` must follow before a solve."""

    def prepare(self) -> None:
        """Bring the preconditioner or the factorization up to date."""

    def rescale(self, scales: Floats) -> None:
        """Set the scales s_e in K alone, and keep the preconditioner until `prepare`."""

    def multiply(self, displacements: Floats) -> Floats:
        """K times each row."""

    def precondition(self, forces: Floats) -> Floats:
        """The preconditioner, or the factorization, applied to each row."""

    def solve(
        self, loads: Floats, displacements: Floats, rtol: float, void: DeepVoid | None = None
    ) -> tuple[int, Floats]:
        """Overwrite the initial guess in `displacements` with the solution.

        With `void`, which belongs to this series of solves, deep void may be skipped.

        Returns:
            The iterations, summed over the loads, and the residuals F − K U.
        """

    def destroy(self) -> None:
        """Free the PETSc objects."""
