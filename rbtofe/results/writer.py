"""Write the files of a result, from what has been solved and gathered. All of it is collective."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats
from rbtofe.common.isolated import call_isolated
from rbtofe.common.parallel import Comm, on_root, warn
from rbtofe.common.progress import showing
from rbtofe.geometry.simplices import Simplices
from rbtofe.model import Model
from rbtofe.results.deck import write_deck
from rbtofe.results.glyphs import find_glyphs
from rbtofe.results.portrait import draw_plane_design, draw_plane_part, draw_surface
from rbtofe.results.report import write_report
from rbtofe.results.scene import rule_colours, scene
from rbtofe.results.summary import Summary
from rbtofe.results.surface import Surface, enclose, surface_of_mesh, surface_of_part
from rbtofe.results.vtu import write_design_vtu, write_part_vtu
from rbtofe.structures.elastic import ElasticStructure
from rbtofe.structures.gathered import GatheredDesign, GatheredModes, GatheredPart, Mode
from rbtofe.uncertainty.manufacturing.harm import HarmMap

_DRAWING_TIMEOUT = 600  # seconds; a graphics driver that hangs must not hold up the other results
_NEAREST_NODES = 4  # a mode of the cells is drawn at a point as its mean over so many nodes


@showing("writing the design")
def write_design(
    folder: Path,
    structure: ElasticStructure,
    density: Floats,
    solid: Floats | None,
    vtu: bool | None,
) -> GatheredDesign | None:
    """Write design.xdmf and design.vtu, as `ElasticStructure.export` allows.

    Returns:
        On rank 0, what was gathered for design.vtu.
    """
    design = structure.export(folder / "design.xdmf", density, solid, vtu)

    def write() -> None:
        if design is not None:
            write_design_vtu(folder / "design.vtu", design)

    on_root(structure.comm, write)
    return design


def write_part(comm: Comm, folder: Path, part: GatheredPart | None, problem: Summary) -> None:
    """Write part.inp and part.vtu from rank 0's part."""

    def write() -> None:
        assert part is not None
        write_deck(folder / "part.inp", part, problem)
        write_part_vtu(folder / "part.vtu", part)

    on_root(comm, write)


def write_presentation(
    folder: Path,
    model: Model[ElasticStructure],
    design: GatheredDesign | None,
    part: GatheredPart | Simplices | None,
    cell_modes: GatheredModes | None,
    samples: Mapping[str, tuple[Floats, Floats]],
    harms: Mapping[str, HarmMap],
    offending: Mapping[str, Floats],
    summary: Summary,
) -> None:
    """Write design.stl, design.png and report.html, from what rank 0 has.

    Args:
        folder: The results folder.
        model: The model that was checked, whose supports and loads are drawn.
        design: The optimizer's cells.
        part: The part's own mesh. Without one, the surface is a contour round the solid cells.
        cell_modes: The modes of the optimizer's cells, for a part that was not solved.
        samples: By each limit's name, samples of its response and of its bound.
        harms: By each limit's name, where a manufacturing error harms it.
        offending: By a manufacturing rule's key, the corners of the facets that break it.
        summary: The finished summary.
    """
    structure = model.structure
    glyphs = find_glyphs(model)
    flat = structure.domain.dim == 2
    volume = (summary["solid"] or summary)["volume"]

    def write() -> None:
        surface, colours, modes = _surface(design, part, volume, structure.body.thickness)
        if surface is not None:
            surface.write_stl(folder / "design.stl")
            modes = modes if cell_modes is None else _on_surface(cell_modes, surface)
            colours |= _harm_colours(harms, surface) | rule_colours(surface, offending)
        with _failure_as_warning(picture := folder / "design.png"):
            _draw_result(picture, structure, design if part is None else None, surface)
        write_report(folder, summary, samples, scene(design, surface, colours, modes, glyphs, flat))

    on_root(structure.comm, write)


def _draw_result(
    path: Path, structure: ElasticStructure, design: GatheredDesign | None, surface: Surface | None
) -> None:
    """Draw the cells of a `design`, or without one a part's surface. Not collective."""
    if design is not None and design.shape in ("triangle", "quadrilateral"):
        draw_plane_design(path, design)
    elif surface is not None and structure.domain.dim == 2:
        draw_plane_part(path, surface)
    elif surface is not None:
        draw_surface(path, surface, None if design is None else structure.body.nodes.skin)
    elif design is not None:
        draw(MPI.COMM_SELF, "draw_design", path, design)


def _surface(
    design: GatheredDesign | None,
    part: GatheredPart | Simplices | None,
    volume: float,
    thickness: float,
) -> tuple[Surface | None, dict[str, Floats], list[Mode]]:
    """Any surface for design.stl, and the fields and the modes on its points. Not collective."""
    if isinstance(part, GatheredPart):
        surface, nodes = surface_of_part(part, thickness)
        colours = {}
        for step in part.steps:
            magnitudes = np.linalg.norm(step.displacements[nodes], axis=1)
            colours[f"von Mises stress: {step.name}"] = step.von_mises[nodes]
            colours[f"Displacement: {step.name}"] = magnitudes
        modes = [replace(each.mode, shape=each.mode.shape[nodes]) for each in part.modes]
        return surface, colours, modes
    if part is not None:
        return surface_of_mesh(part, thickness)[0], {}, []
    if design is not None and design.encloses_material:
        return enclose(design, volume, thickness), {}, []
    return None, {}, []


def _harm_colours(harms: Mapping[str, HarmMap], surface: Surface) -> dict[str, Floats]:
    """The harm at a surface's points, from the nearest place that has one. Not collective."""
    colours = {}
    for name, (places, values) in harms.items():
        if len(places):
            nearest = spatial.KDTree(places).query(surface.points[:, : places.shape[1]])[1]
            colours[f"Harm of the surface error: {name}"] = values[nearest]
    return colours


def _on_surface(found: GatheredModes, surface: Surface) -> list[Mode]:
    """The cells' modes on a surface, by inverse distance weighting. Not collective.

    Each is scaled anew to a largest displacement of 1, since the void may move more than the part.
    """
    count = min(_NEAREST_NODES, len(found.points))
    places = surface.points[:, : found.points.shape[1]]
    distances, nearest = spatial.KDTree(found.points).query(places, count)
    weights = 1 / (distances + 1e-9 * distances.max())
    weights /= weights.sum(axis=1, keepdims=True)
    modes = []
    for mode in found.modes:
        shape = np.einsum("pn,pnd->pd", weights, mode.shape[nearest])
        largest = np.linalg.norm(shape, axis=1).max(initial=0) or 1.0
        modes.append(replace(mode, name=f"{mode.name}, on the cells", shape=shape / largest))
    return modes


def draw(comm: Comm, function: str, path: Path, *arguments: object) -> None:
    """Make one of PyVista's pictures from rank 0's arguments, or warn."""

    def attempt() -> None:
        with _failure_as_warning(path, " Drawing needs EGL or a display."):
            call_isolated(
                "rbtofe.results.pictures", function, path, *arguments, timeout=_DRAWING_TIMEOUT
            )

    with showing(f"drawing {path.name}"):
        on_root(comm, attempt)


@contextmanager
def _failure_as_warning(picture: Path, remedy: str = "") -> Iterator[None]:
    """Whatever stops a picture, the numbers stand. Not collective."""
    try:
        yield
    except Exception as error:
        warn(MPI.COMM_SELF, f"no {picture.name} was drawn ({error}).{remedy}")
