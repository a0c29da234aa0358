"""The results folder. Nothing here is collective."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rbtofe.common.errors import InputError

_FINISHED = (
    "summary.json",
    "design.vtu",
    "design.xdmf",
    "design.h5",
    "design.png",
    "design.stl",
    "report.html",
)


def holds_result(folder: Path) -> bool:
    """Whether a run has left a design or a summary here. A history alone is no result."""
    return any((folder / name).exists() for name in _FINISHED)


def check_folder(folder: Path, force: bool) -> None:
    """Refuse a folder that holds a result or cannot be written, without changing anything."""
    try:
        if holds_result(folder) and not force:
            raise InputError(
                f"{folder} already holds a result. Choose another with --out, or add --force."
            )
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}). Change --out.") from None


def clear_folder(folder: Path) -> None:
    """Make the folder, and remove an earlier run's files so that two runs never mix."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in (*_FINISHED, "history.csv"):
        (folder / name).unlink(missing_ok=True)


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` only once it is whole."""
    partial = path.with_name(f".partial-{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
