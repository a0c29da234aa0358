"""Read design.vtu and part.vtu through PyVista. Runs in a process of its own, without MPI."""

from pathlib import Path

import numpy as np
import pyvista

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import InputError
from rbtofe.results.vtu import FORMAT, QUADRATIC_CELLS


def read_cell_values(path: Path, name: str) -> tuple[Floats, Floats, Floats]:
    """The cells' centres, their data of that name, and their box."""
    grid, values = _read_design(path, name)
    return np.array(grid.cell_centers().points), values, np.reshape(grid.bounds, (3, 2)).T


def read_line_values(path: Path, name: str) -> tuple[Floats, Floats]:
    """The ends of the lines, of shape (lines, 2, 3), and their data of that name."""
    grid, values = _read_design(path, name)
    if set(grid.celltypes) != {pyvista.CellType.LINE}:
        raise InputError(f"{path} holds other cells than bars.")
    return np.array(grid.points[grid.cell_connectivity]).reshape(-1, 2, 3), values


def _read_design(path: Path, name: str) -> tuple[pyvista.UnstructuredGrid, Floats]:
    try:
        grid = pyvista.read(path)
        values = np.array(grid.cell_data[name], dtype=float)
    except (KeyError, OSError, ValueError):
        raise InputError(f"{path} is not a whole VTU file with cell data {name!r}.") from None
    _require_known_format(path, grid)
    return grid, values


def _require_known_format(path: Path, grid: pyvista.UnstructuredGrid) -> None:
    if "rbtofe_format" in grid.field_data and grid.field_data["rbtofe_format"][0] > FORMAT:
        raise InputError(f"{path} comes from a later version of rbtofe. Upgrade to read it.")


def read_part(path: Path) -> tuple[Floats, Indices]:
    """The points, and the corners of each cell."""
    try:
        grid = pyvista.read(path)
        ((kind, cells),) = grid.cells_dict.items()
        dim = {number: dim for dim, number in QUADRATIC_CELLS.items()}[kind]
    except (KeyError, OSError, ValueError):
        raise InputError(f"{path} is not a whole VTU file of quadratic cells.") from None
    _require_known_format(path, grid)
    return np.array(grid.points[:, :dim]), np.array(cells[:, : dim + 1])
