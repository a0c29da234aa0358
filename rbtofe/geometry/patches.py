"""The smooth faces that flat facets stand for, and their true normals. Nothing is collective."""

import numpy as np
from scipy import sparse, spatial

from rbtofe.common.arrays import Floats, Indices
from rbtofe.geometry.closest import FacetTree
from rbtofe.geometry.simplices import SMOOTH, Simplices, area_vectors, components, neighbours, unit

# Under a roller, a few facets between folds up to this are a bore too: Gmsh's coarsest has seven.
ROUGH, _FEW_FLATS = np.radians(55), 6
_COPLANAR = np.radians(0.05)
_WIDE = 4  # times the area of any facet beside it: a plane, and no strip of a cylinder
_FEWEST_NEIGHBOURS, _MOST_RINGS = {2: 5, 3: 15}, 5
# A ridge picks the flattest of the quadrics that fit, as where all nodes lie on two circles. Terms
# that are no more than the rounding of the coordinates fit nothing.
_RIDGE, _ROUNDING = 1e-9, 1e-6


def smooth_patches(surface: Simplices, widest: float = SMOOTH) -> Indices:
    """A number from 0 for each facet: planes and smooth faces, each within one of its labels.

    Folds from `SMOOTH` to `widest` are faceting where they would leave scraps of a few facets.
    """
    points, facets, count = surface.points, surface.facets, len(surface.facets)
    first, second, sides = neighbours(facets)
    areas = area_vectors(points, facets)
    cosines = np.sum(unit(areas[first]) * unit(areas[second]), axis=1)
    smooth = (surface.faces[first] == surface.faces[second]) & (cosines > np.cos(widest))
    level = smooth & (cosines > np.cos(_COPLANAR))
    flats = components(count, first[level], second[level])
    sizes, beside = np.bincount(flats, np.linalg.norm(areas, axis=1)), np.zeros(flats.max() + 1)
    folded = smooth & (flats[first] != flats[second])
    for one, other in ((first, second), (second, first)):
        np.maximum.at(beside, flats[one[folded]], sizes[flats[other[folded]]])
    # A node has as many sides as facets round it, or in 2D half as many, if they close round it.
    fans = np.bincount(facets.ravel(), minlength=len(points))
    inner = np.bincount(sides[level].ravel(), minlength=len(points)) * (4 - surface.dim) == fans
    plane = sizes > _WIDE * beside
    plane[flats[inner[facets].any(axis=1)]] = True
    linked = level | (smooth & ~plane[flats[first]] & ~plane[flats[second]])
    gentle = linked & (cosines > np.cos(SMOOTH))
    patches = components(count, first[gentle], second[gentle])
    scrap = np.bincount(patches[np.unique(flats, return_index=True)[1]])[patches] < _FEW_FLATS
    linked &= gentle | scrap[first] | scrap[second]
    return components(count, first[linked], second[linked])


def fold_curvatures(surface: Simplices) -> Floats:
    """Each facet's curvature by its sharpest fold within its face; negative where it is hollow."""
    first, second, sides = neighbours(surface.facets)
    areas = area_vectors(surface.points, surface.facets)
    normals, centres = unit(areas), surface.points[surface.facets].mean(axis=1)
    steps = centres[second] - centres[first]
    if surface.dim == 3:
        along = unit(np.diff(surface.points[sides], axis=1)[:, 0])
        steps -= along * np.sum(steps * along, axis=1, keepdims=True)
    # The centres of two triangles lie a third of their widths from the side that they share.
    widths = np.sum(steps**2, axis=1) * surface.dim / 2
    bends = np.sum((normals[second] - normals[first]) * steps, axis=1) / np.maximum(widths, 1e-300)
    order = np.argsort(np.abs(bends))
    order = order[(surface.faces[first] == surface.faces[second])[order]]
    result = np.zeros(len(areas))
    result[np.column_stack([first, second])[order].ravel()] = np.repeat(bends[order], 2)
    return result


