"""The tables of a problem file that say how the design is found, solved and checked."""

from typing import Annotated, Self

from pydantic import (
    StrictBool,
    model_validator,
)

from rbtofe.design.symmetry import MIRRORS
from rbtofe.optimization.formulations import FORMULATIONS
from rbtofe.reliability.quantiles.sampled import ESTIMATORS
from rbtofe.solvers.linear import METHODS
from rbtofe.tables.base import Table
from rbtofe.tables.values import (
    ONE_OR_MORE,
    Axis,
    Fraction,
    NotNegative,
    Positive,
    Region,
    integer,
    number,
    one_of,
)


class DrawTable(Table):
    """design.draw: the axis along which two dies part, or the side towards which one is drawn."""

    axis: Axis
    side: Annotated[str, one_of("+-")] | None = None


class OverhangTable(Table):
    """design.overhang: the direction of building, and how far from it a surface may lean."""

    axis: Axis
    angle: Annotated[float, number("from 10 to 80", lambda v: 10 <= v <= 80)] = 45.0
    side: Annotated[str, one_of("+-")] = "+"


class DesignTable(Table):
    """[design]: how the design variables give the density."""

    filter_radius: NotNegative | None = None
    filter: Annotated[str, one_of(["cone", "helmholtz"])] = "cone"
    penalty: Annotated[float, number("from 1 to 10", lambda v: 1 <= v <= 10)] = 3.0
    projection: bool | None = None
    min_size: Positive | None = None
    initial: Positive | None = None
    skin: Positive | None = None
    resolution: Annotated[
        int, number("a whole number from 1 to 20", lambda v: v in range(1, 21))
    ] = 1
    mirror: Annotated[tuple[Annotated[str, one_of(MIRRORS)], ...], ONE_OR_MORE] = ()
    repeat: dict[Axis, Annotated[int, integer(1)]] = {}
    solid: Annotated[tuple[Region, ...], ONE_OR_MORE] = ()
    void: Annotated[tuple[Region, ...], ONE_OR_MORE] = ()
    draw: DrawTable | None = None
    extrude: Axis | None = None
    overhang: OverhangTable | None = None
    cavities: StrictBool = True

    @property
    def has_rules(self) -> bool:
        """Whether any geometric rule of manufacturing is asked for."""
        return bool(self.draw or self.extrude or self.overhang or not self.cavities)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._only_with("projection", self.projection is not False, "min_size")
        self._only_with('filter = "cone"', self.filter == "cone", "min_size")
        return self


class OptimizeTable(Table):
    """[optimize]: the objective, the method, and when to stop."""

    minimize: Annotated[str, one_of(["volume", "compliance"])] = "volume"
    volume_fraction: Fraction | None = None
    std_weight: NotNegative | None = None
    mass_weight: NotNegative | None = None
    epsilon: Annotated[float, number("from 0 to 1", lambda v: 0 <= v <= 1)] | None = None
    mean_scale: Positive | None = None
    std_scale: Positive | None = None
    grid_level: (
        Annotated[int, number("a whole number from 1 to 10", lambda v: v in range(1, 11))] | None
    ) = None
    method: Annotated[str, one_of(FORMULATIONS)] = "auto"
    correction: Annotated[str, one_of(["none", "sorm"])] | None = None
    optimizer: Annotated[str, one_of(["mma", "conlin"])] = "mma"
    safety_factor: Positive = 1.0
    max_iterations: Annotated[int, integer(1)] = 500
    tolerance: NotNegative | None = None
    coarse_start: StrictBool = True
    check_samples: Annotated[int, integer(10)] = 2000
    seed: Annotated[int, integer(0)] = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        minimizes_compliance = self.minimize == "compliance"
        self._only_with(
            'minimize = "compliance"',
            minimizes_compliance,
            "std_weight",
            "mass_weight",
            "epsilon",
            "grid_level",
        )
        self._at_most_one("std_weight", "epsilon")
        self._only_with("epsilon", self.epsilon is not None, "mean_scale", "std_scale")
        return self


class SgdTable(Table):
    """[sgd]: the settings of stochastic gradient descent."""

    batch: Annotated[
        int, number("a whole number from 1 to 10,000", lambda v: v in range(1, 10_001))
    ] = 8
    interval: Annotated[int, integer(1)] = 25
    estimator: Annotated[str, one_of(ESTIMATORS)] = "subset"
    gradient: Annotated[str, one_of(["samples", "exponential"])] = "samples"
    step: Fraction = 0.1
    penalty: Positive = 200.0


class SolverTable(Table):
    """[solver]: the linear solver."""

    method: Annotated[str, one_of(METHODS)] = "auto"
    rtol: Annotated[float, number("from 1e-14 to 0.1", lambda v: 1e-14 <= v <= 0.1)] = 1e-5
    petsc: dict[str, str | bool | int | float] = {}

    @property
    def states_rtol(self) -> bool:
        """Whether the user has chosen the accuracy, by `rtol` or among PETSc's options."""
        return "rtol" in self.model_fields_set or bool(self.petsc)

    def with_default_rtol(self, rtol: float) -> Self:
        """The table with an `rtol` that does not count as stated."""
        return self.model_construct(self.model_fields_set - {"rtol"}, **dict(self) | {"rtol": rtol})


class VerifyTable(Table):
    """[verify]: the check on the fitted part."""

    fitted: StrictBool | None = None
    buckling: StrictBool = True
    tolerance: Annotated[float, number("from 1e-4 to 0.1", lambda v: 1e-4 <= v <= 0.1)] = 0.01


class OutputTable(Table):
    """[output]: which of the optional results are made."""

    vtu: StrictBool | None = None
    part: StrictBool = True
