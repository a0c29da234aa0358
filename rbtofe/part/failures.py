"""Keep an accident with the part from losing the run that found its design."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import Comm

_PATIENCE = 10.0  # seconds for the other ranks to meet the same error
_POLL = 0.01  # seconds


@contextmanager
def as_solver_error(comm: Comm) -> Iterator[None]:
    """Raise any error of a collective step as a `SolverError`, if every rank has met one.

    An error on only some ranks is passed on as it is, since the others cannot be called back from
    the step. So is an `OSError`: a file that cannot be written is no fault of the part.
    """
    apart = comm.Dup()  # its barrier cannot be confused with a collective that others are in
    try:
        yield
    except (SolverError, OSError):
        apart.Free()
        raise
    except Exception as error:
        arrived, deadline = apart.Ibarrier(), time.monotonic() + _PATIENCE
        while not arrived.Test():
            if time.monotonic() > deadline:
                raise
            time.sleep(_POLL)
        apart.Free()
        raise SolverError(comm.bcast(f"{type(error).__name__}: {error}".rstrip(".: "))) from error
    apart.Free()
