"""MPI helpers. Every function here is collective."""

import logging
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import psutil
from numpy.typing import ArrayLike

from rbtofe.common.arrays import Floats, Indices, Mask

type Comm = MPI.Intracomm


def total(comm: Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> Floats:
    """Reduce an array over the ranks, entry by entry."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def on_root[T](comm: Comm, task: Callable[[], T]) -> T | None:
    """Run `task` on rank 0, which alone gets its value. Its error is raised on every rank."""
    value, failure = None, None
    if comm.rank == 0:
        try:
            value = task()
        except Exception as error:
            failure = error
    shared = comm.bcast(failure)
    if shared is not None:
        raise failure or shared
    return value


def from_root[T](comm: Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its value or its error."""
    return comm.bcast(on_root(comm, task))


def warn(comm: Comm, message: str) -> None:
    """Log a warning once, from rank 0."""
    if comm.rank == 0:
        logging.getLogger("rbtofe").warning(message)


def memory(comm: Comm) -> float:
    """Bytes of memory on all the machines that run the ranks."""
    machines = dict(comm.allgather((MPI.Get_processor_name(), psutil.virtual_memory().total)))
    return float(sum(machines.values()))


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
    # Rank `key % size` keeps the register for a key.
    routes = [np.flatnonzero(keys % comm.size == rank) for rank in range(comm.size)]
    asked = comm.alltoall([keys[route] for route in routes])
    _, first, item = np.unique(np.concatenate(asked), return_index=True, return_inverse=True)
    cuts = np.cumsum([len(part) for part in asked])[:-1]

    def first_holders(values: Indices) -> Indices:
        offered = np.concatenate(comm.alltoall([values[route] for route in routes]))
        answers = comm.alltoall(np.split(offered[first][item], cuts))
        result = np.empty_like(values)
        result[np.concatenate(routes)] = np.concatenate(answers)
        return result

    owned = first_holders(np.full(len(keys), comm.rank)) == comm.rank
    start = comm.exscan(int(owned.sum())) or 0
    return first_holders(start + np.cumsum(owned) - 1), owned
