"""The checkpoint file, which does not depend on the ranks that wrote it. All of it is collective.

It holds a line with its format, a line of JSON, then a table of little-endian doubles in the order
of the cells' numbers, and last the CRC-32 of all that.
"""

import json
import os
import zlib
from collections import deque
from collections.abc import Buffer, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import InputError
from rbtofe.common.exchange import fetch_rows
from rbtofe.common.parallel import Comm, from_root, on_root, share
from rbtofe.results.folder import atomically
from rbtofe.results.migration import from_format_1, from_format_2
from rbtofe.results.snapshot import Table

FORMAT = 3
_MAGIC = b"rbtofe checkpoint "
_BLOCK_BYTES = 2**22  # read or written at a time, so that no rank holds a second copy of the state


def write_checkpoint(
    comm: Comm, path: Path, head: dict[str, Any], numbers: Indices, table: Table
) -> None:
    """Write a checkpoint, whole or not at all.

    Args:
        comm: The ranks of the run.
        path: The file.
        head: What goes into the line of JSON. That of rank 0 counts.
        numbers: The global number of each of this rank's rows.
        table: This rank's rows.
    """
    count = comm.allreduce(len(numbers))
    blocks = _gathered_blocks(comm, numbers, table, count)

    def write() -> None:
        try:
            line = json.dumps(head | {"rows": count, "columns": table.width}).encode()
            _write(path, chain([b"%s%d\n%s\n" % (_MAGIC, FORMAT, line)], blocks))
        finally:
            deque(blocks, 0)  # after a failure the other ranks still wait to send

    if comm.rank:
        deque(blocks, 0)
    on_root(comm, write)


def _gathered_blocks(comm: Comm, numbers: Indices, table: Table, count: int) -> Iterator[Buffer]:
    """The whole table on rank 0, a block of consecutive rows at a time. Other ranks get none."""
    order = np.argsort(numbers, kind="stable")
    step = max(_BLOCK_BYTES // (8 * table.width), 1)
    starts = np.arange(0, count + step, step)
    edges = np.searchsorted(numbers, starts, sorter=order)
    for start, first, last in zip(starts, edges, edges[1:], strict=False):
        mine = order[first:last]
        parts = comm.gather((numbers[mine], table.rows(mine)) if len(mine) else None)
        if parts is not None:
            block = np.empty((min(step, count - start), table.width), "<f8")
            for places, rows in filter(None, parts):
                block[places - start] = rows
            yield block.data


def _write(path: Path, parts: Iterable[Buffer]) -> None:
    checksum = 0
    with atomically(path) as partial, partial.open("wb") as file:
        for part in parts:
            file.write(part)
            checksum = zlib.crc32(part, checksum)
        file.write(checksum.to_bytes(4, "little"))
        file.flush()
        os.fsync(file.fileno())


def read_head(comm: Comm, path: Path) -> dict[str, Any]:
    """The JSON of an undamaged checkpoint, in the present format. Its table begins at "offset"."""

    def read() -> dict[str, Any]:
        with path.open("rb") as file:
            first = file.readline(64)
            remaining = path.stat().st_size - 4
            checksum = 0
            stated = first.removeprefix(_MAGIC).strip()
            version = int(stated) if first.startswith(_MAGIC) and stated.isdigit() else None
            if version is not None and version > FORMAT:
                raise InputError(
                    f"{path} comes from a later version of rbtofe. Upgrade to resume it."
                )
            file.seek(0)
            while remaining > 0:
                part = file.read(min(remaining, _BLOCK_BYTES))
                checksum = zlib.crc32(part, checksum)
                remaining -= len(part)
            if version is None or file.read() != checksum.to_bytes(4, "little"):
                raise InputError(f"{path} is damaged. Add --force to start afresh.")
            file.seek(len(first))
            head = json.loads(file.readline()) | {"offset": file.tell()}
        head = from_format_1(head) if version == 1 else head
        return from_format_2(head) if version <= 2 else head

    return from_root(comm, read)


def read_rows(comm: Comm, path: Path, head: dict[str, Any], numbers: Indices) -> Floats:
    """The rows of the table with some global numbers, of shape (numbers, columns)."""
    owned = share(comm, head["rows"])
    width = head["columns"]
    values = np.fromfile(
        path, "<f8", len(owned) * width, offset=head["offset"] + 8 * owned.start * width
    )
    return fetch_rows(comm, values.reshape(len(owned), width).astype(float), numbers)
