"""PETSc options that live only while they are read."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def petsc_options(prefix: str, options: Mapping[str, object]) -> Iterator[PETSc.Options]:
    """Put options into PETSc's database under a prefix, and take them out again."""
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield database
    finally:
        for key in options:
            del database[key]


def petsc_words(error: PETSc.Error) -> str:
    """The cause in a PETSc error, without its call stack."""
    lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
    causes = [line for line in lines if line and "() at " not in line]
    return causes[-1] if causes else str(error).splitlines()[0]
