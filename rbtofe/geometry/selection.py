"""A region on the true shape, whatever cells are laid over it. Nothing here is collective."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from scipy import spatial

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.errors import InputError
from rbtofe.geometry.borders import SLACK, Border, crossings
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import Simplices, area_vectors, edge_lengths, edges_of, unit


@dataclass(frozen=True)
class SelectionSettings:
    """How finely a region's borders are resolved.

    Attributes:
        mesh_chords: The radius of a curved border over the edges along it, in a part's mesh.
        exact_chords: The same ratio where an area is measured, which is then right to 0.02%.
        sample_power: 2 to this power Sobol points measure a volume, which is then right to 0.1%.
        near_wall: In cell sizes: within this distance of a wall's facet, its plane gives the depth.
        moved_slack: The factor on `SLACK` once the faces are known, since nodes are moved along
            them.
    """

    mesh_chords: int = 6
    exact_chords: int = 24
    sample_power: int = 17
    near_wall: float = 1.5
    moved_slack: float = 10


SETTINGS = SelectionSettings()


@dataclass(frozen=True)
class Moments:
    """The measure of a region, its centroid, the diagonal of its box, and its net outward area."""

    measure: float
    centre: Floats
    diagonal: float
    area: Floats


@dataclass(frozen=True)
class Selection:
    """Bodies, faces, curves or points of a shape, cut down to what lies within some borders.

    Attributes:
        shape: The shape that the region is part of.
        size: The cell size that gives the tolerances their scale.
        dim: The dimension of the region.
        numbers: The numbers of its bodies, faces or curves; None for any body.
        borders: The borders that it lies within.
        points: The coordinates, if it is a region of points.
        box: The least and greatest coordinates that the borders allow.
        section: For a plane or a line that is no face or edge of the shape, its pieces.
    """

    shape: Shape
    size: float
    dim: int
    numbers: Indices | None = None
    borders: tuple[Border, ...] = ()
    points: Floats | None = None
    box: Floats | None = None
    section: Simplices | None = None

    @property
    def on_boundary(self) -> bool:
        """Whether the region is made of outer faces."""
        faces = self.dim == self.shape.dim - 1 and self.section is None
        return faces and bool(self.shape.outer[self.numbers].all())

    @cached_property
    def moments(self) -> Moments:
        """The moments of a region of faces, or of a volume."""
        if self.dim == self.shape.dim:
            points, measure = self.samples(SETTINGS.sample_power)
            if not len(points):
                raise InputError("it holds too little material to be measured. Make it larger.")
            measure = measure if self.borders else self.shape.measure(self.numbers)
            centre = points.mean(axis=0)
            area = 0 * points[0]
        else:
            mesh = self.surface()
            corners = mesh.points[mesh.facets]
            areas = area_vectors(mesh.points, mesh.facets)
            sizes = np.linalg.norm(areas, axis=1)
            points = corners.reshape(-1, mesh.dim)
            measure = float(sizes.sum())
            area = areas.sum(axis=0)
            centre = sizes @ corners.mean(axis=1) / measure
        return Moments(measure, centre, float(np.linalg.norm(np.ptp(points, axis=0))), area)

    def shares(self, points: Floats, widths: Floats | float) -> Floats:
        """For a volume: how much of a small cube of that width about each point lies in it."""
        shares = np.ones(len(points))
        for border in self.borders:
            shares *= np.clip(0.5 - border.distance(points) / widths, 0, 1)
        if self.numbers is not None:
            shares[shares > 0] *= self.shape.contains(points[shares > 0], self.numbers)
        return shares

    def beyond(self, points: Floats) -> Floats:
        """The greatest distance of each point beyond a border."""
        return np.max(
            [np.full(len(points), -np.inf), *(b.distance(points) for b in self.borders)], 0
        )

    def samples(self, power: int) -> tuple[Floats, float]:
        """Those of 2^power Sobol points that lie in a region of bodies, and its volume."""
        box = self.box
        if box is None:
            hull = self.shape.hull(self.numbers)
            box = np.array([hull.min(axis=(0, 1)), hull.max(axis=(0, 1))])
        sides = np.maximum(box[1] - box[0], 0)
        points = box[0] + sides * scipy.stats.qmc.Sobol(self.dim, rng=0).random_base2(power)
        points = points[self.beyond(points) <= 0]
        points = points[self.shape.contains(points, self.numbers)]
        return points, float(sides.prod() * len(points) / 2**power)

    def depths(self, points: Floats) -> Floats:
        """For a volume: how far points lie inside it, from the rest of the shape."""
        if self.numbers is None:
            return -self.beyond(points)
        shape = self.shape
        behind, ahead = np.isin(self.shape.sides, self.numbers).T
        chosen = ((behind != ahead) & ~shape.outer)[shape.fine.faces]
        wall = Simplices.surface(
            shape.fine.points, shape.fine.facets[chosen], shape.fine.faces[chosen]
        )
        if not len(wall.facets):
            return np.where(shape.contains(points, self.numbers), np.inf, -np.inf)
        wall = wall.no_longer_than(self.size)
        centres = wall.points[wall.facets].mean(axis=1)
        inwards = np.where(behind[wall.faces], -1, 1)[:, None] * unit(
            area_vectors(wall.points, wall.facets)
        )
        distances, near = spatial.KDTree(centres).query(points)
        heights = np.sum((points - centres[near]) * inwards[near], axis=1)
        # Near the wall its plane tells, also for a point that lies just outside the shape.
        far = np.where(shape.contains(points, self.numbers), distances, -distances)
        return np.where(distances < SETTINGS.near_wall * self.size, heights, far)

    def facets(self, mesh: Simplices) -> Mask:
        """A mask of an `imprinted` mesh's facets that are in the region, or on it for a volume."""
        chosen = mesh.faces > 0
        if self.dim < self.shape.dim and self.numbers is not None:
            chosen = np.isin(mesh.faces, self.numbers)
        for border in self.borders:
            if border.thin:
                chosen &= border.distance(mesh.points)[mesh.facets].max(axis=1) <= self._slack
            else:
                centres = mesh.points[mesh.facets].mean(axis=1)
                chosen &= border.distance(centres) <= border.slack(self.size)
        return chosen

    @property
    def _slack(self) -> float:
        """The distance within which a node is on a thin border."""
        return SLACK * self.size * (1 if self.numbers is None else SETTINGS.moved_slack)

    def imprinted(self, mesh: Simplices, chords: int = SETTINGS.mesh_chords) -> Simplices:
        """The mesh with its edges cut where they cross the region's borders."""
        for border in (other for other in self.borders if not other.thin):
            shortest = border.radius / chords
            while border.radius < np.inf:
                edges = self._edges_near(mesh)
                lengths = edge_lengths(mesh.points, edges)
                near = np.abs(border.distance(mesh.points))[edges].min(axis=1) < lengths / 2
                if not (long := near & (lengths > shortest)).any():
                    break
                mesh = mesh.halved(edges[long])
            edges = self._edges_near(mesh)
            distances = border.distance(mesh.points)
            signs = np.sign(distances) * (np.abs(distances) > border.slack(self.size))
            edges = edges[signs[edges].prod(axis=1) < 0]
            mesh = mesh.bisected(edges, crossings(mesh.points[edges], border.distance))
        return mesh

    def _edges_near(self, mesh: Simplices) -> Indices:
        """The edges of the simplices that may reach into the region."""
        rows = mesh.cells if self.dim == self.shape.dim and len(mesh.cells) else mesh.facets
        if self.dim < self.shape.dim:
            rows = rows[
                replace(self, borders=tuple(b for b in self.borders if b.thin)).facets(mesh)
            ]
        reach = np.linalg.norm(np.ptp(mesh.points[rows], axis=1), axis=1)
        return edges_of(rows[self.beyond(mesh.points)[rows].min(axis=1) <= reach])

    def surface(self) -> Simplices:
        """The region's facets or segments on the shape; for a volume, the outer facets in it."""
        return self.section or self._surface

    @cached_property
    def _surface(self) -> Simplices:
        shape = self.shape
        chords = SETTINGS.exact_chords if self.dim == self.shape.dim - 1 else SETTINGS.mesh_chords
        mesh = self.imprinted(shape.fine if self.dim >= shape.dim - 1 else shape.lines, chords)
        chosen = self.facets(mesh)
        if self.dim == shape.dim:
            chosen &= shape.outer[mesh.faces]
        return Simplices.surface(mesh.points, mesh.facets[chosen], mesh.faces[chosen])

    def corners(self) -> Floats:
        """The corners of the facets of `surface`, or of those round named bodies."""
        if self.dim == self.shape.dim and self.numbers is not None:
            return self.shape.hull(self.numbers)
        mesh = self.surface()
        return mesh.points[mesh.facets]
