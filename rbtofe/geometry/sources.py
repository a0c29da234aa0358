"""Domains from boxes and from Gmsh files. Every function here is collective."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from pathlib import Path

import basix.ufl
import dolfinx
import numpy as np
import ufl

from rbtofe.common.errors import InputError, naming, require_memory
from rbtofe.common.isolated import call_isolated
from rbtofe.common.parallel import Comm, memory, on_root, warn
from rbtofe.geometry.domain import Domain, Region
from rbtofe.geometry.mesh_data import BYTES_PER_CELL, SIZE_REMEDY, Group, MeshData

BOX_CELLS = {2: ("quadrilateral", "triangle"), 3: ("hexahedron", "tetrahedron")}


def _require_room(comm: Comm, dim: int, cells: int) -> None:
    require_memory(memory(comm), cells * BYTES_PER_CELL[dim], f"{cells:.3g} cells", SIZE_REMEDY)
    if cells < comm.size:
        raise InputError(f"there are more ranks ({comm.size}) than cells ({cells}). Use fewer.")


def create_box(
    comm: Comm, lengths: Sequence[float], cells: Sequence[int], cell_type: str | None = None
) -> Domain:
    """A grid from the origin; of quadrilaterals or hexahedra unless `cell_type` says otherwise."""
    dim = len(lengths)
    _require_room(comm, dim, prod(cells))
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    shape = dolfinx.mesh.to_type(cell_type or BOX_CELLS[dim][0])
    corners = [np.zeros(dim), np.array(lengths, dtype=float)]
    return Domain(create(comm, corners, cells, shape, ghost_mode=dolfinx.mesh.GhostMode.none))


def read_domain(
    comm: Comm,
    path: Path,
    size: float | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Domain:
    """The domain of a .geo or .msh file. Rank 0 reads it, and DOLFINx distributes it."""
    available = memory(comm)
    with naming(path.name):
        whole = on_root(comm, lambda: _read(path, size, dict(parameters or {}), available))
        outline, cells = comm.bcast(whole and (_outline(whole), len(whole.cells)))
        data = whole or outline
        dim = data.points.shape[1]
        _require_room(comm, dim, cells)
        element = ufl.Mesh(basix.ufl.element("Lagrange", data.cell_type, 1, shape=(dim,)))
        domain = Domain(dolfinx.mesh.create_mesh(comm, data.cells, element, data.points))
    for note in data.notes:
        warn(comm, f"{path.name}: {note}")
    for group in data.groups:
        region = _distribute(domain, group, data)
        for name in set(group.names):
            domain.groups.setdefault(name, []).append(region)
    return domain


def _read(path: Path, size: float | None, parameters: dict[str, float], memory: float) -> MeshData:
    if not path.is_file():
        raise InputError(f"there is no file {path}. The path is relative to the problem file.")
    try:
        arguments = (path.absolute(), size, parameters, memory)
        return call_isolated("rbtofe.geometry.gmsh_model", "read_gmsh", *arguments)
    except ChildProcessError as error:
        raise InputError(f"Gmsh stopped on it ({error}). Is the file complete?") from None
    except (ImportError, OSError) as error:
        raise InputError(
            f"Gmsh cannot read it ({error}). If a library is missing, `make setup` in the rbtofe "
            "folder installs it."
        ) from None


def _outline(data: MeshData) -> MeshData:
    """The same description without the large arrays, for the other ranks."""
    groups = tuple(g if g.dim == 0 else replace(g, members=g.members[:0]) for g in data.groups)
    return replace(data, points=data.points[:0], cells=data.cells[:0], groups=groups)


def _distribute(domain: Domain, group: Group, data: MeshData) -> Region | None:
    if not group.attached:
        return None
    if group.dim == 0:
        return Region(0, np.empty(0, np.int32), group.members.astype(float))
    mesh, comm = domain.mesh, domain.comm
    rows = data.cells[group.members.astype(int)] if group.dim == domain.dim else group.members
    mesh.topology.create_connectivity(group.dim, 0)
    vertices, values = dolfinx.io.distribute_entity_data(
        mesh, group.dim, np.ascontiguousarray(rows, np.int64), np.ones(len(rows), np.int32)
    )
    tags = dolfinx.mesh.meshtags_from_entities(
        mesh, group.dim, dolfinx.graph.adjacencylist(vertices.astype(np.int32)), values
    )
    owned = tags.indices[tags.indices < mesh.topology.index_map(group.dim).size_local]
    complete = comm.allreduce(len(owned)) == comm.allreduce(len(rows))
    return Region(group.dim, owned) if complete else None