class TrueFaces:
    """Normals from a quadric through each node and its neighbours on the same face.

    They are exact on planes, cylinders, cones and spheres, and also at points a little off them.
    The mean of the facets' normals errs by some degrees, which would lock a roller.

    Args:
        surface: Facets whose nodes lie on the true faces, and which are labelled by face.
    """

    def __init__(self, surface: Simplices) -> None:
        self.surface, self._tree = surface, FacetTree(surface.points[surface.facets])

    def under(self, centres: Floats) -> Indices:
        """The facets that some points lie on."""
        return self._tree.query(centres)[0]

    def normals(self, points: Floats, faces: Indices) -> Floats:
        """The unit normals of some faces at points on them."""
        if not len(points):
            return np.empty(points.shape)
        surface, count = self.surface, len(self.surface.points)
        chosen = np.isin(surface.faces, faces)
        keys = surface.facets[chosen] + count * surface.faces[chosen, None].astype(np.int64)
        keys, facets = np.unique(keys, return_inverse=True)
        nodes, apart = surface.points[keys % count], 10 * np.ptp(surface.points, axis=0).max()
        tree = spatial.KDTree(np.column_stack([nodes, apart * (keys // count)]))
        near, which = np.unique(
            tree.query(np.column_stack([points, apart * faces]))[1], return_inverse=True
        )
        slopes, curvatures = _quadrics(nodes, facets.reshape(-1, surface.dim), near)
        offsets = points - nodes[near[which]]
        return unit(slopes[which] + np.einsum("pij,pj->pi", curvatures[which], offsets))


def _quadrics(points: Floats, facets: Indices, nodes: Indices) -> tuple[Floats, Floats]:
    """The gradient g and Hessian H at some nodes of the q(d) = g·d + ½ dᵀH d that best vanishes."""
    dim, rough = points.shape[1], np.zeros(points.shape)
    np.add.at(rough, facets, area_vectors(points, facets)[:, None])
    rows, others = _rings(facets, nodes, len(points))
    sums = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
    normals, offsets = unit(rough[nodes]), points[others] - points[nodes[rows]]
    # The rows of a frame are the rough normal, and the tangents along and across long facets.
    level = offsets - normals[rows] * np.sum(offsets * normals[rows], axis=1, keepdims=True)
    scatter = sums @ (level[:, :, None] * level[:, None]).reshape(len(rows), -1)
    frames = np.linalg.eigh(scatter.reshape(-1, dim, dim))[1].mT
    frames[:, 0] = normals
    offsets = np.einsum("pij,pj->pi", frames[rows], offsets)
    lengths, upper = np.linalg.norm(offsets, axis=1, keepdims=True), np.triu_indices(dim)
    terms = np.hstack([offsets, offsets[:, upper[0]] * offsets[:, upper[1]]]) / lengths
    products = np.stack([sums @ (terms * column[:, None]) for column in terms.T], axis=1)
    gram, known = products[:, 1:, 1:], -products[:, 1:, :1]
    reach = (sums @ lengths) / (sums @ np.ones_like(lengths))
    ridges = _RIDGE * np.einsum("nii->ni", gram) + (_ROUNDING * reach) ** 2
    ridges[:, : dim - 1] = _ROUNDING**4
    fitted = np.linalg.solve(gram + ridges[:, :, None] * np.eye(ridges.shape[1]), known)[..., 0]
    slopes = np.hstack([np.ones((len(nodes), 1)), fitted[:, : dim - 1]])
    halves = np.zeros((len(nodes), dim, dim))
    halves[:, upper[0], upper[1]] = fitted[:, dim - 1 :]
    return np.einsum("ni,nij->nj", slopes, frames), frames.mT @ (halves + halves.mT) @ frames


def _rings(facets: Indices, nodes: Indices, count: int) -> tuple[Indices, Indices]:
    """Pairs of a place in `nodes` and a neighbour, in as many rings as give enough of them."""
    dim = facets.shape[1]
    pairs = np.repeat(facets, dim, axis=1).ravel(), np.tile(facets, dim).ravel()
    links = sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(count, count))
    reached = links[nodes]
    for _ in range(_MOST_RINGS - 1):
        few = np.diff(reached.indptr) < _FEWEST_NEIGHBOURS[dim]
        reached = reached + sparse.diags_array(1.0 * few) @ reached @ links
        reached.eliminate_zeros()
    rows, others = reached.nonzero()
    return rows[others != nodes[rows]], others[others != nodes[rows]]
