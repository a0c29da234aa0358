"""Take the cells and physical groups out of Gmsh's current model."""

from collections.abc import Iterator, Mapping

import gmsh
import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import InputError
from rbtofe.geometry.mesh_data import (
    CELL_TYPES,
    CORNER_ORDER,
    ENTITIES,
    STRAIGHTENED,
    Group,
    MeshData,
)


def extract_mesh(numbered: bool, solids: Mapping[int, list[int]]) -> MeshData:
    """Every cell of the highest dimension, once, whatever groups it is in.

    If `numbered`, each entity is a group too, and `solids` names the volumes of a file's solids.
    """
    dim = next((d for d in (3, 2) if len(gmsh.model.mesh.getElementTypes(d))), None)
    if dim is None:
        raise InputError("it holds no surface or volume cells. Is it a complete, meshed Gmsh file?")
    kinds = [gmsh.model.mesh.getElementProperties(k) for k in gmsh.model.mesh.getElementTypes(dim)]
    corners = {kind[5] for kind in kinds}
    split = dim == 2 and len(corners) > 1
    if dim == 3 and corners not in ({4}, {8}):
        raise InputError(
            f"it holds {', '.join(kind[0] for kind in kinds)} cells. "
            "Mesh it with tetrahedra alone, or with hexahedra alone."
        )
    notes = []
    if split:
        notes.append("the mesh mixes cell types, so each quadrilateral is cut into two triangles.")
    if any(kind[2] > 1 for kind in kinds):
        notes.append(STRAIGHTENED)

    node_tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(node_tags)
    node_tags, coordinates = node_tags[order].astype(np.int64), coordinates.reshape(-1, 3)[order]
    listed = _elements(dim, [-1], split)
    used, renumbered = np.unique(listed, return_inverse=True)
    # An MSH 2.2 file lists a cell once for each group that holds it.
    first = np.unique(_identity(listed), return_index=True)[1]
    cells = renumbered.reshape(listed.shape)[np.sort(first)]
    points = _in_plane(coordinates[np.searchsorted(node_tags, used)], dim)

    groups, known = [], np.zeros(len(node_tags), bool)
    known[np.searchsorted(node_tags, used)] = True
    for names, group_dim, entities in entity_sets(dim if numbered else 0, solids):
        if group_dim == 0:
            places = [point_place(entity)[:dim] for entity in entities]
            groups.append(Group(names, 0, np.reshape(places, (-1, dim))))
            continue
        rows = _elements(group_dim, entities, split) if group_dim <= dim else np.empty((0, 0), int)
        if not (rows.size and known[np.searchsorted(node_tags, rows)].all()):
            groups.append(Group(names, group_dim, np.empty((0, 0), int), attached=False))
        else:
            once = np.unique(_identity(rows), return_index=True)[1]
            groups.append(Group(names, group_dim, np.searchsorted(used, rows[once])))
    return MeshData(CELL_TYPES[dim, cells.shape[1]], points, cells, tuple(groups), tuple(notes))


def entity_sets(
    dim: int, solids: Mapping[int, list[int]]
) -> Iterator[tuple[tuple[str, ...], int, list[int]]]:
    """The names, dimension and entities of each group, and of the bodies and faces of `dim`."""
    for kind, tag in gmsh.model.getPhysicalGroups():
        names = tuple(filter(None, (gmsh.model.getPhysicalName(kind, tag), str(tag))))
        yield names, kind, list(gmsh.model.getEntitiesForPhysicalGroup(kind, tag))
    for kind in (dim - 1, dim) if dim else ():
        own = {tag: [tag] for _, tag in gmsh.model.getEntities(kind)}
        for number, entities in (solids if kind == 3 and solids else own).items():
            yield (f"{ENTITIES[kind]} {number}",), kind, entities


def _elements(dim: int, entities: list[int], split: bool) -> Indices:
    """Corner node tags of the elements of some entities; empty if their shapes differ."""
    blocks = []
    for entity in entities:
        kinds, _, node_lists = gmsh.model.mesh.getElements(dim, entity)
        for kind, nodes in zip(kinds, node_lists, strict=True):
            _, _, _, count, _, corners = gmsh.model.mesh.getElementProperties(kind)
            rows = nodes.reshape(-1, count)[:, :corners].astype(np.int64)
            if split and corners == 4:
                blocks.append(rows[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3))
            else:
                blocks.append(rows[:, CORNER_ORDER.get((dim, corners), slice(None))])
    if len({block.shape[1] for block in blocks}) != 1:
        return np.empty((0, 0), np.int64)
    return np.concatenate(blocks)


def _identity(rows: Indices) -> np.ndarray:
    """One sortable item for each row, the same whatever the order of its nodes."""
    ordered = np.ascontiguousarray(np.sort(rows, axis=1))
    return ordered.view(f"V{ordered.itemsize * rows.shape[1]}").ravel()


def point_place(point: int) -> Floats:
    """The coordinates of one of the geometry's points."""
    coordinates = gmsh.model.mesh.getNodes(0, point)[1]
    if len(coordinates):
        return coordinates[:3]
    nodes = gmsh.model.mesh.getElements(0, point)[2]
    return gmsh.model.mesh.getNode(nodes[0][0])[0] if nodes else gmsh.model.getValue(0, point, [])


def _in_plane(points: Floats, dim: int) -> Floats:
    extent = np.ptp(points, axis=0)
    if dim == 2 and extent[2] > 1e-9 * extent.max():
        raise InputError(
            "it holds a surface that does not lie in an x-y plane, and no volume cells. "
            "Define a Volume (and in a .msh file a Physical Volume) for a 3D problem."
        )
    return np.ascontiguousarray(points[:, :dim])
