"""Sums over the ranks that hold the same node.

A nodal vector is in one of two forms. In a *partial* one, such as a force, each rank has the
contribution of its own cells, and the value is the sum over the ranks. In a *summed* one, such as a
displacement, every rank that holds a node has its full value.

One exchange between neighbours turns the first into the second. A DOLFINx `IndexMap` takes two, to
the owner and back, and needs an owner for each node, which the background grids do not have.
"""

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.exchange import AllToAll
from rbtofe.common.parallel import Comm
from rbtofe.common.simd import entry, kernel, load, store, zeros


class SharedNodes:
    """Knows which other ranks hold each of this rank's nodes. All calls are collective.

    Args:
        comm: The mesh's communicator.
        keys: This rank's nodes, as distinct non-negative integers that all ranks agree on.

    Attributes:
        count: The number of distinct nodes on all ranks.
    """

    def __init__(self, comm: Comm, keys: Indices) -> None:
        ranks, nodes = _other_holders(comm, keys)
        neighbours, self._counts = np.unique(ranks, return_counts=True)
        self._nodes = nodes.astype(np.int32)
        self._lower = int(np.searchsorted(ranks, comm.rank))
        self._own = np.unique(nodes, return_index=True)[1]
        self._comm = comm.Create_dist_graph_adjacent(neighbours.tolist(), neighbours.tolist())
        self._serial = comm.size == 1
        holders = 1 + np.bincount(nodes, minlength=len(keys))
        self.count = round(comm.allreduce(float(np.sum(1 / holders))))

    def add(self, values: Floats) -> None:
        """Turn a partial nodal vector, of shape (k, local nodes, 4), into a summed one in place.

        All holders add in the order of the ranks, so their sums agree to the last bit.
        """
        if self._serial:
            return
        sent = _pack(self._nodes, values)
        counts = (4 * len(values) * self._counts).tolist()
        received = np.empty_like(sent)
        self._comm.Neighbor_alltoallv((sent, counts), (received, counts))
        _add(self._nodes, self._lower, self._own, sent, received, values)

    def destroy(self) -> None:
        """Free the communicator."""
        self._comm.Free()


def _other_holders(comm: Comm, keys: Indices) -> tuple[Indices, Indices]:
    """Pairs of another rank and a local node that it holds too, by rank and then by key."""
    # Rank `key % size` keeps the directory entry of a key, so no rank sees them all.
    directory = AllToAll(comm, keys % comm.size)
    listed_keys = directory.send(keys)
    holders = directory.senders
    order = np.argsort(listed_keys)
    listed_keys, holders = listed_keys[order], holders[order]
    rows = [np.empty((0, 3), np.int64)]
    for gap in range(1, comm.size):
        first = np.flatnonzero(listed_keys[gap:] == listed_keys[:-gap])
        if not len(first):
            break
        one = holders[first]
        other = holders[first + gap]
        rows += [
            np.column_stack([*pair, listed_keys[first]]) for pair in ((one, other), (other, one))
        ]
    table = np.concatenate(rows)
    ranks, shared = AllToAll(comm, table[:, 0]).send(table)[:, 1:].T
    order = np.lexsort((shared, ranks))
    by_key = np.argsort(keys)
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
def _add(
    nodes: Indices, lower: int, own: Indices, sent: Floats, received: Floats, values: Floats
) -> None:
    """Sum the `lower` first rows received, the rows `own` of those sent, and the other rows."""
    loads, count, _ = values.shape
    for k in range(loads):
        for row in own:
            store(values, 4 * (k * count + entry(nodes, row)), zeros(values, 4))
        for turn in range(len(nodes) + len(own)):
            if lower <= turn < lower + len(own):
                row = entry(own, turn - lower)
                part = load(sent, 4 * (row * loads + k), 4)
            else:
                row = turn if turn < lower else turn - len(own)
                part = load(received, 4 * (row * loads + k), 4)
            place = 4 * (k * count + entry(nodes, row))
            store(values, place, load(values, place, 4) + part)
