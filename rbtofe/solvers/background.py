"""Multigrid interpolation from Cartesian grids laid over any mesh.

It needs node coordinates alone, and reproduces the rigid-body motions exactly.
"""

import itertools

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.parallel import Comm, number_shared, total
from rbtofe.solvers.assembly import to_petsc

_COARSEST_UNKNOWNS = 3000


def first_spacing(comm: Comm, corners: Floats) -> Floats:
    """The spacing of the finest grid along each axis, for cells with these corners. Collective."""
    count, per_cell, dim = corners.shape
    extents = np.ptp(corners, axis=1)
    typical = np.exp(total(comm, np.log(extents).sum(axis=0)) / comm.allreduce(count))
    if per_cell == dim + 1:
        return np.maximum(typical, 2.2 * typical.min())
    # Point smoothers leave the error rough along the long side of a cell, so that side waits.
    return typical * np.where(typical < 1.5 * typical.min(), 2, 1)


def create_interpolations(
    comm: Comm, points: Floats, fixed: Mask, spacing: Floats
) -> list[PETSc.Mat]:
    """Multilinear interpolation to the mesh from the first grid, to that from the next, and so on.

    Collective. Grid nodes that reach no free unknown are left out.

    Args:
        comm: The mesh's communicator.
        points: Coordinates of the owned nodes.
        fixed: Their fixed unknowns, of shape (nodes, block), which get zero rows.
        spacing: That of the first grid.
    """
    block, free = fixed.shape[1], ~fixed
    points = points - total(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    extent = total(comm, points.max(axis=0, initial=0), MPI.MAX)
    interpolations = []
    while True:
        shape = np.floor(extent / spacing).astype(int) + 3
        rows, keys, weights = _stencil(points / spacing, free.any(axis=1), shape)
        keys, columns = np.unique(keys, return_inverse=True)
        numbers, owned = number_shared(comm, keys)
        count = comm.allreduce(int(owned.sum()))
        scalar = sparse.csr_array((weights, (rows, numbers[columns])), shape=(len(points), count))
        matrix = sparse.kron(scalar, sparse.eye_array(block), format="csr")
        matrix.data *= np.repeat(free.ravel(), np.diff(matrix.indptr))
        interpolations.append(to_petsc(comm, matrix, int(owned.sum()) * block, block))
        if count * block <= _COARSEST_UNKNOWNS:
            return interpolations
        points = np.column_stack(np.unravel_index(keys[owned], shape)) * spacing
        free, extent = np.ones((len(points), block), dtype=bool), (shape - 2) * spacing
        spacing = spacing * np.where(spacing < 1.5 * spacing.min(), 2, 1)


def _stencil(places: Floats, active: Mask, shape: Indices) -> tuple[Indices, Indices, Floats]:
    """Rows, grid nodes and weights, for points at `places` counted in grid steps."""
    on_line = np.abs(places - np.round(places)) < 1e-7
    places = np.where(on_line, np.round(places), places)
    below = np.floor(places).astype(int)
    rows, keys, weights = [], [], []
    for corner in itertools.product((0, 1), repeat=places.shape[1]):
        weight = np.prod(1 - np.abs(places - below - corner), axis=1)
        reached = np.flatnonzero(active & (weight > 0))
        rows.append(reached)
        keys.append(np.ravel_multi_index(tuple((below[reached] + corner).T), tuple(shape)))
        weights.append(weight[reached])
    return np.concatenate(rows), np.concatenate(keys), np.concatenate(weights)
