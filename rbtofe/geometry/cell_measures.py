"""The boxes, centres and volumes of all cells of a mesh. Nothing here is collective.

`reference.nodal_integrals` gives the volumes too, with temporary arrays of many times their size.
"""

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import kernel
from rbtofe.geometry.reference import gauss_rule


def measure_cells(coordinates: Floats, cells: Indices) -> tuple[Floats, Floats, Floats]:
    """The mean of each first-order cell's corners, ∫ |det J| over it, and ∫ det J."""
    weights, _, gradients = gauss_rule(coordinates.shape[1], cells.shape[1])
    return _measure(*_plain(coordinates, cells), weights, np.ascontiguousarray(gradients))


def bound_cells(coordinates: Floats, cells: Indices) -> tuple[Floats, Floats]:
    """The least and the greatest coordinates of each cell's nodes, each of shape (cells, dim)."""
    return _bound(*_plain(coordinates, cells))


def cell_sides(coordinates: Floats, cells: Indices) -> Floats:
    """The extent of each cell along each axis."""
    low, high = bound_cells(coordinates, cells)
    high -= low
    return high


def _plain(coordinates: Floats, cells: Indices) -> tuple[Floats, Indices]:
    """The arrays in the one layout that the kernels are compiled for."""
    return np.require(coordinates, float, ["C", "W"]), np.require(cells, np.int32, ["C", "W"])


@kernel
def _bound(points: Floats, cells: Indices) -> tuple[Floats, Floats]:
    low, high = np.empty((len(cells), points.shape[1])), np.empty((len(cells), points.shape[1]))
    for cell in range(len(cells)):
        for axis in range(points.shape[1]):
            least, most = np.inf, -np.inf
            for corner in range(cells.shape[1]):
                value = points[cells[cell, corner], axis]
                least, most = min(least, value), max(most, value)
            low[cell, axis], high[cell, axis] = least, most
    return low, high


@kernel
def _measure(
    points: Floats, cells: Indices, weights: Floats, gradients: Floats
) -> tuple[Floats, Floats, Floats]:
    (count, corners), dim = cells.shape, points.shape[1]
    centres, unsigned, signed = np.empty((count, dim)), np.zeros(count), np.zeros(count)
    x, j = np.empty((dim, corners)), np.zeros((3, 3))
    j[2, 2] = 1  # which a plane cell keeps
    for cell in range(count):
        for axis in range(dim):
            summed = 0.0
            for corner in range(corners):
                x[axis, corner] = points[cells[cell, corner], axis]
                summed += x[axis, corner]
            centres[cell, axis] = summed / corners
        for point in range(len(weights)):
            for along in range(dim):
                for axis in range(dim):
                    summed = 0.0
                    for corner in range(corners):
                        summed += gradients[point, along, corner] * x[axis, corner]
                    j[along, axis] = summed
            determinant = j[0, 0] * (j[1, 1] * j[2, 2] - j[1, 2] * j[2, 1])
            determinant += j[0, 1] * (j[1, 2] * j[2, 0] - j[1, 0] * j[2, 2])
            determinant += j[0, 2] * (j[1, 0] * j[2, 1] - j[1, 1] * j[2, 0])
            unsigned[cell] += weights[point] * abs(determinant)
            signed[cell] += weights[point] * determinant
    return centres, unsigned, signed
