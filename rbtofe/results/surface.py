"""A smooth, closed surface round the solid cells, with their volume. Nothing here is collective.

Each cell is cut into simplices about its centre and those of its faces. A level set of a smoothed
indicator through them is closed and has no pinched edge, whatever the cells are. The centres of
solid cells, of the faces between them, and the nodes where they only touch are kept inside, so
that no thin member breaks.

VTK's clip filter cannot keep a cut away from the nodes. An indicator often equals the level there,
and VTK's surface then has triangles without area and edges that over two triangles share.
"""

import logging
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import scipy
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.geometry.readers.stl import BINARY_FACET
from rbtofe.geometry.simplices import Simplices, unit
from rbtofe.results.folder import atomically
from rbtofe.results.marching import crossings, march
from rbtofe.structures.gathered import GatheredDesign, GatheredPart

_FACES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 3], [3, 2], [2, 0]],
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "hexahedron": [
        [0, 1, 3, 2],
        [4, 5, 7, 6],
        [0, 1, 5, 4],
        [2, 3, 7, 6],
        [0, 2, 6, 4],
        [1, 3, 7, 5],
    ],
}
# The four triangles of a quadratic one, whose corners come before the middles of its edges.
_QUARTERS = [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]
_BINARY_HEADER = b"Binary STL file, written by rbtofe".ljust(80)


@dataclass(frozen=True)
class EnclosureSettings:
    """How the solid cells are contoured, and when the STL file is binary.

    Attributes:
        margin: The share of an edge that a cut keeps from either end, so that no triangle
            collapses. Points that are kept inside lie at least this far above the level.
        band: Cells whose indicator stays below this lie outside at every level, and are skipped.
        core: Cells whose indicator stays above this lie inside at every level, and are not cut.
        level_range: How far the level may move from 0.5 to match the volume. It stays between those
            two.
        level_tolerance: The precision of the level. Each further digit costs more contours.
        volume_tolerance: The relative error of the volume below which the level stays at 0.5.
        rounding: Of a part's size: how far single precision may move a point. It is a thousandth of
            a typical triangle, so that its normal holds.
    """

    margin: float = 0.05
    band: float = 0.05
    core: float = 0.95
    level_range: float = 0.4
    level_tolerance: float = 2e-4
    volume_tolerance: float = 1e-6
    rounding: float = 1e-5


SETTINGS = EnclosureSettings()


@dataclass(frozen=True)
class Surface:
    """Triangles that face outwards."""

    points: Floats
    triangles: Indices

    @cached_property
    def volume(self) -> float:
        """The volume that the triangles enclose."""
        if not len(self.triangles):
            return 0.0
        a, b, c = (self.points - self.points.mean(axis=0))[self.triangles.T]
        return float(np.sum(a * np.cross(b, c)) / 6)

    def write_stl(self, path: Path) -> None:
        """Write a binary STL file; or text, where single precision would spoil the surface."""
        corners = self.points[self.triangles]
        # meshio's own normals would be NaN on a triangle without area.
        normals = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
        if self._fits_single_precision():
            facets = np.zeros(len(corners), BINARY_FACET)
            facets["normal"], facets["corners"] = normals, corners
            with atomically(path) as partial:
                partial.write_bytes(
                    _BINARY_HEADER + len(facets).to_bytes(4, "little") + facets.tobytes()
                )
            return
        import meshio  # slow to load

        logging.getLogger("rbtofe").warning(
            f"{path.name} is written as text, since the part lies too far from the origin for "
            "the 7 digits of a binary STL file. A program that keeps only 7 may find gaps."
        )
        mesh = meshio.Mesh(
            self.points, [("triangle", self.triangles)], cell_data={"facet_normals": [normals]}
        )
        with atomically(path) as partial:
            meshio.stl.write(partial, mesh, binary=False)

    def _fits_single_precision(self) -> bool:
        """Whether single precision keeps the points apart, and about where they are."""
        if not len(self.points):
            return True
        rounded = self.points.astype(np.float32)
        shift = np.abs(rounded - self.points).max() / np.ptp(self.points, axis=0).max()
        order = np.lexsort(rounded.T)
        merged, same = (np.diff(each[order], axis=0) == 0 for each in (rounded, self.points))
        return bool(shift <= SETTINGS.rounding and same[merged.all(axis=1)].all())


def surface_of_mesh(mesh: Simplices, thickness: float) -> tuple[Surface, Indices]:
    """The surface of a mesh, extruded by `thickness` in 2D; and each point's index in the mesh."""
    rows = mesh.facets if mesh.dim == 3 else mesh.cells
    used, triangles = np.unique(rows, return_inverse=True)
    points = np.pad(mesh.points[used], ((0, 0), (0, 3 - mesh.dim)))
    triangles = triangles.reshape(-1, 3)
    if mesh.dim == 3:
        return Surface(points, triangles), used
    return _extrude(points, triangles, thickness), np.tile(used, 2)


def surface_of_part(part: GatheredPart, thickness: float) -> tuple[Surface, Indices]:
    """As `surface_of_mesh`, for quadratic cells. It passes through the middles of curved edges."""
    rows = part.facets if part.points.shape[1] == 3 else part.cells
    rows = rows[:, _QUARTERS if part.curved else [[0, 1, 2]]].reshape(-1, 3)
    return surface_of_mesh(Simplices(part.points, rows, rows[:, 0], rows, rows[:, 0]), thickness)


