"""The axis of a bore. Nothing here is collective."""

import numpy as np
from scipy import optimize

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError
from rbtofe.geometry.simplices import unit


def fit_axis(points: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """The unit axis of the cylinder that some points lie on, and a point of it; both in 3D."""
    dim = points.shape[1]
    points, normals = (np.pad(each, ((0, 0), (0, 3 - dim))) for each in (points, normals))
    frame, middle = np.linalg.eigh(normals.T @ normals)[1], points.mean(axis=0)
    size = np.abs(points - middle).max()

    def line(tilt_and_shift: Floats) -> tuple[Floats, Floats]:
        axis = unit(frame @ np.append(1, tilt_and_shift[:2]))
        return axis, middle + size * frame[:, 1:] @ tilt_and_shift[2:]

    def misfits(tilt_and_shift: Floats) -> Floats:
        axis, centre = line(tilt_and_shift)
        radii = np.linalg.norm(np.cross(points - centre, axis), axis=1)
        return (radii - radii.mean()) / size

    flat = (points - middle) @ frame[:, 1:] / size
    circle = np.linalg.lstsq(
        np.column_stack([2 * flat, np.ones(len(flat))]), np.sum(flat**2, axis=1)
    )[0]
    fit = optimize.least_squares(misfits, [0, 0, *circle[:2]], xtol=1e-14, ftol=1e-14, gtol=1e-14)
    if (
        np.abs(fit.fun).max() > 0.02
        or np.linalg.norm(fit.x[2:]) > 20
        or np.ptp(flat, axis=0).min() < 1e-3
    ):
        raise InputError('a pin needs a bore or another round face. Use "clamp" or "roller".')
    return line(fit.x * [*[dim == 3] * 2, 1, 1])


def ways_round(axis: Floats, centre: Floats, points: Floats) -> Floats:
    """The unit vectors along which points move when they turn about an axis."""
    dim = points.shape[1]
    return unit(np.cross(axis, np.pad(points, ((0, 0), (0, 3 - dim))) - centre)[:, :dim])
