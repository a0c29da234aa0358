"""What the loop works on, and what plugs into it."""

from dataclasses import dataclass
from typing import Protocol

from rbtofe.common.arrays import Floats
from rbtofe.design.maps import PassiveRegions
from rbtofe.mechanics.limits import Limit
from rbtofe.mechanics.realizations import Realizations
from rbtofe.mechanics.responses import LinearResponse
from rbtofe.mechanics.structure import State, Structure
from rbtofe.mechanics.systems import System
from rbtofe.reliability.nataf import RandomVector


@dataclass(frozen=True)
class Sizes:
    """The range of densities that are sizes of any magnitude; None follows the starting design."""

    least: float | None = None
    most: float | None = None


@dataclass(frozen=True)
class Model[S: Structure]:
    """A structure, its uncertainty, and the limits on it.

    Attributes:
        structure: The mesh, supports and loads.
        design: From design variables to density.
        variables: The random variables, of which there may be none.
        limits: The bounds on responses.
        compliances: The compliance in each load case.
        system: The system of some limits, if there is one.
        sizes: For a truss; other densities lie in [0, 1].
        field: The structure under its random field, if it has one.
    """

    structure: S
    design: PassiveRegions
    variables: RandomVector
    limits: tuple[Limit, ...]
    compliances: tuple[LinearResponse, ...]
    system: System | None = None
    sizes: Sizes | None = None
    field: Realizations | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The random variables as the user knows them, with a field as one."""
        if self.field is None:
            return self.variables.names
        return (*self.variables.names[: -self.field.leading], self.field.field.name)

    def analyze(self, density: Floats, rtol: float | None = None, *, exact: bool = False) -> State:
        """The design at the mean modulus. See `State` for `rtol` and `exact`. Collective."""
        if self.field is None:
            return self.structure.analyze(density, rtol, exact=exact)
        return self.field.defer(density, rtol, exact)

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.design.destroy()
        self.structure.destroy()


@dataclass(frozen=True)
class Term:
    """The objective, or a constraint `value` ≤ 0, at one design.

    Attributes:
        value: Replicated; of order 1 for a constraint.
        gradient: In the density of the owned cells.
        tolerance: How near to zero an active constraint has to come.
        level: For a limit, the response that is held to its bound, in the user's units. For an
            objective, what to show in place of `value`, if not 0.
        usage: For a limit that asks for stiffness, that level over the bound; else 0.
        steepness: For a limit with a target, −d value / d ln pf.
        revised: Whether the function itself has changed since the last design.
        auxiliary: Its gradient in the `Auxiliary` variables, if it depends on them.
        failed: Whether a sample of a mini-batch has failed.
        bulk: Its further gradient in the dilated density, if there is one.
    """

    value: float
    gradient: Floats
    tolerance: float = 1e-4
    level: float = 0.0
    usage: float = 0.0
    steepness: float = 0.0
    revised: bool = False
    auxiliary: Floats | None = None
    failed: bool = False
    bulk: Floats | None = None


@dataclass
class Auxiliary:
    """Design variables in [0, 1] that are no densities, for `Function`s to read; replicated."""

    values: Floats


class Function(Protocol):
    """An objective or a constraint."""

    def evaluate(self, state: State, precise: bool) -> Term:
        """The term for a solved design; `precise` asks for final accuracy. Collective."""


@dataclass(frozen=True)
class Constraint:
    """A function that is to be zero or less.

    Attributes:
        function: It.
        limit: The limit that it enforces, if it is that limit's main constraint.
        solid_is_best: Whether no design can do better than the solid part.
    """

    function: Function
    limit: Limit | None = None
    solid_is_best: bool = False
