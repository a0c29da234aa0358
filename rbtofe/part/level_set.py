"""A design as a smooth function of position. Nothing here is collective."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from scipy import spatial

from rbtofe.common.arrays import Floats
from rbtofe.common.simd import kernel
from rbtofe.design.rules import Rules
from rbtofe.geometry.simplices import unit
from rbtofe.part import shaping

# The deviation of the Gaussian that smooths the design, in cells.
BLUR = 0.45  # takes out the steps of the cells, and leaves the thinnest members
STRESS_BLUR = 0.75  # under a stress limit, since a stress follows the surface's curvature
BLUR_PER_RADIUS = 0.25  # of the filter: thicker members bear more


@dataclass(frozen=True)
class LevelSetSettings:
    """How the spline is laid and differentiated. Lengths are in cells.

    Attributes:
        padding: The lattice points beyond the domain on every side, so that the spline's ends do
            not show in it.
        most_places: The most lattice points under an unstructured mesh, which bounds the memory.
        weight_radius: The radius r in the weights 1 / (d² + r²)² by which such a lattice point
            averages the nearest cells. It keeps one cell from taking all the weight.
        extension_blur: In lattice steps: the deviation of the Gaussian that carries values into the
            padding.
        most_blur_steps: The most lattice steps that a cell counts as in the blur.
        bump: The deviation of the Gaussian that rounds a bump. A narrower one adds less material,
            but makes a sharper notch.
        gradient_step: The step of the differences for the gradient, which is small beside the
            spline's knots.
        curvature_step: The step for the curvature, which is longer so that it averages over the
            spline's ripples.
    """

    padding: int = 4
    most_places: int = 8_000_000
    weight_radius: float = 0.3
    extension_blur: float = 0.5
    most_blur_steps: float = 2
    bump: float = 1.8
    gradient_step: float = 0.05
    curvature_step: float = 0.3


SETTINGS = LevelSetSettings()


class LevelSet:
    """A cubic spline through values at the cells' centres. The part is where it exceeds a level.

    Beyond the domain it goes on unchanged, so the part's surface meets the geometry's faces
    squarely and leaves no feather edge.

    Args:
        centres: The centres of all cells, of shape (cells, dim).
        values: The design there, from 0 to 1.
        size: The edge length of a typical cell.
        spacing: The steps of the lattice that the centres lie on; None if they lie on none.
        blur: The deviation of the Gaussian that smooths the values, in cells.
        voids: For regions that stay empty, how far points lie beyond them.
        rules: The rules of manufacturing that every contour is to obey. They need a lattice.
    """

    def __init__(
        self,
        centres: Floats,
        values: Floats,
        size: float,
        spacing: Floats | None,
        blur: float = BLUR,
        voids: Sequence[Callable[[Floats], Floats]] = (),
        rules: Rules | None = None,
    ) -> None:
        self.size, self.rules = size, rules
        self._voids = voids
        dim = centres.shape[1]
        extent = np.ptp(centres, axis=0)
        regular = spacing is not None
        if spacing is None:
            spacing = np.full(
                dim, max(size / 2, (np.prod(extent) / SETTINGS.most_places) ** (1 / dim))
            )
        self._spacing = spacing
        self._origin = centres.min(axis=0) - SETTINGS.padding * spacing
        shape = tuple(np.round(extent / spacing).astype(int) + 2 * SETTINGS.padding + 1)
        table = np.zeros(shape)
        known = np.zeros(shape, bool)
        places = tuple(np.round((centres - self._origin) / spacing).astype(int).T)
        table[places] = values
        known[places] = True
        if not regular:
            points = self._origin + spacing * np.indices(shape).reshape(dim, -1).T
            count = min(2**dim, len(centres))
            distances, near = spatial.KDTree(centres).query(points, [*range(1, count + 1)])
            weights = 1 / (distances**2 + (SETTINGS.weight_radius * size) ** 2) ** 2
            table = np.average(values[near], 1, weights).reshape(shape)
            known[:] = True
        if rules is not None and rules.extrusion is not None:
            table, known = shaping.extruded(table, known, rules.extrusion)
        self._inside = known
        for _ in range(0 if known.all() else SETTINGS.padding):
            sums, counts = (
                scipy.ndimage.gaussian_filter(1.0 * a, SETTINGS.extension_blur, radius=1)
                for a in (table, known)
            )
            table = np.where(known, table, sums / np.maximum(counts, 1e-9))
            known = counts > 0
        table = scipy.ndimage.gaussian_filter(
            table, blur * np.minimum(size / spacing, SETTINGS.most_blur_steps), mode="nearest"
        )
        self._unshaped = scipy.ndimage.spline_filter(table, mode="nearest")
        self._shape()

    def _shape(self) -> None:
        """Set the spline's coefficients, and its correction on a finer lattice, by the rules."""
        rules, inside = self.rules, self._inside
        self._coefficients = self._unshaped
        self._correction: Floats | None = None
        if rules is None:
            return
        if rules.extrusion is not None:
            self._coefficients = shaping.extruded(self._coefficients, inside, rules.extrusion)[0]
        if rules.dies:
            self._coefficients = shaping.drafted(self._coefficients, inside, self._spacing, rules)
        if rules.angle is None and len(rules.dies) < 2:
            return
        # A ridge is sharper than the spline, and so is a step in the parting line between two dies.
        factor = shaping.refinement(inside.size, inside.ndim)
        table, spacing = self._coefficients, self._spacing / factor
        for axis, count in enumerate(inside.shape):
            places = (np.arange(factor * count) + 0.5) / factor - 0.5
            basis = [_spline(row, places[None]) for row in np.eye(count)]
            table = np.moveaxis(np.tensordot(table, basis, (axis, 0)), -1, axis)
            inside = inside.repeat(factor, axis)
        shaped = table
        if rules.angle is not None:
            shaped = table - shaping.unsupported(table, inside, spacing, rules)
        if rules.dies:
            shaped = shaping.drafted(shaped, inside, spacing, rules)
        self._correction = shaped - table

    def __call__(self, points: Floats) -> Floats:
        """The values at points of shape (points, dim)."""
        places = ((points - self._origin) / self._spacing).T
        values = _spline(self._coefficients, places)
        if self._correction is not None:
            finer = (places + 0.5) * (len(self._correction) // len(self._coefficients)) - 0.5
            values += scipy.ndimage.map_coordinates(
                self._correction, finer, order=1, mode="nearest"
            )
        for beyond in self._voids:
            values = np.minimum(values, 0.5 + beyond(points) / self.size)
        return values

    def draft_at(self, points: Floats, rules: Rules) -> Floats:
        """What the dies of some rules would add to the unshaped values at points."""
        drafted = shaping.drafted(self._unshaped, self._inside, self._spacing, rules)
        return _spline(drafted - self._unshaped, ((points - self._origin) / self._spacing).T)

    def raised(self, points: Floats, amounts: Floats) -> Self:
        """A copy with a smooth bump of about those heights over some points."""
        bumps = np.zeros(self._coefficients.shape)
        other = copy.copy(self)
        places = np.round((points - self._origin) / self._spacing).astype(int)
        np.maximum.at(bumps, tuple(np.clip(places, 0, np.array(bumps.shape) - 1).T), amounts)
        cells = self.size / self._spacing
        bumps = scipy.ndimage.maximum_filter(bumps, 2 * np.round(cells).astype(int) + 1)
        other._unshaped = self._unshaped + scipy.ndimage.gaussian_filter(
            bumps, SETTINGS.bump * cells
        )
        other._shape()
        return other

    def gradients(self, points: Floats) -> Floats:
        """The gradients by central differences, of shape (points, dim)."""
        steps = SETTINGS.gradient_step * self.size * np.eye(points.shape[1])
        return np.column_stack([self(points + s) - self(points - s) for s in steps]) / (
            2 * SETTINGS.gradient_step * self.size
        )

    def curvatures(self, points: Floats) -> Floats:
        """The root of the sum of the squared principal curvatures of the contours.

        It is the Frobenius norm of (I − n nᵀ) ∇n, with the normal n = ∇φ / |∇φ|.
        """
        steps = SETTINGS.curvature_step * self.size * np.eye(points.shape[1])
        normals = unit(self.gradients(points))
        turns = [unit(self.gradients(points + s)) - unit(self.gradients(points - s)) for s in steps]
        across = np.eye(len(steps)) - normals[:, :, None] * normals[:, None]
        return np.linalg.norm(across @ np.stack(turns, axis=1), axis=(1, 2)) / (
            2 * SETTINGS.curvature_step * self.size
        )


def _spline(coefficients: Floats, places: Floats) -> Floats:
    """A cubic B-spline at places of shape (dim, points), counted in steps of its lattice."""
    if coefficients.ndim == 3:
        return _solid_spline(np.ascontiguousarray(coefficients), np.ascontiguousarray(places.T))
    return scipy.ndimage.map_coordinates(coefficients, places, mode="nearest", prefilter=False)


@kernel
def _solid_spline(coefficients: Floats, points: Floats) -> Floats:
    """`_spline` at points of shape (points, 3), several times faster than SciPy."""
    values = np.zeros(len(points))
    weights, knots = np.empty((3, 4)), np.empty((3, 4), np.uint64)
    for point in range(len(points)):
        for axis in range(3):
            below = np.floor(points[point, axis])
            t = points[point, axis] - below
            s = 1 - t
            weights[axis, 0], weights[axis, 3] = s * s * s / 6, t * t * t / 6
            weights[axis, 1] = 2 / 3 - t * t * (1 - t / 2)
            weights[axis, 2] = 2 / 3 - s * s * (1 - s / 2)
            for i in range(4):
                knots[axis, i] = min(max(int(below) + i - 1, 0), coefficients.shape[axis] - 1)
        value = 0.0
        for i in range(4):
            for j in range(4):
                line = 0.0
                for k in range(4):
                    line += weights[2, k] * coefficients[knots[0, i], knots[1, j], knots[2, k]]
                value += weights[0, i] * weights[1, j] * line
        values[point] = value
    return values
