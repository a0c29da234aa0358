"""Improve a mesh with Mmg. Runs in a process of its own, without MPI."""

from typing import Any

import mmgpy
import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats
from rbtofe.geometry.seams import corners_of, seams_of
from rbtofe.geometry.simplices import Simplices, neighbours

_GRADATION = 2.0  # the most that neighbouring edges differ; less gives better and more cells
_SHORTEST = 0.5  # of the least wanted size: the shortest edge that Mmg may make


def remesh(mesh: Simplices, sizes: Floats, deviation: float) -> Simplices:
    """Cells of about the `sizes` given at the points, within `deviation` of the old surface.

    The borders between labels stay where they are, as sharp edges.
    """
    try:
        return _run(mesh, sizes, deviation)
    except RuntimeError:
        # Mmg 5.8 can lose a boundary face when it swaps the surface's edges of a thin wall.
        unswapped = _run(mesh, sizes, deviation, noswap=1)
        near = spatial.KDTree(mesh.points).query(unswapped.points)[1]
        return _run(unswapped, sizes[near], deviation, nosurf=1)


def _run(mesh: Simplices, sizes: Floats, deviation: float, **flags: int) -> Simplices:
    """One call of Mmg, in units of the largest size. Raises a `RuntimeError` if it fails."""
    low = mesh.points.min(axis=0)
    scale = float(sizes.max())
    points = (mesh.points - low) / scale
    cells, bodies, facets, faces = (
        np.ascontiguousarray(rows, kind)
        for rows, kind in zip(
            (mesh.cells, mesh.bodies + 1, mesh.facets, mesh.faces + 1),
            (np.int32, np.int64) * 2,
            strict=True,
        )
    )
    borders = np.ascontiguousarray(seams_of(mesh)[0], np.int32)
    metric = np.asarray(sizes[:, None] / scale, np.float64)
    options: dict[str, Any] = {
        "hausd": deviation / scale,
        "hgrad": _GRADATION,
        "verbose": -1,
        "angle": 0,
    }
    options |= {"hmin": _SHORTEST * sizes.min() / scale, "hmax": 1.0, **flags}
    if mesh.dim == 3:
        solid = mmgpy.MmgMesh3D()
        solid.set_mesh_size(len(points), len(cells), 0, len(facets), 0, len(borders))
        solid.set_vertices(points)
        solid.set_tetrahedra(cells, bodies)
        solid.set_triangles(facets, faces)
        if len(borders):
            solid.set_edges(borders)
            solid.set_ridge_edges(np.arange(len(borders), dtype=np.int32))
            solid.set_corners(corners_of(mesh.points, borders).astype(np.int32))
        solid.set_field("metric", metric)
        solid.remesh(**options)
        found = (
            solid.get_vertices(),
            *solid.get_tetrahedra_with_refs(),
            *solid.get_triangles_with_refs(),
        )
    else:
        plate = mmgpy.MmgMesh2D()
        plate.set_mesh_size(len(points), len(cells), 0, len(facets))
        plate.set_vertices(points)
        plate.set_triangles(cells, bodies)
        plate.set_edges(facets, faces)
        plate.set_corners(borders.ravel())
        plate.set_field("metric", metric)
        plate.remesh(**options)
        found = plate.get_vertices(), *plate.get_triangles_with_refs(), *plate.get_edges_with_refs()
    points, cells, bodies, facets, faces = found
    labelled = (cells.astype(int), bodies - 1, facets.astype(int), faces - 1)
    better = Simplices(low + scale * points, *labelled).upright().keeping(bodies > 0)
    # On a closed surface without a pinch, each side of a facet has one neighbour.
    if 2 * len(neighbours(better.facets)[0]) != better.facets.size:
        raise RuntimeError("it pinched the surface")
    return better
