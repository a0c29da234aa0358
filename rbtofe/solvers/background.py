"""Multigrid interpolation from Cartesian grids laid over any mesh.

It needs node coordinates alone, and reproduces the rigid-body motions exactly.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.parallel import Comm, total


@dataclass(frozen=True)
class Grid:
    """The part of a grid that reaches this rank's nodes.

    Attributes:
        interpolation: To this rank's nodes of the next finer grid, or of the mesh.
        keys: For each grid node, its number in the whole grid; ascending.
        shape: The whole grid's nodes along each axis.
        places: The finer nodes' coordinates, counted in grid steps.
    """

    interpolation: sparse.csr_array
    keys: Indices
    shape: Indices
    places: Floats


def first_spacing(comm: Comm, coordinates: Floats, cell_nodes: Indices) -> Floats:
    """The spacing of the finest grid along each axis. Collective."""
    logs = [np.log(np.ptp(along[cell_nodes], axis=1)).sum() for along in coordinates.T]
    typical = np.exp(total(comm, logs) / comm.allreduce(len(cell_nodes)))
    if cell_nodes.shape[1] == len(typical) + 1:
        return np.maximum(typical, 2.2 * typical.min())
    # Point smoothers leave the error rough along the long side of a cell, so that side waits.
    return typical * np.where(typical < 1.5 * typical.min(), 2, 1)


def lay_grids(comm: Comm, points: Floats, active: Mask, spacing: Floats) -> Iterator[Grid]:
    """Ever coarser grids, down to a single cell. Collective.

    Args:
        comm: The mesh's communicator.
        points: Coordinates of this rank's nodes.
        active: Those with a free unknown. Grid nodes that reach none are left out.
        spacing: That of the first grid.
    """
    points = points - total(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    extent = total(comm, points.max(axis=0, initial=0), MPI.MAX)
    spacing = np.minimum(spacing, extent)
    while True:
        steps = np.ceil(extent / spacing - 1e-7).astype(int)
        places = points / spacing
        places = np.where(np.abs(places - places.round()) < 1e-7, places.round(), places)
        rows, keys, weights = _stencil(places, active, steps + 2)
        keys, columns = np.unique(keys, return_inverse=True)
        entries = (weights, (rows.astype(np.int32), columns.astype(np.int32)))
        yield Grid(sparse.csr_array(entries, (len(points), len(keys))), keys, steps + 2, places)
        if steps.max() == 1:
            return
        points = np.column_stack(np.unravel_index(keys, steps + 2)) * spacing
        active, extent = np.ones(len(points), dtype=bool), steps * spacing
        # A grid wider than a thin part would give its two layers of nodes nearly the same say.
        spacing = spacing * np.where((steps > 1) & (spacing < 1.5 * spacing[steps > 1].min()), 2, 1)


def _stencil(places: Floats, active: Mask, shape: Indices) -> tuple[Indices, Indices, Floats]:
    """Rows, grid nodes and weights, for points at `places` counted in grid steps."""
    below = np.floor(places).astype(int)
    rows, keys, weights = [], [], []
    for corner in itertools.product((0, 1), repeat=places.shape[1]):
        weight = np.prod(1 - np.abs(places - below - corner), axis=1)
        reached = np.flatnonzero(active & (weight > 0))
        rows.append(reached)
        keys.append(np.ravel_multi_index(tuple((below[reached] + corner).T), tuple(shape)))
        weights.append(weight[reached])
    return np.concatenate(rows), np.concatenate(keys), np.concatenate(weights)
