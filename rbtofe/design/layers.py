"""The order in which the places of a lattice are printed, and sweeps in it. All is collective.

Tables are those of `Slabs`, whose first layer lies on the build plate.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.simd import kernel
from rbtofe.design.slabs import Halo, Slabs

_NEVER = np.iinfo(np.int64).max  # the turn of a place that is not in the domain


class PrintOrder:
    """This rank's places in the domain, sorted so that each comes after those that it rests on.

    A place rests on some offsets in the layer below. If none of those is in the domain, it lies on
    a ceiling: a face of the geometry that hangs over, and needs supports anyway. It then rests on
    its neighbours in its own layer that are nearer to the ceiling's rim. So material can spread
    along a ceiling, but cannot begin there in mid air. Places on the plate rest on nothing, and so
    do those on a ceiling that are held solid, or whose ceiling has no rim.

    The sweeps work on tables that are padded by the offsets' reach, and flattened.

    Args:
        slabs: The lattice.
        offsets: In rows and places, of shape (offsets, 2). They include a place's neighbours.
        held: The places that are held solid.

    Attributes:
        places: Their flat numbers in a padded table.
        bases: For each, the flat number of the place below it; on a ceiling, its own.
        steps: The offsets, as differences of flat numbers.
        usable: Whether each place rests on each offset from its base, of shape (places, offsets).
    """

    def __init__(self, slabs: Slabs, offsets: Indices, held: Mask) -> None:
        rows, places = np.abs(offsets).max(axis=0).tolist()
        self._comm, self._halo = slabs.comm, Halo(slabs, rows)
        self._padding = ((0, 0), (rows, rows), (places, places))
        self._own = np.s_[:, rows : rows + slabs.shape[1], places : places + slabs.shape[2]]
        present = self._with_halo(slabs.present)
        self._shape = present.shape
        footprint = np.zeros((1, 2 * rows + 1, 2 * places + 1), bool)
        footprint[0, *(offsets + np.array([rows, places])).T] = True
        under = scipy.ndimage.binary_dilation(present, footprint)[self._own]
        ceilings = slabs.present & ~held & ~np.concatenate([slabs.present[:1], under[:-1]])
        distances = self._distances_from_rims(slabs.present & ~ceilings, ceilings)
        stride = 1 + max(self._comm.allgather(int(distances.max(initial=0))))
        own_turns = stride * np.arange(len(present))[:, None, None] + distances
        turns = np.where(present, self._with_halo(own_turns), _NEVER).ravel()
        places = np.flatnonzero(self.padded(slabs.present))
        self.places: Indices = places[np.argsort(turns[places], kind="stable")]
        own_turns = turns[self.places]
        lowest = own_turns < stride
        on_ceiling = own_turns % stride > 0
        self.bases: Indices = self.places - present[0].size * ~(on_ceiling | lowest)
        self.steps: Indices = offsets @ np.array([self._shape[2], 1])
        self.usable: Mask = turns[self.bases[:, None] + self.steps] < own_turns[:, None]
        self.usable[on_ceiling] &= np.abs(offsets).max(axis=1) == 1
        # The layer and the places of each turn. A single rank takes them all at once.
        self._stages = [(0, slice(None))]
        if self._comm.size > 1:
            every = np.unique(np.concatenate(self._comm.allgather(np.unique(own_turns))))
            ends = np.searchsorted(own_turns, np.column_stack([every, every + 1]))
            self._stages = [(t // stride, slice(*e)) for t, e in zip(every, ends, strict=True)]

    def _with_halo(self, table: np.ndarray) -> np.ndarray:
        padded = np.pad(table, self._padding)
        self._halo.fetch(padded.swapaxes(0, 1))
        return padded

    def _distances_from_rims(self, reached: Mask, ceilings: Mask) -> Indices:
        """The steps in its layer from the `reached` places to each on a ceiling; 0 if none lead."""
        distances, steps = np.zeros(reached.shape, np.int64), 0
        while self._comm.allreduce(bool(reached.any())):
            steps += 1
            near = scipy.ndimage.maximum_filter(self._with_halo(reached), (1, 3, 3))[self._own]
            reached = near & ceilings & (distances == 0)
            distances[reached] = steps
        return distances

    def padded(self, table: np.ndarray) -> np.ndarray:
        """A table, padded by zeros and flattened. Not collective."""
        return np.pad(table, self._padding).ravel()

    def unpadded(self, flat: np.ndarray) -> np.ndarray:
        """The inverse of `padded`, as a view. Not collective."""
        return flat.reshape(self._shape)[self._own]

    def upwards(self, flat: Floats) -> Iterator[slice]:
        """The stretches of `places` in turn. After each, other ranks get what is new in `flat`."""
        for layer, stretch in self._stages:
            yield stretch
            self._halo.fetch(flat.reshape(self._shape)[layer])

    def pass_down(self, flat: Floats, sources: Floats, factors: Floats, weights: Floats) -> None:
        """From the last place to the first, add w (source + factor · value) to those under it.

        The arguments but `flat` have a row for each of `places`, and w a column for each offset.
        """
        for layer, at in reversed(self._stages):
            self._halo.return_sums(flat.reshape(self._shape)[layer])
            where = (self.places[at], self.bases[at], self.steps)
            _pass_down(*where, flat, sources[at], factors[at], weights[at])

    def pass_up(self, flat: Floats, factors: Floats, weights: Floats) -> Floats:
        """The adjoint of `pass_down`: the gradient in its sources, from that in its result."""
        sums = np.empty(len(self.places))
        for at in self.upwards(flat):
            where = (self.places[at], self.bases[at], self.steps)
            _pass_up(*where, flat, sums[at], factors[at], weights[at])
        return sums


@kernel
def _pass_down(
    places: Indices,
    bases: Indices,
    steps: Indices,
    flat: Floats,
    sources: Floats,
    factors: Floats,
    weights: Floats,
) -> None:
    for row in range(len(places) - 1, -1, -1):
        amount = sources[row] + factors[row] * flat[places[row]]
        if amount != 0:
            for at in range(len(steps)):
                flat[bases[row] + steps[at]] += amount * weights[row, at]


@kernel
def _pass_up(
    places: Indices,
    bases: Indices,
    steps: Indices,
    flat: Floats,
    sums: Floats,
    factors: Floats,
    weights: Floats,
) -> None:
    for row in range(len(places)):
        gathered = 0.0
        for at in range(len(steps)):
            gathered += weights[row, at] * flat[bases[row] + steps[at]]
        sums[row] = gathered
        flat[places[row]] += factors[row] * gathered
