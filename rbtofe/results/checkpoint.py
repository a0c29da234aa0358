"""The checkpoint file, which does not depend on the ranks that wrote it. All of it is collective.

It holds a line with its format, a line of JSON, then a table of little-endian doubles in the order
of the cells' numbers, and last the CRC-32 of all that.
"""

import json
import os
import zlib
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import InputError
from rbtofe.common.exchange import AllToAll, fetch_rows, row_owners
from rbtofe.common.parallel import Comm, from_root, on_root, share
from rbtofe.results.folder import atomically
from rbtofe.results.migration import from_format_1, with_present_keys

FORMAT = 2
_MAGIC = b"rbtofe checkpoint "
_READ_BYTES = 2**24  # at a time for the checksum, so that rank 0 never holds the whole file


def write_checkpoint(
    comm: Comm, path: Path, head: dict[str, Any], numbers: Indices, table: Floats
) -> None:
    """Write a checkpoint, whole or not at all.

    Args:
        comm: The ranks of the run.
        path: The file.
        head: What goes into the line of JSON. That of rank 0 counts.
        numbers: The global number of each of this rank's rows.
        table: This rank's rows, of shape (rows, columns).
    """
    count = comm.allreduce(len(numbers))
    exchange = AllToAll(comm, row_owners(comm, len(share(comm, count)), numbers))
    # Each rank receives a block of consecutive rows, and sorts it.
    rows = exchange.send(table)
    order = np.argsort(exchange.send(numbers.astype(np.int64)))
    block = rows[order].astype("<f8").tobytes()
    if comm.rank:
        comm.send(block, 0, tag=1)
    # Rank 0 holds one block at a time.
    others = (comm.recv(source=rank, tag=1) for rank in range(1, comm.size))

    def write() -> None:
        try:
            line = json.dumps(head | {"rows": count, "columns": table.shape[1]}).encode()
            _write(path, chain([b"%s%d\n%s\n" % (_MAGIC, FORMAT, line), block], others))
        finally:
            for _ in others:  # after a failure the others still wait to send
                pass

    on_root(comm, write)


def _write(path: Path, parts: Iterable[bytes]) -> None:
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
                part = file.read(min(remaining, _READ_BYTES))
                checksum = zlib.crc32(part, checksum)
                remaining -= len(part)
            if version is None or file.read() != checksum.to_bytes(4, "little"):
                raise InputError(f"{path} is damaged. Add --force to start afresh.")
            file.seek(len(first))
            head = json.loads(file.readline()) | {"offset": file.tell()}
        return with_present_keys(from_format_1(head) if version == 1 else head)

    return from_root(comm, read)


def read_rows(comm: Comm, path: Path, head: dict[str, Any], numbers: Indices) -> Floats:
    """The rows of the table with some global numbers, of shape (numbers, columns)."""
    owned = share(comm, head["rows"])
    width = head["columns"]
    values = np.fromfile(
        path, "<f8", len(owned) * width, offset=head["offset"] + 8 * owned.start * width
    )
    return fetch_rows(comm, values.reshape(len(owned), width).astype(float), numbers)
