"""Check that the supports hold every piece of the structure."""

from mpi4py import MPI

import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.errors import InputError
from rbtofe.common.parallel import total
from rbtofe.geometry.domain import describe_point
from rbtofe.geometry.nodes import Nodes
from rbtofe.geometry.pieces import label_pieces
from rbtofe.geometry.regions import AXES
from rbtofe.solvers.rigid import rigid_motions


def require_held(domain: Nodes, fixed: Mask) -> None:
    """Refuse supports, of shape (local nodes, dim), that leave a rigid motion. Collective."""
    count, labels = label_pieces(domain)
    for piece in range(count):
        points, held = domain.coordinates[labels == piece], fixed[labels == piece]
        low = total(domain.comm, points.min(axis=0, initial=np.inf), MPI.MIN)
        high = total(domain.comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
        resisted = rigid_motions((points - (low + high) / 2) / np.max(high - low))[held]
        motion = _free_motion(total(domain.comm, resisted.T @ resisted), domain.dim)
        if motion is None:
            continue
        if count == 1:
            raise InputError(f"the structure is free to {motion}. Add a support that stops it.")
        raise InputError(
            f"the mesh has {count} loose pieces, and the one from {describe_point(low)} to "
            f"{describe_point(high)} is free to {motion}. Support it, or join the pieces "
            "(Coherence or BooleanFragments in Gmsh)."
        )


def _free_motion(resistance: Floats, dim: int) -> str | None:
    sliding = [AXES[axis] for axis in range(dim) if resistance[axis, axis] == 0]
    if sliding:
        return f"move along {' and '.join(sliding)}"
    values, motions = np.linalg.eigh(resistance)
    if values[0] > 1e-13 * values[-1]:
        return None
    axis = motions[dim:, 0] if dim == 3 else np.array([0, 0, 1.0])
    axis = (axis / axis[np.abs(axis).argmax()]).round(3)
    name = AXES[axis.argmax()] if np.count_nonzero(axis) == 1 else describe_point(axis)
    return f"rotate about an axis along {name}"
