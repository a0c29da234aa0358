"""What a linear solver works on, and what each of them offers."""

from dataclasses import dataclass
from typing import Any, Protocol

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.parallel import Comm
from rbtofe.solvers.elements import ElementMatrices, Springs
from rbtofe.solvers.krylov import Krylov


@dataclass(frozen=True)
class System:
    """K = Σ s_e k_e without its factors s_e.

    Attributes:
        comm: The mesh's communicator.
        node_map: The DOLFINx index map of the nodes.
        coordinates: Of the owned and ghost nodes.
        elements: The k_e.
        fixed: The unknowns held at zero, of shape (owned and ghost nodes, block).
        springs: Further matrices on some of the cells.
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
        """Those on all ranks."""
        return int(self.node_map.size_global) * self.elements.block


class Method(Protocol):
    """One way to solve with K. All calls are collective.

    Arrays have the shape (k, owned unknowns), and are zero in the fixed unknowns.

    Attributes:
        krylov: Its KSP.
        bearable_contrast: Up to this ratio between the greatest and least change of the s_e, the
            further steps under an old preconditioner cost less than a new one.
    """

    krylov: Krylov
    bearable_contrast: float

    def assemble(self, scales: Floats) -> None:
        """Set the factors s_e of the owned cells."""

    def prepare(self) -> None:
        """Bring the preconditioner or the factorization up to date."""

    def vary(self, scales: Floats) -> None:
        """Set the factors s_e in K alone, and keep the preconditioner until `prepare`."""

    def multiply(self, moves: Floats) -> Floats:
        """K times each row."""

    def solve(self, loads: Floats, moves: Floats, rtol: float) -> int:
        """Turn the starts in `moves` into solutions, and return the steps summed over the loads."""

    def destroy(self) -> None:
        """Free the PETSc objects."""
