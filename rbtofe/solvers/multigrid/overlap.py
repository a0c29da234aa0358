"""A rank's part of a grid, with some layers of its neighbours' nodes round it. All is collective.

Each product with the matrix spoils one layer, so s layers allow s sweeps of a smoother between two
exchanges. That pays on small grids, where an exchange takes longer than a sweep.
"""

from math import prod

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.exchange import AllToAll
from rbtofe.common.parallel import Comm
from rbtofe.solvers.kernels.blocks import BlockMatrix, summation, summed_pattern


class Overlap:
    """The nodes within `depth` steps of this rank's, and the entire operator on them.

    Its nodal vectors hold the rank's own nodes first, in their order, and then layer after layer.

    Args:
        comm: The level's communicator.
        keys: This rank's nodes, as distinct non-negative integers that all ranks agree on.
        part: This rank's part of the operator.
        depth: The number of layers.

    Attributes:
        matrix: The rows of all but the last layer, summed over the ranks.
        counts: The number of nodes within 0, 1, …, `depth` steps.
        shares: For each own node, one over the ranks that hold it; of shape (nodes, 1).
    """

    def __init__(self, comm: Comm, keys: Indices, part: BlockMatrix, depth: int) -> None:
        self._part = part
        blocks = _Directory(comm, np.repeat(keys, np.diff(part.starts)), keys[part.columns])
        layers, found = [keys], []
        for _ in range(depth):
            found.append(blocks.look_up(layers[-1]))
            layers.append(np.setdiff1d(found[-1][3], np.concatenate(layers)))
        self.counts = np.cumsum([len(layer) for layer in layers])
        nodes = np.concatenate(layers)
        order = np.argsort(nodes)

        def number(wanted: Indices) -> Indices:
            return order[np.searchsorted(nodes, wanted, sorter=order)]

        rows, ranks, places, columns = np.hstack(found)
        pattern, targets = summed_pattern(number(rows), number(columns), len(nodes))
        self.matrix = BlockMatrix(pattern, part.block)
        self.matrix.double = self.matrix.single
        self._blocks = _Supply(comm, ranks, places, targets, pattern.nnz)
        held, ranks, places = _Directory(comm, keys).look_up(nodes)
        self._nodes = _Supply(comm, ranks, places, number(held), len(nodes))
        self.shares = 1 / np.bincount(number(held))[: len(keys), None].astype(np.float32)

    def update(self) -> None:
        """Follow new values of the ranks' parts."""
        self.matrix.single[:] = self._blocks.sum(self._part.single)

    def extend(self, partial: Floats) -> Floats:
        """The summed vector on all layers, from a partial one on the rank's own nodes."""
        return np.ascontiguousarray(self._nodes.sum(partial.swapaxes(0, 1)).swapaxes(0, 1))

    def destroy(self) -> None:
        """Free the communicators."""
        self._blocks.destroy()
        self._nodes.destroy()


class _Directory:
    """Lists the items of all ranks by their keys. Rank `key % size` keeps those of a key."""

    def __init__(self, comm: Comm, keys: Indices, *notes: Indices) -> None:
        self._comm = comm
        table = np.column_stack([keys, np.full(len(keys), comm.rank), np.arange(len(keys)), *notes])
        table = AllToAll(comm, keys % comm.size).send(table)
        self._table = table[np.argsort(table[:, 0], kind="stable")]

    def look_up(self, keys: Indices) -> Indices:
        """A column for each item with one of these keys: its key, rank, place there, and notes."""
        questions = AllToAll(self._comm, keys % self._comm.size)
        asked = questions.send(keys.astype(np.int64))
        firsts, ends = np.searchsorted(self._table[:, 0], [asked, asked + 1])
        sizes = ends - firsts
        rows = np.arange(sizes.sum()) + np.repeat(ends - np.cumsum(sizes), sizes)
        return AllToAll(self._comm, np.repeat(questions.senders, sizes)).send(self._table[rows]).T


class _Supply:
    """Adds row `places[i]` of rank `ranks[i]` to row `targets[i]` of `count`, in one exchange."""

    def __init__(
        self, comm: Comm, ranks: Indices, places: Indices, targets: Indices, count: int
    ) -> None:
        orders = AllToAll(comm, ranks)
        self._places = orders.send(places)
        sources, self._received = np.unique(ranks, return_counts=True)
        destinations, self._sent = np.unique(orders.senders, return_counts=True)
        self._comm = comm.Create_dist_graph_adjacent(sources.tolist(), destinations.tolist())
        self._sum = summation(targets[np.argsort(ranks, kind="stable")], count)

    def sum(self, rows: Floats) -> Floats:
        width = prod(rows.shape[1:])
        received = np.empty((self._sum.shape[1], width), np.float32)
        self._comm.Neighbor_alltoallv(
            (rows.take(self._places, axis=0), (width * self._sent).tolist()),
            (received, (width * self._received).tolist()),
        )
        return (self._sum @ received).reshape(-1, *rows.shape[1:])

    def destroy(self) -> None:
        self._comm.Free()
