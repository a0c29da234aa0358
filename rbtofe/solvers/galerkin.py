"""Coarse operators PᵀAP of one rank's part of A, which need no communication.

A row is made in two steps that stay in the cache: a row of PᵀA, then that times P.
"""

import numpy as np
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import entry, inline, kernel, load, store, zeros
from rbtofe.solvers.blocks import BlockMatrix, add_block

type Rows = tuple[Indices, Indices, Floats]


class Transfer:
    """The interpolation P from a grid to finer nodes, applied to each component alike.

    Attributes:
        parents: The rows of P, as starts, columns and weights.
        children: Those of Pᵀ.
    """

    def __init__(self, interpolation: sparse.csr_array) -> None:
        self.parents, self.children = _rows(interpolation), _rows(interpolation.T.tocsr())

    def pattern(self) -> sparse.csr_array:
        """Where P is not zero."""
        starts, columns, _ = self.parents
        shape = (len(starts) - 1, len(self.children[0]) - 1)
        return sparse.csr_array((np.ones(len(columns), bool), columns, starts), shape=shape)

    def restrict(self, fine: Floats, coarse: Floats) -> None:
        """Set a coarse vector to Pᵀ times a fine one."""
        _apply(self.children, fine, coarse, False)

    def prolong(self, coarse: Floats, fine: Floats, *, add: bool) -> None:
        """Set a fine vector to P times a coarse one, or add that to it."""
        _apply(self.parents, coarse, fine, add)


def _rows(matrix: sparse.csr_array) -> Rows:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data


@kernel
def _apply(rows: Rows, x: Floats, y: Floats, add: bool) -> None:
    starts, columns, weights = rows
    loads, count, _ = y.shape
    for row in range(count):
        for k in range(loads):
            value = load(y, 4 * (k * count + row), 4) if add else zeros(y, 4)
            for at in range(entry(starts, row), entry(starts, row + 1)):
                value += load(x, 4 * (k * x.shape[1] + entry(columns, at)), 4) * entry(weights, at)
            store(y, 4 * (k * count + row), value)


class Product:
    """The coarse operator of an assembled one.

    Attributes:
        coarse: PᵀAP.
    """

    def __init__(self, fine: BlockMatrix, transfer: Transfer) -> None:
        self._fine, self._transfer = fine, transfer
        reach = transfer.pattern()
        self.coarse = BlockMatrix(reach.T.tocsr() @ fine.pattern() @ reach)

    def update(self) -> None:
        """Follow new values of A."""
        fine, coarse = ((m.starts, m.columns, m.exact) for m in (self._fine, self.coarse))
        _multiply(fine, self._transfer.children, self._transfer.parents, coarse)
        self.coarse.round()


@kernel
def _multiply(fine: Rows, children: Rows, parents: Rows, coarse: Rows) -> None:
    count = len(fine[0]) - 1
    # The row of PᵀA has a slot for each fine node that it reaches.
    slot_of, nodes = np.full(count, -1, np.int32), np.empty(count, np.int32)
    sums, place_of = np.empty((count, 3, 3)), np.empty(len(coarse[0]) - 1, np.int64)
    for row in range(len(place_of)):
        used = 0
        for at in range(children[0][row], children[0][row + 1]):
            child, weight = entry(children[1], at), entry(children[2], at)
            for block in range(entry(fine[0], child), entry(fine[0], child + 1)):
                node = entry(fine[1], block)
                if entry(slot_of, node) < 0:
                    slot_of[node], nodes[used] = used, node
                    _clear(sums, used)
                    used += 1
                add_block(sums, entry(slot_of, node), fine[2], block, weight)
        for block in range(coarse[0][row], coarse[0][row + 1]):
            place_of[entry(coarse[1], block)] = block
            _clear(coarse[2], block)
        for slot in range(used):
            node = entry(nodes, slot)
            for at in range(entry(parents[0], node), entry(parents[0], node + 1)):
                place = entry(place_of, entry(parents[1], at))
                add_block(coarse[2], place, sums, slot, entry(parents[2], at))
            slot_of[node] = -1


@inline
def _clear(values: Floats, block: int) -> None:
    store(values, 9 * block, zeros(values, 8))
    store(values, 9 * block + 8, zeros(values, 1))
