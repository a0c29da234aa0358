"""A design as a smooth function of position. Nothing here is collective."""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from scipy import ndimage, spatial

from rbtofe.common.arrays import Floats
from rbtofe.geometry.simplices import unit

_MARGIN = 4  # of the lattice, on every side
# In cells. The first takes out the steps of the cells, and leaves the thinnest members. A stress
# follows the curvature, and needs the second.
BLUR, STRESS_BLUR = 0.45, 0.75
BLUR_PER_RADIUS = 0.25  # of the filter: thicker members bear more
_BUMP = 1.8  # in cells: the deviation of the Gaussian that rounds a bump
_MOST_PLACES = 8_000_000


class LevelSet:
    """A cubic spline through values at the cells' centres. The part is where it exceeds a level.

    Beyond the domain it goes on unchanged, so the part's surface meets the geometry's faces
    squarely and leaves no feather edge.

    Args:
        centres: Of all cells.
        values: Theirs, from 0 to 1.
        size: A typical cell's.
        spacing: That of the lattice that they lie on, if they do.
        blur: The deviation of the Gaussian that smooths them, in cells.
        voids: For regions that stay empty, how far points lie beyond them.
    """

    def __init__(
        self,
        centres: Floats,
        values: Floats,
        size: float,
        spacing: Floats | None,
        blur: float = BLUR,
        voids: Sequence[Callable[[Floats], Floats]] = (),
    ) -> None:
        self.size, self._voids, dim = size, voids, centres.shape[1]
        extent, regular = np.ptp(centres, axis=0), spacing is not None
        if spacing is None:
            spacing = np.full(dim, max(size / 2, (np.prod(extent) / _MOST_PLACES) ** (1 / dim)))
        self._spacing, self._origin = spacing, centres.min(axis=0) - _MARGIN * spacing
        shape = tuple(np.round(extent / spacing).astype(int) + 2 * _MARGIN + 1)
        table, known = np.zeros(shape), np.zeros(shape, bool)
        places = tuple(np.round((centres - self._origin) / spacing).astype(int).T)
        table[places], known[places] = values, True
        if not regular:
            points = self._origin + spacing * np.indices(shape).reshape(dim, -1).T
            count = min(2**dim, len(centres))
            distances, near = spatial.KDTree(centres).query(points, [*range(1, count + 1)])
            weights = 1 / (distances**2 + (0.3 * size) ** 2) ** 2
            table, known[:] = np.average(values[near], 1, weights).reshape(shape), True
        for _ in range(0 if known.all() else _MARGIN):
            sums, counts = (ndimage.gaussian_filter(1.0 * a, 0.5, radius=1) for a in (table, known))
            table, known = np.where(known, table, sums / np.maximum(counts, 1e-9)), counts > 0
        table = ndimage.gaussian_filter(table, blur * np.minimum(size / spacing, 2), mode="nearest")
        self._coefficients = ndimage.spline_filter(table, mode="nearest")

    def __call__(self, points: Floats) -> Floats:
        """Its values."""
        places = ((points - self._origin) / self._spacing).T
        values = ndimage.map_coordinates(
            self._coefficients, places, mode="nearest", prefilter=False
        )
        for beyond in self._voids:
            values = np.minimum(values, 0.5 + beyond(points) / self.size)
        return values

    def raised(self, points: Floats, amounts: Floats) -> Self:
        """With a smooth bump of about those heights over some points."""
        bumps, other = np.zeros(self._coefficients.shape), copy.copy(self)
        places = np.round((points - self._origin) / self._spacing).astype(int)
        np.maximum.at(bumps, tuple(np.clip(places, 0, np.array(bumps.shape) - 1).T), amounts)
        cells = self.size / self._spacing
        bumps = ndimage.maximum_filter(bumps, 2 * np.round(cells).astype(int) + 1)
        other._coefficients = self._coefficients + ndimage.gaussian_filter(bumps, _BUMP * cells)
        return other

    def gradients(self, points: Floats) -> Floats:
        """By central differences."""
        steps = 0.05 * self.size * np.eye(points.shape[1])
        return np.column_stack([self(points + s) - self(points - s) for s in steps]) / (
            0.1 * self.size
        )

    def curvatures(self, points: Floats) -> Floats:
        """The root of the sum of the squared principal curvatures of the contours."""
        steps = 0.3 * self.size * np.eye(points.shape[1])
        normals = unit(self.gradients(points))
        turns = [unit(self.gradients(points + s)) - unit(self.gradients(points - s)) for s in steps]
        across = np.eye(len(steps)) - normals[:, :, None] * normals[:, None]
        return np.linalg.norm(across @ np.stack(turns, axis=1), axis=(1, 2)) / (0.6 * self.size)
