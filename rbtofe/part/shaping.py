"""Make a smoothed design obey the rules of manufacturing again. Nothing here is collective.

The design obeys them on its cells, but smoothing rounds the ridge of a roof, and mixes neighbouring
columns. These functions work on whole tables of a lattice, by exact maxima and minima, so that the
contour at any level obeys the rules. `inside` marks the places in the domain.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy

from rbtofe.common.arrays import Floats, Mask
from rbtofe.design.draw import behind
from rbtofe.design.overhang import disc_samples
from rbtofe.design.rules import ANGLE_RESERVE, Rules


@dataclass(frozen=True)
class ShapingSettings:
    """The draft, and the finer lattice on which the rules are imposed.

    Attributes:
        draft: In degrees: the least angle between a cut wall and the direction of drawing. Without
            it, half of the flat facets of a curved wall would lean over a little.
        refinement: The steps of that lattice to a cell. A ridge stays round over about one step.
        most_places: The most places of that lattice, which bounds the memory.
    """

    draft: float = 1.0
    refinement: int = 3
    most_places: int = 20_000_000


SETTINGS = ShapingSettings()


def extruded(table: Floats, inside: Mask, axis: int) -> tuple[Floats, Mask]:
    """The table and its mask, with each line along an axis filled by its greatest value."""
    highest = np.where(inside, table, -np.inf).max(axis, keepdims=True)
    inside = np.broadcast_to(np.isfinite(highest), table.shape).copy()
    return np.where(inside, highest, table.max(axis, keepdims=True)), inside


def drafted(table: Floats, inside: Mask, spacing: Floats, rules: Rules) -> Floats:
    """The table filled behind its material, as each die sees it, and widened by the draft.

    A B-spline with monotone coefficients is monotone, so this serves for coefficients too. The
    places beside the domain count as material, since they decide the spline on its faces. Those
    further out fill nothing, and are lowered where they would make a column rise again.
    """
    filled = table.copy()
    values = _layers(filled, rules.axis, 1)
    counted = scipy.ndimage.maximum_filter(_layers(inside, rules.axis, 1), (1, 3, 3))
    disc = _Disc(spacing, rules.axis, SETTINGS.draft)
    sweeps = [np.where(counted, values, table.min()) for _ in rules.dies]
    for sweep, side in zip(sweeps, rules.dies, strict=True):
        for before, layer in pairwise(sweep[::-side]):
            np.maximum(layer, disc.highest(before), out=layer)
    closed = np.min(sweeps, axis=0)
    np.maximum(values, closed, out=values)
    peaks = closed == closed.max(axis=0)
    for side in rules.dies:
        beyond = behind(peaks, -side) & counted.any(axis=0)
        falling = np.minimum.accumulate(np.where(beyond, values, np.inf)[::side], axis=0)[::side]
        np.minimum(values, falling, out=values)
    return filled


def refinement(places: int, dim: int) -> int:
    """The factor by which a lattice of so many places is refined."""
    return int(np.clip((SETTINGS.most_places / places) ** (1 / dim), 1, SETTINGS.refinement))


def unsupported(table: Floats, inside: Mask, spacing: Floats, rules: Rules) -> Floats:
    """By how much each value exceeds the support that the printed layer below gives it.

    A place on a downward face of the domain counts as supported. Places beyond the domain lose as
    much as those beside them, so that the surface still meets the faces squarely.
    """
    assert rules.angle is not None
    disc = _Disc(spacing, rules.axis, rules.angle - ANGLE_RESERVE)
    result = np.zeros(table.shape)
    values, inside, excess = (_layers(a, rules.axis, rules.side) for a in (table, inside, result))
    for layer in range(1, len(values)):
        support = disc.highest(values[layer - 1] - excess[layer - 1])
        lack = np.maximum(values[layer] - support, 0) * (inside[layer] & inside[layer - 1])
        beside = scipy.ndimage.maximum_filter(lack, 2 * disc.reach + 3)
        excess[layer] = np.where(inside[layer], lack, beside)
    return result


def _layers(table: np.ndarray, axis: int, side: int) -> np.ndarray:
    """A view of shape (layers, rows, places), whose layers follow each other to that side."""
    view = np.moveaxis(table, axis, 0)[::side]
    return view if view.ndim == 3 else view[..., None]


class _Disc:
    """What lies in the next layer within some degrees of an axis."""

    def __init__(self, spacing: Floats, axis: int, angle: float) -> None:
        radii = spacing[axis] * np.tan(np.radians(angle)) / np.delete(spacing, axis)
        offsets, corners, weights = disc_samples(np.append(radii, 0)[:2])
        self.reach = np.abs(offsets).max(axis=0)
        self._starts = offsets + self.reach
        self._matrix = np.zeros((len(corners), len(offsets)))
        np.add.at(self._matrix, (np.arange(len(corners))[:, None], corners), weights)

    def highest(self, layer: Floats) -> Floats:
        """The greatest value in the disc about each place of a layer."""
        rows, places = layer.shape
        padded = np.pad(layer, self.reach[:, None], mode="edge")
        shifted = np.array([padded[i : i + rows, j : j + places] for i, j in self._starts])
        return np.tensordot(self._matrix, shifted, 1).max(axis=0)
