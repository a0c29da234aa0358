"""First-order shape functions, and integrals over cells, faces and edges."""

from functools import cache

import basix
import numpy as np

from rbtofe.common.arrays import Floats

_NEWTON_STEPS = 12  # to invert the map of a quadrilateral or a hexahedron; a simplex's is linear
SHAPES = {
    (1, 2): basix.CellType.interval,
    (2, 3): basix.CellType.triangle,
    (2, 4): basix.CellType.quadrilateral,
    (3, 4): basix.CellType.tetrahedron,
    (3, 8): basix.CellType.hexahedron,
}


@cache
def _element(dim: int, corners: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(basix.ElementFamily.P, SHAPES[dim, corners], 1)


def shape_functions(dim: int, corners: int, points: Floats) -> tuple[Floats, Floats]:
    """Values (points, corners) and gradients (points, dim, corners) at reference points."""
    table = np.asarray(_element(dim, corners).tabulate(1, np.ascontiguousarray(points)))[..., 0]
    return table[0], table[1:].transpose(1, 0, 2)


def gauss_rule(dim: int, corners: int) -> tuple[Floats, Floats, Floats]:
    """The weights of a rule that is exact for N_i det J, and `shape_functions` at its points."""
    points, weights = basix.make_quadrature(SHAPES[dim, corners], 3 if corners > dim + 1 else 1)
    return np.asarray(weights), *shape_functions(dim, corners, np.asarray(points))


def nodal_integrals(dim: int, corners: Floats) -> tuple[Floats, Floats]:
    """∫ N_i dS and ∫ N_i n dS over entities, given their (entities, corners, space) coordinates.

    The second has a last axis: the normal n of a facet, to one side or the other, or the sign
    of a cell's Jacobian. For a line in space it is zero.
    """
    count, per_entity, space = corners.shape
    if dim == 0:
        return np.ones((count, 1)), np.zeros((count, 1, space))
    unsigned = np.zeros((count, per_entity))
    oriented = np.zeros((count, per_entity, 1 if dim == space else space))
    for weight, values, gradients in zip(*gauss_rule(dim, per_entity), strict=True):
        tangents = gradients @ corners
        if dim == space:
            jacobian = np.linalg.det(tangents)[:, None]
        elif dim == 2:
            jacobian = np.cross(tangents[:, 0], tangents[:, 1])
        else:
            jacobian = tangents[:, 0, ::-1] * [1, -1] if space == 2 else tangents[:, 0]
        unsigned += weight * np.linalg.norm(jacobian, axis=1, keepdims=True) * values
        if dim >= space - 1:
            oriented += weight * values[:, None] * jacobian[:, None, :]
    return unsigned, oriented


def pull_back(corners: Floats, point: Floats) -> tuple[Floats, Floats]:
    """Each cell's shape functions at a point, and how far outside the cell the point lies.

    Newton's method solves Σ N_i(ξ) x_i = point for `corners` x of shape (cells, corners, dim). The
    distance is in reference coordinates. The values are taken at ξ clipped to the cell.
    """
    count, per_cell, dim = corners.shape
    simplex = per_cell == dim + 1
    reference = np.full((count, dim), 1 / per_cell if simplex else 0.5)
    for _ in range(2 if simplex else _NEWTON_STEPS):
        values, gradients = shape_functions(dim, per_cell, reference)
        residual = point - np.einsum("cn,cnd->cd", values, corners)
        step = np.einsum("cd,cdr->cr", residual, np.linalg.pinv(gradients @ corners))
        reference = np.clip(reference + step, -1, 2)
    inside = np.clip(reference, 0, 1)
    if simplex:
        inside /= np.maximum(1, inside.sum(axis=1, keepdims=True))
    outside = np.abs(reference - inside).max(axis=1) + np.abs(step).max(axis=1)
    return shape_functions(dim, per_cell, inside)[0], outside
