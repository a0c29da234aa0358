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
