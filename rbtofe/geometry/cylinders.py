"""The axis of a bore. Nothing here is collective."""

import numpy as np
import scipy

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError
from rbtofe.geometry.simplices import unit

# Of the face's extent: the most that a point's radius may differ from the mean.
_OUT_OF_ROUND = 0.02
# In extents of the face. A face whose axis lies farther off is as good as flat.
_FARTHEST_AXIS = 20
_LEAST_DEPTH = 1e-3  # of the face's extent, across the axis: a face with less is a plane


def fit_axis(points: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """The unit axis of the cylinder that some points lie on, and a point of it; both in 3D.

    The axis minimizes Σ (r_i − mean r)² over the points' distances r_i from it. The search starts
    along the direction that is most nearly perpendicular to all `normals`, through the centre of an
    algebraic circle fit.
    """
    dim = points.shape[1]
    points, normals = (np.pad(vectors, ((0, 0), (0, 3 - dim))) for vectors in (points, normals))
    frame = np.linalg.eigh(normals.T @ normals)[1]
    middle = points.mean(axis=0)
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
    fit = scipy.optimize.least_squares(
        misfits, [0, 0, *circle[:2]], xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    if (
        np.abs(fit.fun).max() > _OUT_OF_ROUND
        or np.linalg.norm(fit.x[2:]) > _FARTHEST_AXIS
        or np.ptp(flat, axis=0).min() < _LEAST_DEPTH
    ):
        raise InputError('a pin needs a bore or another round face. Use "clamp" or "roller".')
    return line(fit.x * [*[dim == 3] * 2, 1, 1])


def circumferential_directions(axis: Floats, centre: Floats, points: Floats) -> Floats:
    """The unit vectors along which points move when they turn about an axis."""
    dim = points.shape[1]
    return unit(np.cross(axis, np.pad(points, ((0, 0), (0, 3 - dim))) - centre)[:, :dim])
