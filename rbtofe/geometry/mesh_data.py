"""A mesh as plain arrays, on its way to DOLFINx."""

from collections.abc import Collection
from dataclasses import dataclass

from rbtofe.common.arrays import Floats, Indices

# A floor on the memory of a run for each cell, by dimension, to refuse sizes that cannot fit.
BYTES_PER_CELL = {2: 1000, 3: 1000}
SIZE_REMEDY = "Use larger cells, and check that the size is in the geometry's units."
# By dimension: the area or volume of a regular triangle or tetrahedron of edge 1.
REGULAR_SIMPLEX = {2: 0.433, 3: 0.118}
CELL_TYPES = {
    (2, 3): "triangle",
    (2, 4): "quadrilateral",
    (3, 4): "tetrahedron",
    (3, 8): "hexahedron",
}
# By dimension and corners. Gmsh and XDMF go round a face; DOLFINx counts along the axes.
CORNER_ORDER = {(2, 4): [0, 1, 3, 2], (3, 8): [0, 1, 3, 2, 4, 5, 7, 6]}
CAD_SUFFIXES = (".step", ".stp", ".iges", ".igs", ".brep")
MESH_SUFFIXES = (".msh", ".xdmf", ".inp", ".bdf", ".nas", ".vtu", ".med", ".unv")
# The geometry's own entities by dimension. The group of surface 12 is "surface 12".
ENTITIES = {1: "curve", 2: "surface", 3: "solid"}
STRAIGHTENED = "higher-order cells are made straight for the optimizer."
MOST_TAGS = 1000  # an array with more values, such as the cells' own numbers, makes no groups


@dataclass(frozen=True)
class Group:
    """A Gmsh physical group, a set of a deck, or the entities with one tag.

    Attributes:
        names: The name, if there is one, and the number as text.
        dim: The dimension of the members.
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
    `curved_edges` has the straight and the true middle of each edge that was curved; replicated.
    """

    cell_type: str
    points: Floats
    cells: Indices
    groups: tuple[Group, ...] = ()
    notes: tuple[str, ...] = ()
    stated_volume: float | None = None
    curved_edges: Floats | None = None


def tag_names(
    array: str, value: int, values: Indices, numbered: Collection[str] | None
) -> tuple[str, ...]:
    """The names of the items that have one value of an array of tags.

    They are `array:3`; `array` if it has no other value; and `3` if `numbered` lists the arrays
    that compete for bare numbers, among which Gmsh's physical tags win. meshio joins the names of
    its sets to that of the array, by hyphens.
    """
    names = [f"{array}:{value}"]
    sets = array.split("-")
    if numbered is not None and (array == "gmsh:physical" or "gmsh:physical" not in numbered):
        names.append(str(value))
    if len(values) == 1:
        names.append(array)
    elif 0 <= value < len(sets) and values.max() == len(sets) - 1 and values.min() >= -1:
        names.append(sets[value])
    return tuple(names)
