"""Cone weights as a convolution, where the cells are equal bricks on one lattice.

It stores no pairs of cells. A narrow cone is summed directly, which `scipy.ndimage.correlate` does
several times as slowly. A wide one goes by Fourier transforms, and `scipy.signal.fftconvolve` would
transform the cone again in every call.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.parallel import total
from rbtofe.common.simd import kernel
from rbtofe.geometry.domain import Domain

_ON_LATTICE = 1e-7  # how far a cell's centre or size may be off, relative to the spacing
_WEIGHTS_PER_TRANSFORM = 250  # summed directly, so many cost as much as a point of the transforms
_STRETCH = 1024  # points whose sums stay in the cache


def lattice_spacing(domain: Domain) -> Floats | None:
    """The sides of a cell if all are equal bricks on one lattice, or else None. Collective."""
    first = np.ptp(domain.coordinates[domain.cell_nodes[:1]], axis=1)
    spacing = total(domain.comm, first.max(axis=0, initial=0), MPI.MAX)
    places = (domain.midpoints - domain.lower) / spacing - 0.5
    first, last = (domain.coordinates[domain.cell_nodes[:, at]] for at in (0, -1))
    misfits = (places - places.round(), np.abs(last - first) / spacing - 1)
    fits = all(np.abs(misfit).max(initial=0) < _ON_LATTICE for misfit in misfits)
    return spacing if domain.comm.allreduce(fits, MPI.LAND) else None


class Convolution:
    """Σ_j w_ij v_j over one rank's bounding box. Nothing here is collective.

    The box is padded by the cone's reach, so that no sum wraps round.

    Args:
        centres: The centres of the owned cells, then of other ranks' cells that may be in reach.
        count: The number of owned cells.
        spacing: The lattice's spacing along each axis.
        radius: The cone's radius.

    Attributes:
        neighbours: About how many points of the lattice the cone covers.
        work: The cost of a call, in products with a weight.
        needed: The indices, among the other ranks' cells, of those in the box.
    """

    def __init__(self, centres: Floats, count: int, spacing: Floats, radius: float) -> None:
        # The axes go from the last to the first, so that x changes fastest, as in most meshes.
        self._spacing, self._radius, self._count = spacing[::-1], radius, count
        places = np.round((centres - centres[:1]) / spacing).astype(np.int32).T[::-1].copy()
        places -= places[:, :count].min(axis=1, initial=0, keepdims=True)
        extent = places[:, :count].max(axis=1, initial=0)
        beyond = np.maximum(-places.min(axis=1, initial=0), places.max(axis=1, initial=0) - extent)
        self._reach = reach = np.minimum(radius / self._spacing, extent + beyond).astype(int)
        self.neighbours = float(np.prod(2.0 * reach + 1)) * np.pi / (2 * len(reach))
        self._is_direct = self.neighbours < _WEIGHTS_PER_TRANSFORM
        self._shape = tuple(
            int(n) if self._is_direct else scipy.fft.next_fast_len(int(n), real=True)
            for n in extent + 1 + 2 * reach
        )
        self.work = np.prod(self._shape, dtype=float) * min(self.neighbours, _WEIGHTS_PER_TRANSFORM)
        places += reach[:, None]
        inside = np.all((places >= 0) & (places <= (extent + 2 * reach)[:, None]), axis=0)
        self.needed = np.flatnonzero(inside[count:])
        self._flat = np.ravel_multi_index(tuple(places[:, inside]), self._shape)

    def __call__(self, values: Floats) -> Floats:
        """The sums on the owned cells, from values on the owned and then the `needed` cells."""
        box = np.zeros(self._shape)
        box.ravel()[self._flat] = values
        if self._is_direct:
            steps, weights = self._cone
            shifts = np.array(box.strides) // box.itemsize @ steps
            sums = _correlate(box.ravel(), shifts, weights)
        else:
            spectrum = scipy.fft.rfftn(box)
            spectrum *= self._spectrum
            sums = scipy.fft.irfftn(spectrum, self._shape, overwrite_x=True).ravel()
        return sums[self._flat[: self._count]]

    @cached_property
    def _cone(self) -> tuple[Indices, Floats]:
        """The steps to the points under the cone, of shape (dim, points), and their weights."""
        steps = np.indices(2 * self._reach + 1).reshape(len(self._reach), -1) - self._reach[:, None]
        weights = 1 - np.linalg.norm(steps.T * self._spacing, axis=1) / self._radius
        return steps[:, weights > 0], weights[weights > 0]

    @cached_property
    def _spectrum(self) -> Floats:
        steps, weights = self._cone
        cone = np.zeros(self._shape)
        cone[tuple(steps)] = weights
        return scipy.fft.rfftn(cone).real


@kernel
def _correlate(values: Floats, shifts: Indices, weights: Floats) -> Floats:
    """Σ_k w_k v[i + shift_k], wherever that stays within the values. The shifts are symmetric."""
    sums, margin = np.zeros(len(values)), shifts.max()
    for start in range(margin, len(values) - margin, _STRETCH):
        stretch = sums[start : min(start + _STRETCH, len(values) - margin)]
        for k in range(len(shifts)):
            shifted, weight = values[start + shifts[k] :], weights[k]
            for i in range(len(stretch)):
                stretch[i] += weight * shifted[i]
    return sums
