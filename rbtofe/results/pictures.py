"""The pictures that need labels, tubes or a cut through cells, by PyVista.

This runs in a process of its own, without MPI.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyvista

from rbtofe.common.arrays import Floats
from rbtofe.results.folder import atomically
from rbtofe.results.portrait import SETTINGS as PORTRAIT
from rbtofe.results.portrait import picture_size
from rbtofe.results.surface import Surface
from rbtofe.results.vtu import vtk_cells
from rbtofe.structures.gathered import GatheredDesign, Glyphs

_STEEL = "lightsteelblue"


@dataclass(frozen=True)
class PictureSettings:
    """Proportions besides `PortraitSettings`. They are chosen by eye, and affect no result.

    Attributes:
        setup_margin: The size of a 2D view over the design's, with room for arrows and labels.
        low_height: A 3D design is low if its height is under this share of its diagonal.
        low_zoom: A low design leaves room for this zoom.
        tall_zoom: Any other needs this one to fit.
        arrow_length: As a share of the diagonal.
        most_bars: More would take long to draw, and be too thin to see.
        bar_radius: The radius of the thickest bar, as a share of the diagonal.
        bar_radius_per_side: The most that it may be of the shortest side.
    """

    setup_margin: float = 1.45
    low_height: float = 0.55
    low_zoom: float = 1.1
    tall_zoom: float = 0.95
    arrow_length: float = 0.08
    most_bars: int = 20_000
    bar_radius: float = 0.01
    bar_radius_per_side: float = 0.04


SETTINGS = PictureSettings()


def draw_design(path: Path, design: GatheredDesign) -> None:
    """A 3D design cut at half its peak, or bars drawn to size."""
    grid = _to_grid(design)
    plotter = _create_plotter(grid)
    _PAINTERS[design.shape](plotter, design, grid)
    _save(plotter, grid, path)


def draw_setup(
    path: Path,
    design: GatheredDesign,
    glyphs: Glyphs,
    faces: dict[str, Floats],
    outline: Surface | None,
) -> None:
    """The domain with its supports in blue, loads in red, payloads in green, and faces' numbers.

    The `outline` of a true shape takes the place of the cells'.
    """
    grid = _to_grid(design)
    boundary = (
        grid
        if outline is None
        else pyvista.PolyData.from_regular_faces(outline.points, outline.triangles)
    )
    plotter = _create_plotter(boundary)
    length = SETTINGS.arrow_length * np.linalg.norm(np.ptp(design.points, axis=0))
    plotter.add_mesh(boundary, color="gainsboro", opacity=0.35)
    if "density" in design.fields and (held := grid.threshold(0.99, scalars="density")).n_cells:
        plotter.add_mesh(held, color="dimgrey")
    if len(glyphs.supports):
        plotter.add_points(
            glyphs.supports, color="royalblue", point_size=8, render_points_as_spheres=True
        )
    text = {"show_points": False, "always_visible": True, "shape": None}
    for name, arrows in glyphs.loads.items():
        points, directions = np.hsplit(arrows, 2)
        plotter.add_arrows(points, directions, mag=length, color="crimson")
        plotter.add_point_labels(
            points[:1] + length * directions[:1], [name], text_color="crimson", font_size=18, **text
        )
    for name, points in glyphs.payloads.items():
        plotter.add_points(points, color="seagreen", point_size=14, render_points_as_spheres=True)
        plotter.add_point_labels(points[:1], [name], text_color="seagreen", font_size=18, **text)
    if faces:
        plotter.add_point_labels(np.array([*faces.values()]), [*faces], font_size=13, **text)
    plotter.add_axes()
    _save(plotter, grid, path, margin=SETTINGS.setup_margin)


def _paint_volumes(plotter: pyvista.Plotter, design: GatheredDesign, grid: pyvista.DataSet) -> None:
    """The material above half of the peak density."""
    nodal = grid.cell_data_to_point_data()
    level = 0.5 * nodal.point_data["density"].max()
    part = nodal.clip_scalar(scalars="density", value=level, invert=False)
    if part.n_cells:
        plotter.add_mesh(part, color=_STEEL, smooth_shading=True, split_sharp_edges=True)


def _paint_lines(plotter: pyvista.Plotter, design: GatheredDesign, grid: pyvista.DataSet) -> None:
    """Bars as tubes, whose width is proportional to the area in 2D, and to its root in 3D."""
    ends, shares = design.lines(SETTINGS.most_bars)
    extent = np.ptp(design.points, axis=0)
    lines = pyvista.line_segments_from_points(design.points[ends].reshape(-1, 3))
    thickest = min(
        SETTINGS.bar_radius * np.linalg.norm(extent),
        SETTINGS.bar_radius_per_side * extent[extent > 0].min(),
    )
    lines["radius"] = np.repeat(thickest * shares ** (0.5 if extent[2] else 1), 2)
    tubes = lines.tube(scalars="radius", absolute=True, n_sides=12)
    look = {"color": _STEEL, "smooth_shading": True} if extent[2] else {"color": "black"}
    plotter.add_mesh(tubes, scalars=None, **look)
    plotter.add_points(design.points, color="grey", point_size=2)


def _to_grid(design: GatheredDesign) -> pyvista.UnstructuredGrid:
    kind, cells = vtk_cells(design)
    grid = pyvista.UnstructuredGrid({kind: cells}, design.points)
    for name, values in design.fields.items():
        grid.cell_data[name] = values
    return grid


def _create_plotter(grid: pyvista.DataSet) -> pyvista.Plotter:
    plotter = pyvista.Plotter(off_screen=True, window_size=[*picture_size(grid.points)])
    plotter.set_background("white")
    lines = grid.extract_feature_edges(
        PORTRAIT.outline_angle, non_manifold_edges=False, manifold_edges=False
    )
    if lines.n_cells:
        plotter.add_mesh(lines, color="grey", line_width=1.5)
    return plotter


def _save(
    plotter: pyvista.Plotter, grid: pyvista.DataSet, path: Path, margin: float = PORTRAIT.margin
) -> None:
    """Aim the camera at `grid`, and write the picture whole or not at all."""
    width, height, depth = np.ptp(grid.points, axis=0)
    if depth:
        plotter.view_vector(PORTRAIT.view, viewup=(0, 0, 1))
        is_low = depth < SETTINGS.low_height * np.linalg.norm([width, height, depth])
        plotter.camera.zoom(SETTINGS.low_zoom if is_low else SETTINGS.tall_zoom)
    else:
        plotter.view_xy()
        plotter.enable_parallel_projection()
        across, up = plotter.window_size
        plotter.camera.parallel_scale = margin / 2 * max(height, width * up / across)
    with atomically(path) as partial:
        plotter.screenshot(partial)


_PAINTERS = {"interval": _paint_lines, "tetrahedron": _paint_volumes, "hexahedron": _paint_volumes}
