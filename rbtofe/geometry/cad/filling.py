"""Fill a surface of flat facets with cells. Runs in a process of its own, without MPI."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import gmsh
import numpy as np

from rbtofe.common.errors import InputError
from rbtofe.geometry.cad.interior import OVERLAP_ANGLE, add_solid, read_cells
from rbtofe.geometry.remeshing import filled_by, remesh_surface
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.shells import Shells
from rbtofe.geometry.simplices import (
    EDGES,
    Simplices,
    area_vectors,
    edge_lengths,
    measures,
)


@dataclass(frozen=True)
class FillingSettings:
    """Which facets are good enough to keep, and which cells to accept.

    Attributes:
        sliver: A triangle's height over its longest side, below which it is a sliver.
        few_slivers: The share of slivers from which the surface is remeshed first, since Gmsh keeps
            the facets and would put flat cells on them.
        many_facets: The count of facets from which it is remeshed too, to get fewer cells.
        longest_edge: In cell sizes: longer edges of facets that are kept are halved.
        flat: Over the cube of an edge: the volume below which a cell is flat, and the mesh fails.
        volume_error: The share of the volume that the cells may miss. The curved cells of a part
            make up for that much.
    """

    sliver: float = 0.1
    few_slivers: float = 0.02
    many_facets: int = 60_000
    longest_edge: float = 1.5
    flat: float = 1e-10
    volume_error: float = 0.02


SETTINGS = FillingSettings()


def fill_facets(shape: Shape, size: float) -> Simplices:
    """Cells of about that size, whose outer nodes lie on the shape and whose facets have its faces.

    Raises:
        InputError: No way of meshing it kept its volume.
    """
    gmsh.initialize(readConfigFiles=False, run=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.AngleToleranceFacetOverlap", OVERLAP_ANGLE)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", shape.dim == 2)
    reason = "some were flat, or they did not have its volume"
    for surface in _surfaces(shape, size):
        try:
            mesh = _fill(surface, size)
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises the plain kind
                raise
            reason = str(error)
            continue
        volumes = measures(mesh.points, mesh.cells)
        flat = volumes < SETTINGS.flat * edge_lengths(mesh.points, mesh.cells[:, :2]) ** mesh.dim
        if abs(volumes.sum() / shape.measure() - 1) < SETTINGS.volume_error and not flat.any():
            return mesh
    raise InputError(f"Gmsh could not fill it with cells ({reason}). Repair its surface.")


def _surfaces(shape: Shape, size: float) -> Iterator[Simplices]:
    """The surfaces to try in turn: the shape's own facets if they are good, then remeshed ones."""
    skin = shape.skin
    longest = edge_lengths(skin.points, skin.facets[:, EDGES[skin.dim]]).max(axis=1)
    heights = 2 * np.linalg.norm(area_vectors(skin.points, skin.facets), axis=1) / longest
    good = (
        np.mean(heights < SETTINGS.sliver * longest) < SETTINGS.few_slivers
        and len(longest) < SETTINGS.many_facets
    )
    if good or skin.dim == 2:
        yield skin.no_longer_than(SETTINGS.longest_edge * size)
    if skin.dim == 3:
        yield remesh_surface(shape, size)
        yield skin


def _fill(surface: Simplices, size: float) -> Simplices:
    """Cells inside a surface, whose facets Gmsh keeps. Cells in cavities are dropped."""
    gmsh.clear()
    dim = surface.dim
    low = surface.points.min(axis=0)
    points = np.pad(surface.points - low, ((0, 0), (0, 3 - dim))) / size
    if dim == 3:
        add_solid(points, surface.facets)
    else:
        _add_plate(replace(surface, points=points))
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1)
    gmsh.model.mesh.generate(dim)
    found, cells = read_cells(dim)
    return filled_by(surface, low + size * found, cells)


def _add_plate(surface: Simplices) -> None:
    """Add a plane surface for each piece of a 2D outline, with its holes."""
    geo = gmsh.model.geo
    shells = Shells(replace(surface, points=surface.points[:, :2]))
    points = np.array([geo.addPoint(*point) for point in surface.points])
    lines = np.array([geo.addLine(*ends) for ends in points[surface.facets].tolist()])
    owners = shells.piece_of(shells.surface.points[surface.facets].mean(axis=1))
    for place in range(len(shells.pieces)):
        loops = sorted(
            set(shells.labels[owners == place]), key=lambda shell: -shells.volumes[shell]
        )
        geo.addPlaneSurface(
            [geo.addCurveLoop(lines[shells.labels == s], reorient=True) for s in loops]
        )
    geo.synchronize()
