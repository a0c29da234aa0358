"""A whole mesh as plain arrays, on its way from Gmsh to DOLFINx."""

from dataclasses import dataclass

from rbtofe.common.arrays import Floats, Indices

# A floor on the memory of a run for each cell, by dimension, used to refuse hopeless sizes.
BYTES_PER_CELL = {2: 2000, 3: 3000}
SIZE_REMEDY = "Use larger cells, and check that the size is in the geometry's units."


@dataclass(frozen=True)
class Group:
    """A Gmsh physical group.

    Attributes:
        names: Its name, if it has one, and its number as text.
        dim: Its dimension.
        members: Coordinates for points, indices for cells, and a row of nodes for the rest.
        attached: False if some of it is not made of the cells' own nodes.
    """

    names: tuple[str, ...]
    dim: int
    members: Floats | Indices
    attached: bool = True


@dataclass(frozen=True)
class MeshData:
    """First-order cells of one type, with their nodes in DOLFINx's order."""

    cell_type: str
    points: Floats
    cells: Indices
    groups: tuple[Group, ...]
    notes: tuple[str, ...]
