"""The product with a brick's matrix, in the basis that its three mirror planes give.

An isotropic brick is its own mirror image along each axis. Its 24×24 matrix k then couples only
displacements that are alike in being even or odd under each mirror, so k = Tᵀ diag(A₀, …, A₇) T
with 3×3 blocks A_r. T changes the sign of each component at the corners that are far along its
axis, and then takes sums and differences of the eight corners: a Walsh-Hadamard transform. A
product takes under half the operations of the full matrix. Nothing here is collective.
"""

from typing import Any

import numpy as np
from scipy import linalg

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import (
    aligned_zeros,
    entry,
    inline,
    join,
    kernel,
    load,
    split,
    spread,
    store,
    zeros,
)

# The corners of the unit cube, with x changing fastest.
CORNERS = np.arange(8)[:, None] >> np.arange(3) & 1
_ROUNDING = 1e-9  # of the largest entry: a coupling outside the blocks that a mesher's digits leave


def mirror_table(matrix: Floats) -> Floats | None:
    """For each r, the three columns of A_r and the signs of corner r: (8, 4, 8).

    Each is there twice, for two cells side by side. It is None if the matrix lacks the symmetry,
    as that of an anisotropic material may.
    """
    signs = 1 - 2 * CORNERS
    transform = np.kron(linalg.hadamard(8), np.eye(3)) * signs.ravel()
    coupled = (transform @ matrix @ transform.T / 64).reshape(8, 3, 8, 3)
    blocks = np.einsum("rirj->rji", coupled)
    across = coupled * (1 - np.eye(8))[:, None, :, None]
    if np.abs(across).max() > _ROUNDING * np.abs(blocks).max():
        return None
    table = aligned_zeros((8, 4, 8), np.float64)
    table[:, :3, :3], table[:, 3, :3] = blocks, signs
    table[:, :, 4:] = table[:, :, :4]
    return table


@inline
def _hadamard(v: Any) -> Any:
    """The Walsh-Hadamard transform of a tuple of eight vectors."""
    a, b, c, d = v[0] + v[1], v[0] - v[1], v[2] + v[3], v[2] - v[3]
    e, f, g, h = v[4] + v[5], v[4] - v[5], v[6] + v[7], v[6] - v[7]
    a, b, c, d, e, f, g, h = a + c, b + d, a - c, b - d, e + g, f + h, e - g, f - h
    return a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h


@inline
def _gather(table: Floats, x: Floats, cells: Indices, pair: Any, corner: int) -> Any:
    """The signed displacements at one corner of two cells."""
    one, two = entry(cells, 8 * pair[0] + corner), entry(cells, 8 * pair[1] + corner)
    both = join(load(x, 4 * one, 4), load(x, 4 * two, 4))
    return both * load(table, 32 * corner + 24, 8)


@inline
def _block(table: Floats, v: Any, r: int, scales: Any) -> Any:
    """s_e A_r v, for two cells."""
    product = load(table, 32 * r, 8) * spread(v, 0) + load(table, 32 * r + 8, 8) * spread(v, 1)
    return (product + load(table, 32 * r + 16, 8) * spread(v, 2)) * scales


@kernel
def subtract_product(
    table: Floats, cells: Indices, chosen: Indices, scales: Floats, x: Floats, y: Floats
) -> None:
    """Subtract Σ s_e k x_e over the `chosen` cells from y. The table has the precision of x.

    The cells go in pairs from the two halves of the list, which seldom share a node. Each
    load has a pass of its own, since the processor cannot prefetch for several at once.
    """
    half = (len(chosen) + 1) // 2
    for k in range(len(x)):
        given, result = x[k], y[k]
        for place in range(half):
            other = min(place + half, len(chosen) - 1)
            pair = (np.int64(entry(chosen, place)), np.int64(entry(chosen, other)))
            second = entry(scales, pair[1]) if place + half == other else 0.0
            both = join(zeros(x, 4) + entry(scales, pair[0]), zeros(x, 4) + second)
            v = _hadamard(
                (
                    _gather(table, given, cells, pair, 0),
                    _gather(table, given, cells, pair, 1),
                    _gather(table, given, cells, pair, 2),
                    _gather(table, given, cells, pair, 3),
                    _gather(table, given, cells, pair, 4),
                    _gather(table, given, cells, pair, 5),
                    _gather(table, given, cells, pair, 6),
                    _gather(table, given, cells, pair, 7),
                )
            )
            forces = _hadamard(
                (
                    _block(table, v[0], 0, both),
                    _block(table, v[1], 1, both),
                    _block(table, v[2], 2, both),
                    _block(table, v[3], 3, both),
                    _block(table, v[4], 4, both),
                    _block(table, v[5], 5, both),
                    _block(table, v[6], 6, both),
                    _block(table, v[7], 7, both),
                )
            )
            for corner in range(8):
                halves = split(forces[corner] * load(table, 32 * corner + 24, 8))
                for side in range(2):
                    node = 4 * entry(cells, 8 * pair[side] + corner)
                    store(result, node, load(result, node, 4) - halves[side])
