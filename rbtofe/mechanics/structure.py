"""What every structure offers: one set of solves for a design, which then serves every sample."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Protocol

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.parallel import Comm, total
from rbtofe.common.timing import Stopwatch


@dataclass(frozen=True)
class Variation:
    """A(t) = exp(rates · (t − origin)) shape(t), in the coordinates t = axesᵀ ξ of a random field.

    They are the last of the random variables x.
    """

    axes: Floats
    origin: Floats
    rates: Floats
    shape: Callable[[Floats], Floats]

    def coordinates(self, x: Floats) -> Floats:
        """The t of points of shape (points, n)."""
        return x[:, -len(self.origin) :]

    def scale(self, x: Floats) -> Floats:
        """The first factor at those points."""
        return np.exp(np.clip((self.coordinates(x) - self.origin) @ self.rates, -100, 100))


@dataclass(frozen=True)
class State:
    """A design, solved at modulus 1 for each vector f_i of the load basis.

    Attributes:
        density: On the owned cells.
        flexibility: A_ij = f_i · u_j; replicated.
        displacements: The u_i, of shape (owned and ghost nodes, dim, k).
        design_gradient: From W, the derivative of Σ W_ij A_ij in each owned cell's density. It
            is not collective.
        energies: From W, each owned cell's part of Σ W_ij u_iᵀ K u_j.
        adjoint: From this rank's parts of nodal vectors g_i, shaped as the u_i, the derivative
            of Σ g_i · u_i in the density. It is collective, and solves.
        rtol: The residual that was asked for, if not the solver's own.
        exact: Whether the readings hold the largest stress under every load, and not only under
            the typical ones.
        variation: How A follows a random field near this sample of it.
        factors: That sample, on each cell's modulus.
        readings: What each of the structure's gauges reads; replicated.
    """

    density: Floats
    flexibility: Floats
    displacements: Floats
    design_gradient: Callable[[Floats], Floats]
    energies: Callable[[Floats], Floats]
    adjoint: Callable[[Floats], Floats]
    rtol: float | None = None
    exact: bool = False
    variation: Variation | None = None
    factors: Floats | float = 1.0
    readings: tuple[Floats, ...] = field(default_factory=tuple)

    def moves(self, loads: Floats, x: Floats) -> Floats:
        """A b, for loads b of shape (points, k) at points x."""
        if (variation := self.variation) is None:
            return loads @ self.flexibility
        moves = np.einsum("pij,pj->pi", variation.shape(variation.coordinates(x)), loads)
        return variation.scale(x)[:, None] * moves


class Deferred(State):
    """A `State` that is solved on first use. Every rank has to make that use."""

    def __init__(
        self, density: Floats, rtol: float | None, exact: bool, solve: Callable[[], State]
    ) -> None:
        vars(self).update(density=density, rtol=rtol, exact=exact, solve=cache(solve))

    def keep(self, sample: State) -> None:
        """Remember the same design as it was last solved for a sample of a random field."""
        vars(self)["sample"] = sample

    def at_hand(self) -> State:
        """That sample, which costs no solve, or without one the design itself."""
        return vars(self).get("sample", self)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["solve"](), name)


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

    def analyze(self, density: Floats, rtol: float | None = None, *, exact: bool = False) -> State:
        """Solve for a density on the owned cells. See `State` for `rtol` and `exact`."""

    def destroy(self) -> None:
        """Free any PETSc objects."""


def volume(structure: Structure, density: Floats | None = None) -> float:
    """That of a design, or of the solid part. Collective."""
    own = structure.volumes.sum() if density is None else structure.volumes @ density
    return float(total(structure.comm, own))
