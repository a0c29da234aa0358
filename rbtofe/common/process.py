"""How the command's processes print, fail and stop together. Importing this does not start MPI."""

import gc
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rbtofe.common.launchers import without_launcher

# Schedulers warn of a job's end with these. Open MPI's mpirun passes on SIGUSR1 and SIGUSR2 and
# waits, whereas on SIGTERM it kills its ranks at once, or within seconds.
_SCHEDULER_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
_STOP_SIGNALS = (signal.SIGINT, *_SCHEDULER_SIGNALS)
_SHIELDED = "RBTOFE_SHIELDED"  # tells a child process that its parent catches those signals
_FAILURE_TIMEOUT = 10  # seconds that a failed rank waits for the others to fail too


def _world() -> Any:
    """`MPI.COMM_WORLD`, or None while MPI has not started."""
    return getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)


def is_root() -> bool:
    """Whether this is rank 0; by the launcher's variables while MPI has not started."""
    if (world := _world()) is not None:
        return bool(world.rank == 0)
    names = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
    return all(os.environ.get(name, "0") == "0" for name in names)


def on_terminal() -> bool:
    """Whether the output is watched. Open MPI gives its ranks a terminal even if it is a log."""
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ


def say(text: str, *, error: bool = False) -> None:
    """Print on rank 0."""
    if is_root():
        print(text, file=sys.stderr if error else sys.stdout, flush=True)


def report_failure(message: str) -> None:
    """Print once if every rank has failed. If not, abort the others, which would wait for ever."""
    world = _world()
    if world is not None and world.size > 1:
        # Messages from rank to rank cannot be confused with a collective that the others are in.
        others = [rank for rank in range(world.size) if rank != world.rank] if is_root() else [0]
        requests = [world.Irecv(bytearray(1), rank) for rank in others]
        requests += [world.Isend(b"!", rank) for rank in others]
        deadline = time.monotonic() + _FAILURE_TIMEOUT
        while not all(request.Test() for request in requests):
            if time.monotonic() > deadline:
                print(f"rank {world.rank}: {message}", file=sys.stderr, flush=True)
                time.sleep(0.2)  # for the launcher to pass the message on
                world.Abort(1)
            time.sleep(0.01)
    say(message, error=True)


@contextmanager
def permanent_objects() -> Iterator[None]:
    """Hide what is made within, such as modules, from the garbage collector.

    It would go through them again and again as they load, and once more at the exit.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def default_signals() -> None:
    """Take back the signals that PETSc would answer with an abort and a page of advice."""
    for number in (*_STOP_SIGNALS, signal.SIGHUP, signal.SIGPIPE):
        signal.signal(number, signal.SIG_DFL)


def child_environment() -> dict[str, str]:
    """The variables for a child process that is not an MPI rank. It calls `follow_parent` first."""
    environment = without_launcher(os.environ)
    if callable(signal.getsignal(signal.SIGTERM)):
        environment[_SHIELDED] = "1"
    return environment


def follow_parent() -> None:
    """In a child process, ignore a scheduler's warning signals if the parent catches them.

    The warning goes to every process of a job. A child that died of it would pass for a failure of
    its work, and the checkpoint would keep that.
    """
    for number in _SCHEDULER_SIGNALS if _SHIELDED in os.environ else ():
        signal.signal(number, signal.SIG_IGN)


class StopRequest:
    """Notes a signal to stop, so that the run can save its design. A second SIGINT kills.

    Attributes:
        number: The signal that arrived, or 0.
    """

    def __init__(self) -> None:
        self.number = 0

    def listen(self) -> None:
        """Catch the signals to stop, unless one has already arrived."""
        for number in () if self.number else _STOP_SIGNALS:
            signal.signal(number, self._record)

    def _record(self, number: int, _: object) -> None:
        self.number = number
        signal.signal(signal.SIGINT, signal.SIG_DFL)
