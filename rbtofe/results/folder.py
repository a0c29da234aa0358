"""The results folder. Nothing here is collective."""

import csv
import itertools
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rbtofe.common.errors import InputError

CHECKPOINT, HISTORY = "checkpoint.bin", "history.csv"
_FINISHED = (
    "summary.json",
    "design.vtu",
    "design.xdmf",
    "design.h5",
    "design.png",
    "design.stl",
    "part.vtu",
    "part.inp",
    "report.html",
)


def holds_result(folder: Path) -> bool:
    """Whether a run has left a design, a summary or a checkpoint here. A history is no result."""
    return any((folder / name).exists() for name in (*_FINISHED, CHECKPOINT))


def check_folder(folder: Path, force: bool) -> None:
    """Refuse a folder that holds a result or cannot be written, without changing anything."""
    try:
        if holds_result(folder) and not force:
            resume = " --resume goes on with its run." * (folder / CHECKPOINT).exists()
            raise InputError(
                f"{folder} already holds a result. Choose another with --out, or add "
                f"--force.{resume}"
            )
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}). Change --out.") from None


def clear_folder(folder: Path, iterations: int = 0) -> None:
    """Make the folder, and remove all of an earlier run but its first `iterations`."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in (*(() if iterations else (CHECKPOINT, HISTORY)), *_FINISHED):
        for stale in (name, f".partial-{name}"):
            (folder / stale).unlink(missing_ok=True)
    if iterations and (folder / HISTORY).exists():
        with (folder / HISTORY).open(newline="", encoding="utf-8", errors="replace") as file:
            rows = list(itertools.islice(csv.reader(file), iterations + 1))
        with (
            atomically(folder / HISTORY) as partial,
            partial.open("w", newline="", encoding="utf-8") as file,
        ):
            csv.writer(file, lineterminator="\n").writerows(
                row for row in rows if len(row) == len(rows[0])
            )


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` only once it is whole."""
    partial = path.with_name(f".partial-{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
