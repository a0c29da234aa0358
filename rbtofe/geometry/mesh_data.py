"""A mesh as plain arrays, on its way to DOLFINx."""

from dataclasses import dataclass

from rbtofe.common.arrays import Floats, Indices

# A floor on the memory of a run for each cell, by dimension, used to refuse hopeless sizes.
BYTES_PER_CELL = {2: 2000, 3: 3000}
SIZE_REMEDY = "Use larger cells, and check that the size is in the geometry's units."
CELL_TYPES = {
    (2, 3): "triangle",
    (2, 4): "quadrilateral",
    (3, 4): "tetrahedron",
    (3, 8): "hexahedron",
}
# By dimension and corners. Gmsh and XDMF go round a face; DOLFINx counts along the axes.
CORNER_ORDER = {(2, 4): [0, 1, 3, 2], (3, 8): [0, 1, 3, 2, 4, 5, 7, 6]}
CAD_SUFFIXES = (".step", ".stp", ".iges", ".igs", ".brep")
# The geometry's own entities by dimension. The group of surface 12 is "surface 12".
ENTITIES = {1: "curve", 2: "surface", 3: "solid"}
STRAIGHTENED = "higher-order cells are made straight: only their corners are kept."


@dataclass(frozen=True)
class Group:
    """A Gmsh physical group, or the entities with one tag in an XDMF file.

    Attributes:
        names: Its name, if it has one, and its number as text.
        dim: Its dimension.
        members: Replicated coordinates for points. Else a row of nodes each, on any one rank.
        attached: False if some of it is not made of the cells' own nodes.
    """

    names: tuple[str, ...]
    dim: int
    members: Floats | Indices
    attached: bool = True


@dataclass(frozen=True)
class MeshData:
    """First-order cells of one type, with their nodes in DOLFINx's order.

    Each rank has a stretch of the points and of the cells, which name points by global number.
    `stated_volume` is that of the geometry behind the cells, if its CAD kernel gives one.
    """

    cell_type: str
    points: Floats
    cells: Indices
    groups: tuple[Group, ...] = ()
    notes: tuple[str, ...] = ()
    stated_volume: float | None = None
