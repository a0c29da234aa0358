"""design.png of a surface, or of a plane design in grey levels. Nothing here is collective."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import kernel
from rbtofe.geometry.simplices import Simplices, area_vectors, unit
from rbtofe.results.raster import Canvas
from rbtofe.results.surface import Surface
from rbtofe.structures.gathered import GatheredDesign

_STEEL, _WHITE = (176, 196, 222), (255, 255, 255)
_TRIANGLES = {"triangle": [[0, 1, 2]], "quadrilateral": [[0, 1, 3], [0, 3, 2]]}


@dataclass(frozen=True)
class PortraitSettings:
    """The proportions and the light. They are chosen by eye, and affect no result.

    Attributes:
        width: In pixels.
        aspect_3d: The height over the width of a 3D view.
        least_aspect: The same for a slender 2D domain, so that labels still fit.
        view: The direction from which a 3D design is seen.
        distance: From there to the camera, in diagonals of the design's box.
        margin: The size of the view over that of the design.
        outline_angle: The least fold of an edge of the domain that is drawn, in degrees.
        shading_angle: The least fold of a part's edge that is shaded as sharp, in degrees.
        ambient: The shade of a face that no light reaches.
        lights: For each, its strength times its direction: to the right, up, and to the viewer.
    """

    width: int = 1200
    aspect_3d: float = 0.7
    least_aspect: float = 0.2
    view: tuple[float, float, float] = (0.6, -1, 0.6)
    distance: float = 2.2
    margin: float = 1.06
    outline_angle: float = 30
    shading_angle: float = 42
    ambient: float = 0.22
    lights: tuple[tuple[float, float, float], ...] = ((0.1, 0.45, 0.4), (-0.15, -0.05, 0.25))


SETTINGS = PortraitSettings()


def picture_size(points: Floats) -> tuple[int, int]:
    """The width and height of a picture of some points, which are flat if they share their z."""
    width, height, depth = np.ptp(points, axis=0)
    aspect = SETTINGS.aspect_3d if depth else np.clip(height / width, SETTINGS.least_aspect, 1)
    return SETTINGS.width, int(SETTINGS.width * aspect)


def draw_plane_design(path: Path, design: GatheredDesign) -> None:
    """The density in grey levels, within the domain's outline."""
    pattern = _TRIANGLES[design.shape]
    triangles = design.cells[:, pattern].reshape(-1, 3)
    shades = np.repeat(1 - design.fields["density"], 3 * len(pattern)).reshape(-1, 3)
    _draw_flat(path, design.points, triangles, shades, _WHITE)


def draw_plane_part(path: Path, surface: Surface) -> None:
    """The top of an extruded surface, with its outline."""
    triangles = surface.triangles[(surface.points[surface.triangles, 2] > 0).all(axis=1)]
    _draw_flat(path, surface.points * [1, 1, 0], triangles, np.ones(triangles.shape), _STEEL)


def draw_surface(path: Path, surface: Surface, domain: Simplices | None) -> None:
    """A closed surface in perspective, with the sharp edges of any domain round it."""
    edges = np.empty((0, 2, 3)) if domain is None else _sharp_edges(domain.points, domain.facets)
    points = np.concatenate([surface.points, edges.reshape(-1, 3)])
    toward = unit(np.array(SETTINGS.view))
    right = unit(np.cross([0, 0, 1], toward))
    axes = np.array([right, np.cross(toward, right), toward])
    low, high = points.min(axis=0), points.max(axis=0)
    seen = (points - (low + high) / 2) @ axes.T / np.linalg.norm(high - low)
    nearness = 1 / (SETTINGS.distance - seen[:, 2:])
    size = picture_size(points)
    placed = np.hstack([_fit(seen[:, :2] * nearness, size), nearness])

    corners = placed[surface.triangles]
    (x1, y1), (x2, y2) = (corners[:, 1:, :2] - corners[:, :1, :2]).transpose(1, 2, 0)
    facing = x1 * y2 < x2 * y1  # the rows count downwards
    lit = _corner_normals(surface)[facing].reshape(-1, 3) @ (SETTINGS.lights @ axes).T
    shades = SETTINGS.ambient + np.maximum(lit, 0).sum(axis=1).reshape(-1, 3)
    canvas = Canvas(*size)
    canvas.fill(corners[facing], shades, _STEEL)
    canvas.trace(placed[len(surface.points) :].reshape(-1, 2, 3))
    canvas.save(path)


def _draw_flat(
    path: Path, points: Floats, triangles: Indices, shades: Floats, colour: tuple[int, int, int]
) -> None:
    size = picture_size(points)
    placed = np.column_stack([_fit(points[:, :2], size), np.ones(len(points))])
    edges, _, counts = _edges(triangles)
    canvas = Canvas(*size)
    canvas.fill(placed[triangles], shades, colour)
    canvas.trace(placed[edges[counts == 1]])
    canvas.save(path)


def _fit(points: Floats, size: tuple[int, int]) -> Floats:
    """The columns and rows at which plane points fill the picture, but for its margin."""
    low, high = points.min(axis=0), points.max(axis=0)
    scale = 1 / (SETTINGS.margin * ((high - low) / size).max())
    return np.array(size) / 2 + (points - (low + high) / 2) * [scale, -scale]


def _edges(triangles: Indices) -> tuple[Indices, Indices, Indices]:
    """The distinct edges, those of each triangle, and how many triangles share each."""
    ends = triangles.astype(np.int64), np.roll(triangles, 1, axis=1)
    count = int(triangles.max(initial=0)) + 1
    keys = np.minimum(*ends) * count + np.maximum(*ends)
    keys, numbers, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.column_stack(np.divmod(keys, count)), numbers, counts


def _sharp_edges(points: Floats, triangles: Indices) -> Floats:
    """The ends of the edges at which a closed surface folds, of shape (edges, 2, 3)."""
    edges, numbers, counts = _edges(triangles)
    sums = np.zeros((len(edges), 3))
    np.add.at(sums, numbers, unit(area_vectors(points, triangles))[:, None])
    flatness = np.linalg.norm(sums, axis=1) / counts
    return points[edges[flatness < np.cos(np.radians(SETTINGS.outline_angle / 2))]]


def _corner_normals(surface: Surface) -> Floats:
    """At each corner of each triangle, the mean normal of those round it that fold little."""
    nodes = surface.triangles.ravel()
    areas = area_vectors(surface.points, surface.triangles)
    fans = np.argsort(nodes, kind="stable"), np.append(0, np.cumsum(np.bincount(nodes)))
    sums = _sum_smooth(*fans, areas, unit(areas), np.cos(np.radians(SETTINGS.shading_angle)))
    return unit(sums).reshape(-1, 3, 3)


@kernel
def _sum_smooth(
    corners: Indices, starts: Indices, areas: Floats, normals: Floats, least_cosine: float
) -> Floats:
    sums = np.zeros((len(corners), 3))
    for node in range(len(starts) - 1):
        for one in range(starts[node], starts[node + 1]):
            for other in range(starts[node], starts[node + 1]):
                a, b, cosine = corners[one] // 3, corners[other] // 3, 0.0
                for axis in range(3):
                    cosine += normals[a, axis] * normals[b, axis]
                for axis in range(3):
                    sums[corners[one], axis] += (cosine > least_cosine) * areas[b, axis]
    return sums
