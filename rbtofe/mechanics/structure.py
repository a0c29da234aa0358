"""What every structure offers: one set of solves for a design, which then serves every sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from rbtofe.common.arrays import Floats
from rbtofe.common.parallel import Comm, total
from rbtofe.common.timing import Stopwatch


@dataclass(frozen=True)
class State:
    """A design, solved at modulus 1 for each vector f_i of the load basis.

    Attributes:
        density: On the owned cells.
        flexibility: A_ij = f_i · u_j; replicated.
        displacements: The u_i, of shape (owned and ghost nodes, dim, k).
        design_gradient: From W, the derivative of Σ W_ij A_ij in each owned cell's density. It
            is not collective.
    """

    density: Floats
    flexibility: Floats
    displacements: Floats
    design_gradient: Callable[[Floats], Floats]


class Structure(Protocol):
    """Cells whose density is designed. All calls are collective.

    Attributes:
        comm: The ranks.
        volumes: Those of the owned cells at density 1.
        penalty: The power of a uniform density that the stiffness follows.
        clock: Counts the time by phase.
    """

    comm: Comm
    volumes: Floats
    penalty: float
    clock: Stopwatch

    @property
    def solves(self) -> int:
        """The right-hand sides solved so far."""

    def analyze(self, density: Floats, rtol: float | None = None) -> State:
        """Solve for a density on the owned cells, to the solver's tolerance or a tighter one."""

    def destroy(self) -> None:
        """Free any PETSc objects."""


def volume(structure: Structure, density: Floats | None = None) -> float:
    """That of a design, or of the solid part. Collective."""
    own = structure.volumes.sum() if density is None else structure.volumes @ density
    return float(total(structure.comm, own))
