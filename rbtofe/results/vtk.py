"""design.vtu and design.png through PyVista. Runs in a process of its own, without MPI."""

from pathlib import Path

import numpy as np
import pyvista

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import InputError
from rbtofe.results.folder import atomically

FORMAT = 1
# VTK goes round a face; DOLFINx counts along the axes.
_CELLS = {
    "triangle": (pyvista.CellType.TRIANGLE, [0, 1, 2]),
    "quadrilateral": (pyvista.CellType.QUAD, [0, 1, 3, 2]),
    "tetrahedron": (pyvista.CellType.TETRA, [0, 1, 2, 3]),
    "hexahedron": (pyvista.CellType.HEXAHEDRON, [0, 1, 3, 2, 4, 5, 7, 6]),
}


def write_design(path: Path, shape: str, points: Floats, cells: Indices, density: Floats) -> None:
    """Write cells given in DOLFINx's node order."""
    kind, order = _CELLS[shape]
    if shape in ("tetrahedron", "hexahedron"):
        # DOLFINx takes cells of either handedness; VTK gives left-handed ones a negative volume.
        third, mirrored = (3, [0, 2, 1, 3]) if len(order) == 4 else (4, [4, 5, 6, 7, 0, 1, 2, 3])
        left = np.linalg.det(points[cells[:, [1, 2, third]]] - points[cells[:, :1]]) < 0
        cells = np.where(left[:, None], cells[:, mirrored], cells)
    grid = pyvista.UnstructuredGrid({kind: cells[:, order]}, points)
    grid.cell_data["density"] = density
    grid.field_data["rbtofe_format"] = [FORMAT]
    with atomically(path) as partial:
        grid.save(partial)


def read_design(path: Path) -> tuple[Floats, Floats]:
    """The cells' centres and densities."""
    try:
        grid = pyvista.read(path)
        density = np.array(grid.cell_data["density"], dtype=float)
    except (KeyError, OSError, ValueError):
        raise InputError(f"{path} is not a whole VTU file with cell data 'density'.") from None
    if "rbtofe_format" in grid.field_data and grid.field_data["rbtofe_format"][0] > FORMAT:
        raise InputError(f"{path} comes from a later version of rbtofe. Upgrade to read it.")
    return np.array(grid.cell_centers().points), density


def draw_design(source: Path, path: Path) -> None:
    """Draw a 2D design in grey levels, or a 3D one, cut at half its peak, inside its outline."""
    grid = pyvista.read(source)
    width, height, depth = np.ptp(grid.points, axis=0)
    shape = 0.7 if depth else np.clip(height / width, 0.2, 1)
    plotter = pyvista.Plotter(off_screen=True, window_size=[1200, int(1200 * shape)])
    plotter.set_background("white")
    edges = grid.extract_feature_edges(30, non_manifold_edges=False, manifold_edges=False)
    if edges.n_cells:
        plotter.add_mesh(edges, color="grey", line_width=1.5)
    if depth:
        nodal = grid.cell_data_to_point_data()
        level = 0.5 * nodal.point_data["density"].max()
        part = nodal.clip_scalar(scalars="density", value=level, invert=False)
        if part.n_cells:
            plotter.add_mesh(
                part, color="lightsteelblue", smooth_shading=True, split_sharp_edges=True
            )
        plotter.view_vector((0.6, -1, 0.6), viewup=(0, 0, 1))
        plotter.camera.zoom(1.1)
    else:
        shading = {"cmap": "gray_r", "clim": (0, 1), "lighting": False, "show_scalar_bar": False}
        plotter.add_mesh(grid, scalars="density", **shading)
        plotter.view_xy()
        plotter.enable_parallel_projection()
        plotter.camera.parallel_scale = 0.53 * max(height, width * shape)
    with atomically(path) as partial:
        plotter.screenshot(partial)
