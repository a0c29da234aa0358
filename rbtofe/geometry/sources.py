"""Domains and shapes from boxes and files, each through the gate. All of it is collective."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from rbtofe.common.errors import InputError, naming, require_at_most, require_memory
from rbtofe.common.isolated import call_isolated
from rbtofe.common.parallel import Comm, from_root, memory, memory_of_root, on_root, warn
from rbtofe.common.progress import showing
from rbtofe.geometry.attempts import call_gmsh
from rbtofe.geometry.box import BOX_CELLS, box_data
from rbtofe.geometry.domain import Domain, Region
from rbtofe.geometry.gate import conforming, require_sound, require_volume
from rbtofe.geometry.mesh_data import BYTES_PER_CELL, MESH_SUFFIXES, SIZE_REMEDY, Group, MeshData
from rbtofe.geometry.mesh_shape import shape_of_mesh
from rbtofe.geometry.readers.files import TEXT_SUFFIXES, read_mesh
from rbtofe.geometry.readers.stl import read_stl
from rbtofe.geometry.refinement import refine_uniformly
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import Simplices
from rbtofe.geometry.xdmf import read_xdmf

_MOST_CELLS = 2_000_000_000
_CELLS_IN_AN_STL, _TETRAHEDRON = 30_000, 0.118  # by default; and the volume of one at edge 1
_MOST_FILE_BYTES, _MOST_SCRIPT_BYTES = 20_000_000_000, 100_000_000


def create_box(
    comm: Comm,
    lengths: Sequence[float],
    cells: Sequence[int],
    cell_type: str | None = None,
    refine: int = 0,
) -> Domain:
    """A grid from the origin; of quadrilaterals or hexahedra unless `cell_type` says otherwise."""
    dim, counts = len(lengths), [count * 2**refine for count in cells]
    require_room(comm, dim, prod(counts))
    domain = create_domain(comm, box_data(comm, lengths, counts, cell_type or BOX_CELLS[dim][0]))
    domain.skin = conforming(comm, box_data(comm, lengths, [1] * dim, BOX_CELLS[dim][0]))[1]
    return domain


def read_domain(
    comm: Comm,
    path: Path,
    size: float | None = None,
    parameters: Mapping[str, float] | None = None,
    refine: int = 0,
    numbered: bool = False,
) -> Domain:
    """The domain of a file, refined uniformly. Rank 0 reads all but plain XDMF, or meshes it.

    If `numbered`, the geometry's own faces and bodies are groups too.
    """
    with naming(path.name):
        _require_file(comm, path)
        with showing(f"reading {path.name}"):
            data = read_xdmf(comm, path) if path.suffix.lower() == ".xdmf" else None
            if data is None:
                arguments = (
                    path.absolute(),
                    size,
                    dict(parameters or {}),
                    memory_of_root(comm),
                    numbered,
                )
                whole = on_root(comm, lambda: _read_whole(*arguments))
                data = comm.scatter(None if whole is None else split_mesh(whole, comm.size))
        dim, stated, curved = data.points.shape[1], data.stated_volume, data.curved_edges
        with showing(f"checking and distributing the cells of {path.name}"):
            data, skin = conforming(comm, data)
            require_room(comm, dim, comm.allreduce(len(data.cells)) * 2 ** (dim * refine))
            for _ in range(refine):
                data = refine_uniformly(comm, data)
            domain = create_domain(comm, data)
            require_sound(comm, skin, path.name)
            require_volume(comm, domain.volume, stated, path.name)
    domain.skin, domain.stated_volume, domain.curved_edges = skin, stated, curved
    for note in data.notes:
        warn(comm, f"{path.name}: {note}")
    return domain


def _read_whole(
    path: Path, size: float | None, parameters: dict[str, float], room: float, numbered: bool
) -> MeshData:
    """The mesh in a file, or one that is made of it. Not collective."""
    suffix = path.suffix.lower()
    if suffix == ".stl":
        return _mesh_stl(read_stl(path), size, room)
    if suffix == ".msh":
        with path.open("rb") as file:
            suffix = ".msh" if file.read(100).lstrip().startswith(b"(") else ""  # Fluent's
    if suffix not in MESH_SUFFIXES:
        return _call_gmsh("gmsh_model", "read_gmsh", path, size, parameters, room, numbered)
    if suffix in TEXT_SUFFIXES:
        return read_mesh(path)
    try:
        return call_isolated("rbtofe.geometry.readers.files", "read_mesh", path)
    except (ChildProcessError, ImportError) as error:
        raise InputError(f"it cannot be read ({error}). Is the file complete?") from None


def _mesh_stl(shape: Shape, size: float | None, room: float) -> MeshData:
    volume = shape.measure()
    size = size or (volume / _CELLS_IN_AN_STL / _TETRAHEDRON) ** (1 / 3)
    count = volume / size**3 / _TETRAHEDRON
    require_memory(room, count * BYTES_PER_CELL[3], f"{count:.3g} cells", SIZE_REMEDY)
    mesh: Simplices = _call_gmsh("filling", "fill_facets", shape, size)
    groups = tuple(
        replace(
            each,
            members=mesh.facets[np.isin(mesh.faces, each.members)] if each.dim == 2 else mesh.cells,
        )
        for each in shape.groups
    )
    return MeshData("tetrahedron", mesh.points, mesh.cells, groups, stated_volume=volume)


def load_shape(
    comm: Comm, path: Path, parameters: Mapping[str, float], required: bool
) -> tuple[Shape, float] | None:
    """As `read_shape`, also for an STL file, and only if the shape passes the gate."""
    if path.suffix.lower() != ".stl":
        found = read_shape(comm, path, parameters, required)
    else:
        with naming(path.name), showing(f"reading {path.name}"):
            _require_file(comm, path)
            found = from_root(comm, lambda: read_stl(path)), np.inf
    if found is not None:
        with naming(path.name):
            shape = found[0]
            require_sound(comm, shape.outside, path.name, may_cross=not shape.faceted)
            require_volume(comm, shape.measure(), shape.stated_volume, path.name)
    return found


def fill_geometry(
    comm: Comm, path: Path, parameters: Mapping[str, float], size: float, timeout: float
) -> tuple[Shape, Simplices] | None:
    """As `fill_shape`, for any file. A mesh keeps its own cells."""
    if path.suffix.lower() in MESH_SUFFIXES:
        return from_root(
            comm, lambda: shape_of_mesh(read_domain(MPI.COMM_SELF, path, numbered=True))
        )
    if path.suffix.lower() != ".stl":
        return fill_shape(comm, path, parameters, size, timeout)
    found = load_shape(comm, path, parameters, required=True)
    assert found is not None
    return found[0], fill_facets(comm, found[0], size, timeout)


def fill_facets(comm: Comm, shape: Shape, size: float, timeout: float) -> Simplices:
    """Replicated cells in a faceted shape, as `filling.fill_facets` gives them."""
    return from_root(
        comm, lambda: _call_gmsh("filling", "fill_facets", shape, size, timeout=timeout)
    )


def read_shape(
    comm: Comm, path: Path, parameters: Mapping[str, float], required: bool
) -> tuple[Shape, float] | None:
    """The replicated surface of a 3D .geo or CAD file, and the largest size that a script asks for.

    None where `gmsh_shape.read_shape` gives none.
    """
    arguments = (path.absolute(), dict(parameters), memory_of_root(comm), required)
    with naming(path.name):
        _require_file(comm, path)
        found = from_root(comm, lambda: _call_gmsh("gmsh_shape", "read_shape", *arguments))
    if found is None:
        return None
    shape, largest, notes = found
    for note in notes:
        warn(comm, f"{path.name}: {note}")
    return shape, largest


def fill_shape(
    comm: Comm, path: Path, parameters: Mapping[str, float], size: float, timeout: float
) -> tuple[Shape, Simplices] | None:
    """A replicated shape and cells in it, as `gmsh_shape.fill_shape` gives them."""
    arguments = (path.absolute(), dict(parameters), memory_of_root(comm), size)
    return from_root(
        comm, lambda: _call_gmsh("gmsh_shape", "fill_shape", *arguments, timeout=timeout)
    )


def _require_file(comm: Comm, path: Path) -> None:
    if not from_root(comm, path.is_file):
        raise InputError(f"there is no file {path}. The path is relative to the problem file.")
    length = from_root(comm, lambda: path.stat().st_size)
    most = _MOST_SCRIPT_BYTES if path.suffix.lower() == ".geo" else _MOST_FILE_BYTES
    require_at_most(
        length, most, "bytes", "Use a coarser mesh with domain.refine, or XDMF with HDF5."
    )
    require_memory(memory_of_root(comm), 10 * length, "reading it", "Use a coarser mesh.")


def require_room(comm: Comm, dim: int, cells: int) -> None:
    """Refuse more cells than fit in memory, and fewer than there are ranks."""
    require_memory(memory(comm), cells * BYTES_PER_CELL[dim], f"{cells:.3g} cells", SIZE_REMEDY)
    require_at_most(cells, _MOST_CELLS, "cells", SIZE_REMEDY)
    if cells < comm.size:
        raise InputError(f"there are more ranks ({comm.size}) than cells ({cells}). Use fewer.")


def _call_gmsh(module: str, function: str, *arguments: object, timeout: float | None = None) -> Any:
    """A function whose first argument is a file gets one attempt's settings as its last."""
    module, path = f"rbtofe.geometry.{module}", arguments[0]
    try:
        if isinstance(path, Path):
            return call_gmsh(module, function, path.name, *arguments, timeout=timeout)
        return call_isolated(module, function, *arguments, timeout=timeout)
    except ChildProcessError as error:
        raise InputError(f"Gmsh stopped on it ({error}). Is the file complete?") from None
    except (ImportError, OSError) as error:
        raise InputError(
            f"Gmsh cannot read it ({error}). If a library is missing, `make setup` in the rbtofe "
            "folder installs it."
        ) from None


