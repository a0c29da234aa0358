"""A design as plain arrays in one process."""

from dataclasses import dataclass

from rbtofe.common.arrays import Floats, Indices


@dataclass(frozen=True)
class WholeDesign:
    """All cells, with their nodes in DOLFINx's order.

    Attributes:
        shape: DOLFINx's name for a cell; "interval" for a truss.
        points: With three coordinates each.
        cells: A row of nodes each.
        fields: The cell data: "density" or "area", and perhaps "solid".
    """

    shape: str
    points: Floats
    cells: Indices
    fields: dict[str, Floats]


@dataclass(frozen=True)
class Marks:
    """Supported points, and for each load's name some rows of a point and a unit direction."""

    supports: Floats
    loads: dict[str, Floats]


# By dimension: from DOLFINx's nodes of a quadratic simplex to those of VTK and CalculiX.
ROUND_ORDER = {2: [0, 1, 2, 5, 3, 4], 3: [0, 1, 2, 3, 9, 6, 8, 7, 5, 4]}


@dataclass(frozen=True)
class LoadStep:
    """A fitted part under one set of values of the variables, with a row for each node."""

    name: str
    modulus: float
    forces: Floats
    displacements: Floats
    von_mises: Floats


@dataclass(frozen=True)
class WholePart:
    """A fitted part's quadratic mesh, with its nodes in DOLFINx's order.

    Attributes:
        points: The corners, and then the middles of the edges.
        cells: A row of nodes each.
        facets: Those of its surface, which face outwards.
        curved: Whether any edge is.
        held: For each node, rows that are the unit vectors along which it is held, or zero.
        steps: The mean in each load case, and then the design points.
    """

    points: Floats
    cells: Indices
    facets: Indices
    curved: bool
    held: Floats
    steps: list[LoadStep]
