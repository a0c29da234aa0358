"""Substitution with a banded Cholesky factor L, in single precision. Nothing here is collective.

LAPACK's `stbtrs` reads the factor once for each right-hand side, and its vectors move by one entry
with each column, so that every load waits for the stores before it. Here a column is padded to
start at a multiple of 16 rows, and serves all right-hand sides while it is in the cache.
"""

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.simd import aligned_zeros, entry, kernel, load, split, store, zeros


class BandFactor:
    """A lower triangular matrix of `size` columns, each with `width` entries from the diagonal."""

    def __init__(self, size: int, width: int) -> None:
        self._shape = (size, -(-(width + 15) // 16) * 16)
        self._columns = self._pivots = np.empty(0, np.float32)

    def set(self, band: Floats) -> None:
        """Take the values from a row for each column, which starts at the diagonal."""
        if not len(self._pivots):
            self._columns = aligned_zeros(self._shape, np.float32)
        _pad(band, self._columns)
        self._pivots = (1 / band[:, 0]).astype(np.float32)

    def padded(self, rows: Floats) -> Floats:
        """Right-hand sides of shape (k, size), with the further zeros that substitution needs."""
        padded = aligned_zeros((len(rows), -(-sum(self._shape) // 16) * 16), np.float32)
        padded[:, : self._shape[0]] = rows
        return padded

    def forward(self, rows: Floats) -> None:
        """Multiply each of the `padded` rows by L⁻¹."""
        _forward(self._columns, self._pivots, rows)

    def backward(self, rows: Floats) -> None:
        """Multiply each of the `padded` rows by L⁻ᵀ."""
        _backward(self._columns, self._pivots, rows)


@kernel
def _pad(band: Floats, columns: Floats) -> None:
    """Copy the entries under the diagonal; those beyond the matrix's last row are zero."""
    size, width = band.shape
    for column in range(size):
        given, padded = band[column, 1:], columns[column, column % 16 + 1 :]
        for row in range(min(width, size - column) - 1):
            padded[row] = given[row]


@kernel
def _forward(columns: Floats, pivots: Floats, rows: Floats) -> None:
    size, width = columns.shape
    for column in range(size):
        for k in range(len(rows)):
            first = k * rows.shape[1] + (column & -16)
            value = entry(rows, first + (column & 15)) * entry(pivots, column)
            for part in range(0, width, 16):
                change = load(columns, column * width + part, 16) * value
                store(rows, first + part, load(rows, first + part, 16) - change)
    for k in range(len(rows)):
        for column in range(size):
            rows[k, column] *= pivots[column]


@kernel
def _backward(columns: Floats, pivots: Floats, rows: Floats) -> None:
    size, width = columns.shape
    lanes = np.empty(4, np.float32)
    for column in range(size - 1, -1, -1):
        for k in range(len(rows)):
            first, sums = k * rows.shape[1] + (column & -16), zeros(rows, 16)
            for part in range(width - 16, -1, -16):  # the newest entries come last
                sums += load(columns, column * width + part, 16) * load(rows, first + part, 16)
            halves = split(sums)
            quarters = split(halves[0] + halves[1])
            store(lanes, 0, quarters[0] + quarters[1])
            known = (lanes[0] + lanes[1]) + (lanes[2] + lanes[3])
            rows[k, column] = (rows[k, column] - known) * pivots[column]
