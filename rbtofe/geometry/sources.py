"""A distributed `Domain` from a box or a file, checked for soundness. All of it is collective."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from rbtofe.common.errors import InputError, naming, require_memory
from rbtofe.common.isolated import call_isolated
from rbtofe.common.parallel import Comm, memory_of_root, on_root, warn
from rbtofe.common.progress import showing
from rbtofe.geometry.box import BOX_CELLS, BoxDomain, box_mesh, single_brick
from rbtofe.geometry.cad.attempts import run_gmsh
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.mesh_data import (
    BYTES_PER_CELL,
    MESH_SUFFIXES,
    REGULAR_SIMPLEX,
    SIZE_REMEDY,
    MeshData,
)
from rbtofe.geometry.partitioning import create_domain, split_mesh
from rbtofe.geometry.readers.files import TEXT_SUFFIXES, read_mesh
from rbtofe.geometry.readers.stl import read_stl
from rbtofe.geometry.refinement import refine_uniformly
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import Simplices
from rbtofe.geometry.size_limits import require_file, require_room
from rbtofe.geometry.soundness import conforming, require_sound, require_volume
from rbtofe.geometry.xdmf import read_xdmf

_CELLS_IN_AN_STL = 30_000  # where no size is given; more resolve thinner members, and take longer


def create_box(
    comm: Comm,
    lengths: Sequence[float],
    cells: Sequence[int],
    cell_type: str | None = None,
    refine: int = 0,
) -> Domain:
    """A grid from the origin; of quadrilaterals or hexahedra unless `cell_type` says otherwise."""
    dim = len(lengths)
    counts = [count * 2**refine for count in cells]
    require_room(comm, dim, prod(counts))
    domain = BoxDomain(box_mesh(comm, lengths, counts, cell_type or BOX_CELLS[dim][0]))
    domain.skin = conforming(comm, single_brick(comm, lengths))[1]
    return domain


def read_domain(
    comm: Comm,
    path: Path,
    size: float | None = None,
    parameters: Mapping[str, float] | None = None,
    refine: int = 0,
    numbered: bool = False,
) -> Domain:
    """The domain of a file, refined uniformly. Rank 0 reads or meshes all but plain XDMF.

    If `numbered`, the geometry's own faces and bodies are groups too.
    """
    with naming(path.name):
        require_file(comm, path)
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
                unsplit = on_root(comm, lambda: _read_on_root(*arguments))
                data = comm.scatter(None if unsplit is None else split_mesh(unsplit, comm.size))
        dim = data.points.shape[1]
        stated = data.stated_volume
        curved = data.curved_edges
        with showing(f"checking and distributing the cells of {path.name}"):
            data, skin = conforming(comm, data)
            require_room(comm, dim, comm.allreduce(len(data.cells)) * 2 ** (dim * refine))
            for _ in range(refine):
                data = refine_uniformly(comm, data)
            domain = create_domain(comm, data)
            require_sound(comm, skin, path.name)
            require_volume(comm, domain.volume, stated, path.name)
    domain.skin = skin
    domain.stated_volume = stated
    domain.curved_edges = curved
    for note in data.notes:
        warn(comm, f"{path.name}: {note}")
    return domain


def _read_on_root(
    path: Path, size: float | None, parameters: dict[str, float], memory: float, numbered: bool
) -> MeshData:
    """The mesh in a file, or one that is made of it. Not collective."""
    suffix = path.suffix.lower()
    if suffix == ".stl":
        return _mesh_stl(read_stl(path), size, memory)
    if suffix == ".msh":
        with path.open("rb") as file:
            suffix = ".msh" if file.read(100).lstrip().startswith(b"(") else ""  # Fluent's
    if suffix not in MESH_SUFFIXES:
        return run_gmsh("mesh", "read_gmsh", path, size, parameters, memory, numbered)
    if suffix in TEXT_SUFFIXES:
        return read_mesh(path)
    try:
        return call_isolated("rbtofe.geometry.readers.files", "read_mesh", path)
    except (ChildProcessError, ImportError) as error:
        raise InputError(f"it cannot be read ({error}). Is the file complete?") from None


def _mesh_stl(shape: Shape, size: float | None, memory: float) -> MeshData:
    """Fill the shape of an STL file with tetrahedra, if they fit in `memory` bytes."""
    volume = shape.measure()
    size = size or (volume / _CELLS_IN_AN_STL / REGULAR_SIMPLEX[3]) ** (1 / 3)
    count = volume / size**3 / REGULAR_SIMPLEX[3]
    require_memory(memory, count * BYTES_PER_CELL[3], f"{count:.3g} cells", SIZE_REMEDY)
    mesh: Simplices = run_gmsh("filling", "fill_facets", shape, size)
    groups = tuple(
        replace(
            group,
            members=mesh.facets[np.isin(mesh.faces, group.members)]
            if group.dim == 2
            else mesh.cells,
        )
        for group in shape.groups
    )
    return MeshData("tetrahedron", mesh.points, mesh.cells, groups, stated_volume=volume)
