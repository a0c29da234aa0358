"""The matrix-free product with K in 2D, for equal rectangles. Nothing here is collective."""

from typing import Any

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import entry, inline, kernel, load, pick, store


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
    # Numba cannot know that y leaves these alone, and would read them again for each cell.
    straight = (
        load(element, 0, 16),
        load(element, 32, 16),
        load(element, 64, 16),
        load(element, 96, 16),
    )
    crossed = (
        load(element, 16, 16),
        load(element, 48, 16),
        load(element, 80, 16),
        load(element, 112, 16),
    )
    for group in range(groups):
        first = group * count
        for at in range(len(chosen)):
            cell = np.int64(entry(chosen, at))
            a = 4 * (first + entry(cells, 4 * cell))
            b = 4 * (first + entry(cells, 4 * cell + 1))
            c = 4 * (first + entry(cells, 4 * cell + 2))
            d = 4 * (first + entry(cells, 4 * cell + 3))
            near = _forces(straight[0], crossed[0], x, a) + _forces(straight[1], crossed[1], x, b)
            far = _forces(straight[2], crossed[2], x, c) + _forces(straight[3], crossed[3], x, d)
            forces = (near + far) * entry(scales, cell)
            store(y, a, load(y, a, 4) - pick(forces, "0123"))
            store(y, b, load(y, b, 4) - pick(forces, "4567"))
            store(y, c, load(y, c, 4) - pick(forces, "89ab"))
            store(y, d, load(y, d, 4) - pick(forces, "cdef"))


@inline
def _forces(straight: Any, crossed: Any, x: Floats, place: int) -> Any:
    """The forces at all corners from the displacement of one."""
    moved = load(x, place, 4)
    return straight * pick(moved, "0123012301230123") + crossed * pick(moved, "1032103210321032")