def split_mesh(data: MeshData, ranks: int) -> list[MeshData]:
    """Even stretches of a whole mesh, so that all ranks share the work of partitioning it."""

    def stretch(rows: np.ndarray, rank: int) -> np.ndarray:
        return rows[len(rows) * rank // ranks : len(rows) * (rank + 1) // ranks]

    return [
        replace(
            data,
            points=stretch(data.points, rank),
            cells=stretch(data.cells, rank),
            groups=tuple(
                replace(group, members=stretch(group.members, rank)) if group.dim else group
                for group in data.groups
            ),
        )
        for rank in range(ranks)
    ]


def create_domain(comm: Comm, data: MeshData, partitioner: Callable | None = None) -> Domain:
    """Distribute a mesh, by DOLFINx's own partitioner or the one given."""
    element = basix.ufl.element("Lagrange", data.cell_type, 1, shape=data.points.shape[1:])
    domain = Domain(
        dolfinx.mesh.create_mesh(comm, data.cells, ufl.Mesh(element), data.points, partitioner)
    )
    for group in data.groups:
        region = _distribute(domain, group)
        for name in set(group.names):
            domain.groups.setdefault(name, []).append(region)
    return domain


def _distribute(domain: Domain, group: Group) -> Region | None:
    if not group.attached:
        return None
    if group.dim == 0:
        return Region(0, np.empty(0, np.int32), group.members.astype(float))
    mesh, comm, rows = domain.mesh, domain.comm, group.members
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
