"""Send rows of arrays to other ranks, and get answers back. Everything here is collective."""

from math import prod

import numpy as np

from rbtofe.common.arrays import Indices, Mask
from rbtofe.common.parallel import Comm, offset


class Post:
    """A route on which row i of this rank's arrays goes to `ranks[i]`.

    Attributes:
        senders: The rank that each received row comes from; ascending.
    """

    def __init__(self, comm: Comm, ranks: Indices) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self.senders: Indices = np.repeat(np.arange(comm.size), self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that are addressed to this rank. All ranks give the same type and width."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Answer each received row, and return the answers to this rank's own rows."""
        returned = self._exchange(np.ascontiguousarray(answers), self._received, self._sent)
        ordered = np.empty_like(returned)
        ordered[self._order] = returned
        return ordered

    def _exchange(self, rows: np.ndarray, out: Indices, back: Indices) -> np.ndarray:
        result, width = np.empty((back.sum(), *rows.shape[1:]), rows.dtype), prod(rows.shape[1:])
        self._comm.Alltoallv((rows, (width * out).tolist()), (result, (width * back).tolist()))
        return result


def keepers(comm: Comm, count: int, numbers: Indices) -> Indices:
    """The rank with each of some rows, where every rank has the next `count` rows of a table."""
    return np.searchsorted(np.cumsum(comm.allgather(count)), numbers, side="right")


def fetch_rows(comm: Comm, rows: np.ndarray, numbers: Indices) -> np.ndarray:
    """`table[numbers]`, for the table that the ranks' `rows` make when put end to end."""
    wanted, places = np.unique(numbers, return_inverse=True)
    post = Post(comm, keepers(comm, len(rows), wanted))
    found = post.reply(rows[post.send(wanted.astype(np.int64)) - offset(comm, len(rows))])
    return found[places.reshape(numbers.shape)]


def number_shared(comm: Comm, keys: Indices) -> tuple[Indices, Mask]:
    """Number items that several ranks may hold, without gathering them anywhere.

    The lowest rank that holds an item owns it. Each rank's items get consecutive numbers, in
    the order of its `keys`.

    Args:
        comm: The ranks.
        keys: This rank's items, as distinct non-negative integers.

    Returns:
        Each item's global number, and whether this rank owns it.
    """
    post = Post(comm, keys % comm.size)
    _, first, item = np.unique(post.send(keys), return_index=True, return_inverse=True)
    owned = post.reply(post.senders[first][item]) == comm.rank
    numbers = offset(comm, int(owned.sum())) + np.cumsum(owned) - 1
    return post.reply(post.send(numbers)[first][item]), owned
