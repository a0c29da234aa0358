"""The matrix-free product with K in 2D, for equal rectangles. Nothing here is collective."""

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import entry, kernel, load, pick, store, zeros


def paired_columns(matrix: Floats) -> Floats:
    """The 8×8 matrix k as `subtract_plane_product` takes it, of shape (4, 2, 16).

    For each corner, the first row multiplies its lanes (x, y, x, y), and the second (y, x, y, x).
    Each has those four lanes of the force at each of the corners.
    """
    blocks = matrix.reshape(4, 2, 4, 2)
    axes = np.arange(4) % 2
    both = np.array([blocks[:, axes, :, axes], blocks[:, axes, :, 1 - axes]])
    return both.transpose(3, 0, 2, 1).reshape(4, 2, 16)


@kernel
def subtract_plane_product(
    element: Floats, cells: Indices, chosen: Indices, scales: Floats, x: Floats, y: Floats
) -> None:
    """Subtract Σ s_e k x_e over the `chosen` cells from y, for the `paired_columns` of k."""
    groups, count, _ = x.shape
    for group in range(groups):
        first = group * count
        for at in range(len(chosen)):
            cell = np.int64(entry(chosen, at))
            straight, crossed = zeros(x, 16), zeros(x, 16)
            for corner in range(4):
                moved = load(x, 4 * (first + entry(cells, 4 * cell + corner)), 4)
                straight += load(element, 32 * corner, 16) * pick(moved, "0123012301230123")
                crossed += load(element, 32 * corner + 16, 16) * pick(moved, "1032103210321032")
            forces = (straight + crossed) * entry(scales, cell)
            place = 4 * (first + entry(cells, 4 * cell))
            store(y, place, load(y, place, 4) - pick(forces, "0123"))
            place = 4 * (first + entry(cells, 4 * cell + 1))
            store(y, place, load(y, place, 4) - pick(forces, "4567"))
            place = 4 * (first + entry(cells, 4 * cell + 2))
            store(y, place, load(y, place, 4) - pick(forces, "89ab"))
            place = 4 * (first + entry(cells, 4 * cell + 3))
            store(y, place, load(y, place, 4) - pick(forces, "cdef"))
