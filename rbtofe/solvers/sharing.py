"""Sums over the ranks that hold the same node.

Each rank keeps a node's *part* of a force, from its own cells, or the *whole* of a displacement.
One exchange between neighbours turns parts into the whole.
"""

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.parallel import Comm
from rbtofe.common.post import Post
from rbtofe.common.simd import entry, kernel, load, store


class SharedNodes:
    """Which other ranks hold each of this rank's nodes. All calls are collective.

    Args:
        comm: The ranks.
        keys: This rank's nodes, as distinct non-negative integers that all ranks agree on.

    Attributes:
        count: The number of distinct nodes on all ranks.
    """

    def __init__(self, comm: Comm, keys: Indices) -> None:
        ranks, nodes = _other_holders(comm, keys)
        neighbours, self._counts = np.unique(ranks, return_counts=True)
        self._nodes = nodes.astype(np.int32)
        self._comm = comm.Create_dist_graph_adjacent(neighbours.tolist(), neighbours.tolist())
        self._alone = comm.size == 1
        holders = 1 + np.bincount(nodes, minlength=len(keys))
        self.count = round(comm.allreduce(float(np.sum(1 / holders))))

    def add(self, values: Floats) -> None:
        """Replace parts by their sums, in an array of shape (k, nodes, 4)."""
        if self._alone:
            return
        sent, counts = _pack(self._nodes, values), (4 * len(values) * self._counts).tolist()
        received = np.empty_like(sent)
        self._comm.Neighbor_alltoallv((sent, counts), (received, counts))
        _add(self._nodes, received, values)

    def destroy(self) -> None:
        """Free the communicator."""
        self._comm.Free()


def _other_holders(comm: Comm, keys: Indices) -> tuple[Indices, Indices]:
    """Pairs of another rank and a local node that it holds too, by rank and then by key."""
    # Rank `key % size` keeps the register for a key, so no rank sees them all.
    register = Post(comm, keys % comm.size)
    listed, holders = register.send(keys), register.senders
    order = np.argsort(listed)
    listed, holders = listed[order], holders[order]
    rows = [np.empty((0, 3), np.int64)]
    for gap in range(1, comm.size):
        first = np.flatnonzero(listed[gap:] == listed[:-gap])
        if not len(first):
            break
        one, other = holders[first], holders[first + gap]
        rows += [np.column_stack([*pair, listed[first]]) for pair in ((one, other), (other, one))]
    table = np.concatenate(rows)
    ranks, shared = Post(comm, table[:, 0]).send(table)[:, 1:].T
    order, by_key = np.lexsort((shared, ranks)), np.argsort(keys)
    return ranks[order], by_key[np.searchsorted(keys[by_key], shared[order])]


@kernel
def _pack(nodes: Indices, values: Floats) -> Floats:
    loads, count, _ = values.shape
    packed = np.empty((len(nodes), loads, 4), values.dtype)
    for row in range(len(nodes)):
        for k in range(loads):
            store(packed, 4 * (row * loads + k), load(values, 4 * (k * count + nodes[row]), 4))
    return packed


@kernel
def _add(nodes: Indices, packed: Floats, values: Floats) -> None:
    loads, count, _ = values.shape
    for row in range(len(nodes)):
        for k in range(loads):
            place = 4 * (k * count + entry(nodes, row))
            store(values, place, load(values, place, 4) + load(packed, 4 * (row * loads + k), 4))
