"""Where the loads lie in a nodal vector. Nothing here is collective.

With two unknowns at a node, the lanes of a group are (x, y) of one load and (x, y) of the next. So
two plane loads cost as much as one, and the cycle's transfers, sweeps and messages are those of 3D.
"""

from dataclasses import dataclass

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.simd import entry, kernel


@dataclass(frozen=True)
class Lanes:
    """The layout of nodal vectors for `block` unknowns at a node, which is 2 or 3."""

    block: int

    @property
    def loads(self) -> int:
        """The loads in one group."""
        return 4 // self.block

    def groups(self, loads: int) -> int:
        """The groups that hold so many loads."""
        return -(-loads // self.loads)

    def of_unknowns(self, values: np.ndarray) -> np.ndarray:
        """Values of shape (..., block) as lanes, alike for each load, and zero in a spare lane."""
        lanes = np.zeros((*values.shape[:-1], 4), values.dtype)
        for load in range(self.loads):
            lanes[..., load * self.block : (load + 1) * self.block] = values
        return lanes

    def of_loads(self, factors: Floats) -> Floats:
        """One factor for each load as the lanes of each group; zero where there is no load."""
        lanes = np.zeros((self.groups(len(factors)), 4))
        if self.block == 2:
            lanes.reshape(-1, 2)[: len(factors)] = factors[:, None]
        else:
            lanes[:, :3] = factors[:, None]
        return lanes

    def by_load(self, sums: Floats, loads: int) -> Floats:
        """From sums of shape (..., groups, 4), those over the lanes of each load."""
        used = sums[..., : self.loads * self.block]
        return used.reshape(*sums.shape[:-2], -1, self.block).sum(axis=-1)[..., :loads]

    def spread(self, rows: Floats, nodal: Floats) -> None:
        """Set a nodal vector to rows that hold the first nodes' unknowns, and the rest to zero."""
        _spread(self.block, read_only(np.ascontiguousarray(rows)), nodal)

    def collect(self, nodal: Floats, rows: Floats, factor: float = 1.0) -> None:
        """Set contiguous rows to `factor` times the first nodes' unknowns of a nodal vector."""
        _collect(self.block, nodal, factor, rows)


def read_only(array: Floats) -> Floats:
    """A read-only view. Numba compiles once more for such arrays, which PETSc hands out."""
    view = array.view()
    view.flags.writeable = False
    return view


@kernel
def _spread(block: int, rows: Floats, nodal: Floats) -> None:
    count = rows.shape[1] // block
    for group in range(len(nodal)):
        lanes = nodal[group].ravel()
        if block == 3:
            row = rows[group]
            for node in range(count):
                for axis in range(3):
                    lanes[4 * node + axis] = entry(row, 3 * node + axis)
                lanes[4 * node + 3] = 0
        else:
            paired = 2 * group + 1 < len(rows)
            row, other = rows[2 * group], rows[2 * group + paired]
            for node in range(count):
                for axis in range(2):
                    lanes[4 * node + axis] = entry(row, 2 * node + axis)
                    lanes[4 * node + 2 + axis] = entry(other, 2 * node + axis) if paired else 0
        lanes[4 * count :] = 0


@kernel
def _collect(block: int, nodal: Floats, factor: float, rows: Floats) -> None:
    count = rows.shape[1] // block
    for k in range(len(rows)):
        row, lanes = rows[k], nodal[k // (4 // block)]
        if block == 3:
            for node in range(count):
                for axis in range(3):
                    row[3 * node + axis] = factor * entry(lanes, 4 * node + axis)
        else:
            for node in range(count):
                for axis in range(2):
                    row[2 * node + axis] = factor * entry(lanes, 4 * node + 2 * (k % 2) + axis)
