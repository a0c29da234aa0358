"""Cone weights as a convolution, where the cells are equal bricks on one lattice.

A wide cone has a thousand neighbours a cell, and a Fourier transform costs as much as thirty.
"""

from mpi4py import MPI

import numpy as np
from scipy import fft

from rbtofe.common.arrays import Floats
from rbtofe.common.parallel import total
from rbtofe.geometry.domain import Domain


def lattice_spacing(domain: Domain) -> Floats | None:
    """The sides of the brick, if there is such a lattice. Collective."""
    first = np.ptp(domain.coordinates[domain.cell_nodes[:1]], axis=1)
    spacing = total(domain.comm, first.max(axis=0, initial=0), MPI.MAX)
    places = (domain.midpoints - domain.lower) / spacing - 0.5
    first, last = (domain.coordinates[domain.cell_nodes[:, at]] for at in (0, -1))
    misfits = (places - places.round(), np.abs(last - first) / spacing - 1)
    fits = all(np.abs(misfit).max(initial=0) < 1e-7 for misfit in misfits)
    return spacing if domain.comm.allreduce(fits, MPI.LAND) else None


class Convolution:
    """Σ_j w_ij v_j over one rank's bounding box. Nothing here is collective.

    Args:
        centres: The `count` owned cells, then those of other ranks that may be within reach.
        count: That number.
        spacing: The lattice's.
        radius: The cone's.

    Attributes:
        size: The points of the transform.
        needed: Which of the other ranks' cells are in the box.
    """

    def __init__(self, centres: Floats, count: int, spacing: Floats, radius: float) -> None:
        places = np.round((centres - centres[:1]) / spacing).astype(int)
        places -= places[:count].min(axis=0, initial=0)
        extent = places[:count].max(axis=0, initial=0)
        beyond = np.maximum(-places, places - extent).max(axis=0, initial=0)
        reach = np.minimum(radius / spacing, extent + beyond).astype(int)
        self._shape = tuple(fft.next_fast_len(int(n), real=True) for n in extent + 1 + 2 * reach)
        inside = np.all((places >= -reach) & (places <= extent + reach), axis=1)
        self.size, self.needed = (
            int(np.prod(self._shape, dtype=float)),
            np.flatnonzero(inside[count:]),
        )
        self._places, self._count = tuple((places[inside] + reach).T), count
        self._spacing, self._radius, self._reach = spacing, radius, reach
        self._spectrum: Floats | None = None

    def __call__(self, values: Floats) -> Floats:
        """The sums on the owned cells, from values on those and the needed ones."""
        if self._spectrum is None:
            steps = np.meshgrid(*(np.arange(-n, n + 1) for n in self._reach), indexing="ij")
            distances = np.linalg.norm(np.stack(steps, axis=-1) * self._spacing, axis=-1)
            cone = np.zeros(self._shape)
            cone[tuple(steps)] = np.maximum(0, 1 - distances / self._radius)
            self._spectrum = fft.rfftn(cone).real
            self._flat = np.ravel_multi_index(self._places, self._shape)
        box = np.zeros(self._shape)
        box.ravel()[self._flat] = values
        spectrum = fft.rfftn(box)
        spectrum *= self._spectrum
        return fft.irfftn(spectrum, self._shape, overwrite_x=True).ravel()[
            self._flat[: self._count]
        ]