def enclose(design: GatheredDesign, volume: float, thickness: float) -> Surface:
    """The surface of the cells marked "solid", extruded by `thickness` in 2D.

    Brent's method finds the level at which the surface encloses `volume`.
    """
    contouring = _Contouring(design, thickness)

    @cache
    def surplus(level: float) -> float:
        return contouring.volume(level) / volume - 1

    level = 0.5
    if abs(first := surplus(level)) > SETTINGS.volume_tolerance:
        end = 0.5 + SETTINGS.level_range * np.sign(first)
        level = (
            scipy.optimize.brentq(surplus, 0.5, end, xtol=SETTINGS.level_tolerance)
            if first * surplus(end) < 0
            else end
        )
    return contouring.surface(level)


class _Contouring:
    """The simplices near the part, on the nodes, the faces' centres and the cells' centres."""

    def __init__(self, design: GatheredDesign, thickness: float) -> None:
        solid = design.fields["solid"] > 0
        cells = design.cells
        self._thickness = thickness
        counts = np.bincount(cells.ravel())

        def to_nodes(values: Floats) -> Floats:
            return np.bincount(cells.ravel(), np.repeat(values, cells.shape[1])) / counts

        nodal = to_nodes(1.0 * solid)
        nodal = (nodal + to_nodes(nodal[cells].mean(axis=1))) / 2
        near = nodal[cells].max(axis=1) > SETTINGS.band
        cells = cells[near]
        solid = solid[near]
        pattern = np.array(_FACES[design.shape])
        loops = cells[:, pattern].reshape(-1, pattern.shape[1])
        keys = np.ascontiguousarray(np.sort(loops, axis=1))
        _, first, face, sides = np.unique(
            keys.view(f"V{keys.strides[0]}").ravel(),
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        groups = (np.arange(len(nodal))[:, None], loops[first], cells)
        self._points = np.concatenate([design.points[rows].mean(axis=1) for rows in groups])
        self._values = np.concatenate([nodal[rows].mean(axis=1) for rows in groups])
        cell = np.arange(len(loops)) // len(pattern)
        between = np.bincount(face, solid[cell]) == sides
        self._kept = np.concatenate(
            [_hinges(cells[solid], pattern, face[solid[cell]], len(nodal)), between, solid]
        )

        def fans(chosen: Mask) -> Indices:
            """Rows of a face's centre, two of its corners, and in 3D its cell's centre."""
            rim = loops[chosen]
            middle = len(nodal) + face[chosen, None]
            centre = len(nodal) + len(first) + cell[chosen, None]
            columns = (
                (middle, rim, centre)
                if rim.shape[1] == 2
                else (middle, rim, np.roll(rim, 1, 1), centre)
            )
            return np.stack(np.broadcast_arrays(*columns), axis=2).reshape(-1, len(columns))

        self._flat = pattern.shape[1] == 2
        self._skin = fans((sides[face] == 1) | self._flat)
        self._inner = fans((nodal[cells].min(axis=1) < SETTINGS.core)[cell] & (not self._flat))

    def volume(self, level: float) -> float:
        """What `surface` would enclose."""
        volume = self._cut(self._heights(level))[1]
        return volume * self._thickness if self._flat else volume

    def surface(self, level: float) -> Surface:
        """The surface round what lies above a level, by marching tetrahedra (triangles in 2D)."""
        heights = self._heights(level)
        keys, triangles = np.unique(self._cut(heights)[0], return_inverse=True)
        points = crossings(self._points, heights, keys, SETTINGS.margin)
        return (
            _extrude(points, triangles, self._thickness)
            if self._flat
            else Surface(points, triangles)
        )

    def _heights(self, level: float) -> Floats:
        heights = self._values - level
        return np.where(self._kept, np.maximum(heights, SETTINGS.margin), heights)

    def _cut(self, heights: Floats) -> tuple[Indices, float]:
        return march(self._points, heights, self._inner, self._skin, SETTINGS.margin)


def _hinges(cells: Indices, pattern: Indices, faces: Indices, count: int) -> Mask:
    """A mask of the nodes at which some `cells` touch without being joined by `faces`."""
    corners = np.arange(cells.size).reshape(cells.shape)[:, pattern].ravel()
    keys = np.repeat(faces, pattern.shape[1]) * count + cells.ravel()[corners]
    order = np.argsort(keys)
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    ends = (corners[order[shared]], corners[order[shared + 1]])
    links = sparse.coo_array((np.ones(len(shared), bool), ends), shape=(cells.size,) * 2)
    fans = np.unique(
        sparse.csgraph.connected_components(links, directed=False)[1], return_index=True
    )[1]
    return np.bincount(cells.ravel()[fans], minlength=count) > 1


def _extrude(points: Floats, triangles: Indices, thickness: float) -> Surface:
    """The closed surface of triangles in the x-y plane that are swept along z."""
    count = len(points)
    starts = triangles.ravel()
    ends = np.roll(triangles, -1, axis=1).ravel()
    keys, reversed_keys = starts * count + ends, np.sort(ends * count + starts)
    rim = reversed_keys.take(np.searchsorted(reversed_keys, keys), mode="clip") != keys
    a, b = starts[rim], ends[rim]
    walls = np.column_stack([a, b, b + count, a, b + count, a + count]).reshape(-1, 3)
    top = points + np.array([0, 0, thickness])
    return Surface(
        np.vstack([points, top]), np.vstack([triangles[:, ::-1], triangles + count, walls])
    )
