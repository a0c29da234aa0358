"""Which replicated points and segments lie in a distributed mesh. All of it is collective."""

from mpi4py import MPI

import dolfinx
import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.parallel import total
from rbtofe.common.simd import kernel
from rbtofe.geometry.domain import Domain, Region
from rbtofe.geometry.regions import outer_facets

_CHUNK = 50_000  # points in one search, which bounds the memory of their candidate cells
_END_TOLERANCE = 1e-7  # of a facet or a segment: what lies this near its end counts as on it


def touching(domain: Domain, points: Floats, reach: float, region: Region | None = None) -> Mask:
    """A replicated mask of the points within `reach` of a region, by default of the cells."""
    region = region or Region(domain.dim, np.arange(len(domain.volumes)))
    domain.entity_nodes(region.dim, region.entities[:0])  # makes the connectivity
    entities = region.entities.astype(np.int32)
    found = np.zeros(len(points))
    tree = dolfinx.geometry.bb_tree(
        domain.linked_mesh, region.dim, padding=reach, entities=entities
    )
    for start in range(0, len(points) * bool(len(entities)), _CHUNK):
        chunk = np.pad(points[start : start + _CHUNK], ((0, 0), (0, 3 - domain.dim)))
        near = dolfinx.geometry.compute_collisions_points(tree, chunk)
        asking = np.repeat(np.arange(len(chunk)), np.diff(near.offsets))
        squares = dolfinx.geometry.squared_distance(
            domain.linked_mesh, region.dim, near.array, chunk[asking]
        )
        found[start + asking[squares <= reach**2]] = 1
    return total(domain.comm, found, MPI.MAX) > 0


def holds_segments(domain: Domain, starts: Floats, ends: Floats, reach: float) -> Mask:
    """A replicated mask of the segments that never leave the mesh by more than `reach`.

    Each is cut where it meets the boundary. A piece is then wholly inside or wholly outside.
    """
    comm = domain.comm
    count = len(starts)
    faces = domain.coordinates[domain.entity_nodes(domain.dim - 1, outer_facets(domain))]
    if domain.dim == 2:  # an edge stands up as a triangle that the plane cuts along its base
        faces = np.pad(faces[:, [0, 1, 0]], ((0, 0), (0, 0), (0, 1)))
        faces[:, 2, 2] = domain.cell_size
    elif faces.shape[1] == 4:
        faces = faces[:, [0, 1, 2, 3, 2, 1]].reshape(-1, 3, 3)
    lines = np.pad(np.stack([starts, ends], axis=1), ((0, 0), (0, 0), (0, 3 - domain.dim)))
    local_crossings = _crossings(lines, faces, faces.min(axis=1) - reach, faces.max(axis=1) + reach)
    segments, places = (np.concatenate(comm.allgather(part)) for part in local_crossings)
    segments = np.concatenate([segments, np.tile(np.arange(count), 2)])
    places = np.concatenate([places, np.zeros(count), np.ones(count)])
    order = np.lexsort((places, segments))
    segments, places = segments[order], places[order]
    pieces = np.flatnonzero(np.diff(places) > _END_TOLERANCE)
    segments = segments[pieces]
    middles = (places[pieces] + places[pieces + 1])[:, None] / 2
    inside = touching(domain, starts[segments] + middles * (ends - starts)[segments], reach)
    return np.bincount(segments[~inside], minlength=count) == 0


@kernel
def _crossings(lines: Floats, faces: Floats, low: Floats, high: Floats) -> tuple[Indices, Floats]:
    """Each meeting of a segment with a triangle: the segment, and how far along it."""
    segments, places = [0][:0], [0.0][:0]
    for line in range(len(lines)):
        start = lines[line, 0]
        direction = lines[line, 1] - lines[line, 0]
        least, most = np.minimum(start, start + direction), np.maximum(start, start + direction)
        for face in range(len(faces)):
            apart = False
            for axis in range(3):
                apart |= (low[face, axis] > most[axis]) | (high[face, axis] < least[axis])
            if apart:
                continue
            a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
            # The volumes that the line spans with each side are its barycentric coordinates.
            weight_a = _triple_product(start, direction, b, c)
            weight_b = _triple_product(start, direction, c, a)
            weight_c = _triple_product(start, direction, a, b)
            weight_sum = weight_a + weight_b + weight_c
            if (
                weight_sum != 0
                and min(weight_a / weight_sum, weight_b / weight_sum, weight_c / weight_sum)
                >= -_END_TOLERANCE
            ):
                point = (weight_a * a + weight_b * b + weight_c * c) / weight_sum
                place = np.sum((point - start) * direction) / np.sum(direction * direction)
                if 0 < place < 1:
                    segments.append(line)
                    places.append(place)
    return np.array(segments), np.array(places)


@kernel
def _triple_product(start: Floats, direction: Floats, first: Floats, second: Floats) -> float:
    """The signed volume direction · ((first − start) × (second − start))."""
    volume = 0.0
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        volume += direction[i] * (first[j] - start[j]) * (second[k] - start[k])
        volume -= direction[i] * (first[k] - start[k]) * (second[j] - start[j])
    return volume
