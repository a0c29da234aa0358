"""Read a stored design onto a mesh, however either is ordered. All of it is collective."""

import itertools
from pathlib import Path

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import InputError, naming
from rbtofe.common.isolated import call_isolated
from rbtofe.common.parallel import Comm, from_root, on_root
from rbtofe.common.post import Post, fetch_rows
from rbtofe.geometry.ground import Ground
from rbtofe.geometry.nodes import Cells
from rbtofe.geometry.xdmf import read_cells
from rbtofe.geometry.xdmf_items import read_grids


def read_density(source: Path, domain: Cells) -> Floats:
    """The density of the owned cells, from a VTU or XDMF file or a folder with one."""
    comm = domain.comm
    path = from_root(comm, lambda: _find_file(source))
    if isinstance(domain, Ground):
        return _read_areas(path, domain) / domain.section
    centres, density = (_read_xdmf if path.suffix == ".xdmf" else _read_vtu)(comm, path)
    if comm.allreduce(density.ndim != 1 or not np.all(np.abs(density - 0.5) <= 0.5 + 1e-6)):
        raise InputError(f"{path} has densities outside [0, 1].")
    centres = np.pad(centres, ((0, 0), (0, 3 - centres.shape[1])))[:, : domain.dim]
    count, values = comm.allreduce(len(density)), _match(domain, centres, density)
    if comm.allreduce(count != domain.cell_count or bool(np.isnan(values).any())):
        raise InputError(
            f"{path} holds another mesh ({count} cells; the problem has {domain.cell_count}). "
            "Use the [domain] that the design was made with."
        )
    return np.clip(values, 0, 1)


def is_on_grid(comm: Comm, source: Path) -> bool:
    """Whether a stored design is on an immersed grid, whose bricks have the cell data "share"."""

    def search() -> bool:
        with _find_file(source).open("rb") as file:
            return any(b'Name="share"' in line for line in file)

    return from_root(comm, search)


def _find_file(source: Path) -> Path:
    named = source.suffix in (".vtu", ".xdmf")
    paths = [source] if named else [source / "design.vtu", source / "design.xdmf"]
    if (found := next(filter(Path.is_file, paths), None)) is None:
        raise InputError(f"there is no {paths[0]}. Give a results folder, or a density up to 1.")
    return found


def _read_vtu(comm: Comm, path: Path, name: str = "density") -> tuple[Floats, Floats]:
    def read() -> tuple[Floats, Floats]:
        try:
            return call_isolated("rbtofe.results.vtk", "read_design", path, name)
        except ChildProcessError as error:
            raise InputError(f"{path} cannot be read ({error}).") from None

    return on_root(comm, read) or (np.empty((0, 3)), np.empty(0))


def _read_areas(path: Path, ground: Ground) -> Floats:
    ends, areas = ground.comm.bcast(_read_vtu(ground.comm, path, "area"))
    if not np.all((areas > 0) & np.isfinite(areas)):
        raise InputError(f"{path} has areas that are not positive.")
    ends = ends.reshape(-1, 2, 3)[:, :, : ground.dim]
    either = np.concatenate([ends, ends[:, ::-1]]).reshape(-1, 2 * ground.dim)
    own = ground.coordinates[ground.cell_nodes].reshape(-1, 2 * ground.dim)
    distances, found = spatial.KDTree(either).query(own)
    if ground.comm.allreduce(len(areas) != ground.cell_count or distances.max() > ground.tolerance):
        raise InputError(
            f"{path} holds another truss ({len(areas)} bars; the problem has {ground.cell_count}). "
            "Use the [truss] that the design was made with."
        )
    return np.tile(areas, 2)[found]


def _read_xdmf(comm: Comm, path: Path) -> tuple[Floats, Floats]:
    with naming(path):
        grids = read_grids(comm, path)
        data = read_cells(comm, grids)
        item = next((grid.values["density"] for grid in grids if "density" in grid.values), None)
        if item is None or item.rows != comm.allreduce(len(data.cells)):
            raise InputError("it holds no cell data 'density'.")
        return fetch_rows(comm, data.points, data.cells).mean(axis=1), item.read(comm)[:, 0]


def _match(domain: Cells, centres: Floats, values: Floats) -> Floats:
    """For each owned cell, the value at the nearest of any rank's centres; NaN if none is near."""
    comm, reach = domain.comm, 10 * domain.tolerance

    def keepers(points: Floats) -> Indices:
        """Space is cut into bins, which are dealt out to the ranks."""
        bins = np.floor((points - domain.lower) / (8 * domain.cell_size)).astype(int)
        return bins @ np.array([1, 7919, 104729])[: domain.dim] % comm.size

    # A centre goes to every rank that a cell within reach of it could ask.
    shifts = itertools.product((-reach, reach), repeat=domain.dim)
    first = comm.size * np.arange(len(centres))
    pairs = np.unique([first + keepers(centres + np.array(shift)) for shift in shifts])
    offers, asks = Post(comm, pairs % comm.size), Post(comm, keepers(domain.midpoints))
    offered = offers.send(np.column_stack([centres, values])[pairs // comm.size])
    tree = spatial.KDTree(offered[:, :-1])
    _, nearest = tree.query(asks.send(domain.midpoints), distance_upper_bound=reach)
    return asks.reply(np.append(offered[:, -1], np.nan)[nearest])
