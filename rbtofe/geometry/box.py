"""A grid over a box, of which each rank makes its own block.

`dolfinx.mesh.create_box` partitions and reorders the graph of the cells, which takes twenty times
as long, and more memory than a run needs later. A grid's blocks and neighbours are known.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import basix.ufl
import dolfinx
import numpy as np
import ufl

from rbtofe.common.arrays import Indices
from rbtofe.common.parallel import Comm
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.mesh_data import MeshData

BOX_CELLS = {2: ("quadrilateral", "triangle"), 3: ("hexahedron", "tetrahedron")}
# The cells in a brick, by its corners. Stored designs rely on these cuts.
_CUTS = {
    "quadrilateral": [[0, 2, 1, 3]],
    "triangle": [[0, 1, 3], [0, 2, 3]],
    "hexahedron": [list(range(8))],
    "tetrahedron": [
        *([0, 1, 3, 7], [0, 1, 7, 5], [0, 5, 7, 4]),
        *([0, 3, 2, 7], [0, 6, 4, 7], [0, 2, 6, 7]),
    ],
}


class BoxDomain(Domain):
    """A domain on a `box_mesh`.

    Its facets and edges take more memory than the mesh, and serve little but to find regions.
    DOLFINx never lets go of them, so they are made on a twin of the mesh, which can be dropped.
    """

    @cached_property
    def linked_mesh(self) -> dolfinx.mesh.Mesh:
        """See `Domain`. Collective."""
        mesh, old = self.mesh, self.mesh.topology._cpp_object
        topology = dolfinx.cpp.mesh.Topology(
            old.cell_type,
            old.index_map(0),
            old.index_map(self.dim),
            old.connectivity(self.dim, 0),
            np.array(old.original_cell_index),
        )
        twin = dolfinx.cpp.mesh.Mesh_float64(self.comm, topology, mesh.geometry._cpp_object)
        return dolfinx.mesh.Mesh(twin, None)

    def release_links(self) -> None:
        """See `Domain`."""
        vars(self).pop("linked_mesh", None)


def box_mesh(
    comm: Comm, lengths: Sequence[float], counts: Sequence[int], cell_type: str
) -> dolfinx.mesh.Mesh:
    """The mesh of a box from the origin, with no fewer bricks than ranks. Collective.

    Its cells and nodes have the original numbers of DOLFINx's own boxes. A rank owns the nodes of
    its block but for the far sides, unless those are the box's.
    """
    dim, sizes, cuts = len(counts), np.array(counts), np.array(_CUTS[cell_type])
    order = _order(cell_type)
    blocks = _bisect(np.zeros(dim, int), sizes, comm.size)
    low, high = blocks[comm.rank]
    owned_shapes = blocks[:, 1] - blocks[:, 0] + (blocks[:, 1] == sizes)

    places = np.indices(high - low + 1, np.int32).reshape(dim, -1, order=order).T
    is_ghost = (places >= owned_shapes[comm.rank]).any(axis=1)
    by_owner = np.argsort(is_ghost, kind="stable")
    local = np.empty(len(places), np.int32)
    local[by_owner] = np.arange(len(places))
    places = places[by_owner] + low
    owned = len(places) - int(is_ghost.sum())
    ghosts = _ghosts(places[owned:], blocks[:, 0], owned_shapes, order)
    nodes = dolfinx.common.IndexMap(comm, owned, *ghosts, 1)

    local = local.reshape(high - low + 1, order=order)
    corners = np.stack(
        [
            local[
                tuple(slice(far, far + n) for far, n in zip(corner, high - low, strict=True))
            ].ravel(order)
            for corner in np.arange(2**dim)[:, None] >> np.arange(dim) & 1
        ],
        axis=1,
    )
    cells = np.ascontiguousarray(corners[:, cuts]).reshape(-1, cuts.shape[1])
    bricks = np.ravel_multi_index(tuple(places[corners[:, 0]].T), counts, order=order)
    topology = dolfinx.cpp.mesh.Topology(
        dolfinx.mesh.to_type(cell_type),
        nodes,
        dolfinx.common.IndexMap(comm, len(cells)),
        dolfinx.graph.adjacencylist(cells)._cpp_object,
        (len(cuts) * bricks[:, None] + np.arange(len(cuts))).ravel(),
    )
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(dim,))
    geometry = dolfinx.mesh.create_geometry(
        nodes,
        cells,
        dolfinx.fem.coordinate_element(element.basix_element),
        places * (np.array(lengths) / sizes),
        np.ravel_multi_index(tuple(places.T), sizes + 1, order=order),
    )
    mesh = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return dolfinx.mesh.Mesh(mesh, ufl.Mesh(element))


def single_brick(comm: Comm, lengths: Sequence[float]) -> MeshData:
    """A box as one cell, on rank 0. Not collective."""
    dim = len(lengths)
    cell_type, here = BOX_CELLS[dim][0], slice(None if comm.rank == 0 else 0)
    corners = np.indices((2,) * dim).reshape(dim, -1, order=_order(cell_type)).T
    return MeshData(
        cell_type, (corners * np.array(lengths, float))[here], np.arange(2**dim)[None][here]
    )


def _order(cell_type: str) -> Literal["C", "F"]:
    """NumPy's name for the order in which DOLFINx counts the cells and nodes of a box."""
    return "C" if cell_type == "quadrilateral" else "F"


def _bisect(low: Indices, high: Indices, ranks: int) -> Indices:
    """Each rank's least and greatest node along each axis, of shape (ranks, 2, dim).

    This is recursive coordinate bisection: the longest side is cut in proportion to the ranks.
    """
    if ranks == 1:
        return np.array([[low, high]])
    sides = high - low
    axis = np.argmax(sides)
    near_ranks, layer = ranks // 2, sides.prod() // sides[axis]
    cut = np.clip(round(sides[axis] * near_ranks / ranks), 1, sides[axis] - 1)
    near_ranks = int(np.clip(near_ranks, ranks - (sides[axis] - cut) * layer, cut * layer))
    along = np.arange(len(low)) == axis
    near = _bisect(low, np.where(along, low + cut, high), near_ranks)
    return np.concatenate([near, _bisect(low + along * cut, high, ranks - near_ranks)])


def _ghosts(
    places: Indices, lows: Indices, shapes: Indices, order: Literal["C", "F"]
) -> tuple[Indices, Indices]:
    """The global numbers and the owners of nodes, from each rank's first node and owned shape."""
    numbers, owners = np.empty(len(places), np.int64), np.empty(len(places), np.int32)
    firsts = np.cumsum(shapes.prod(axis=1)) - shapes.prod(axis=1)
    least, most = places.min(axis=0, initial=lows.max()), places.max(axis=0, initial=-1)
    for rank in np.flatnonzero(((lows <= most) & (lows + shapes > least)).all(axis=1)):
        within = places - lows[rank]
        theirs = ((within >= 0) & (within < shapes[rank])).all(axis=1)
        steps = np.ravel_multi_index(tuple(within[theirs].T), shapes[rank], order=order)
        numbers[theirs], owners[theirs] = firsts[rank] + steps, rank
    return numbers, owners
