"""The coarse levels of the multigrid: Cartesian grids laid over any mesh.

A fine node at x, in grid steps, takes the weight Π_d max(0, 1 − |x_d − n_d|) from the grid node n.
This multilinear interpolation needs node coordinates alone. It reproduces linear fields, and so the
rigid-body motions, exactly.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices, Mask, distinct
from rbtofe.common.parallel import Comm, total
from rbtofe.solvers.kernels.transfer import CoarseGrid

# The first grid's spacing over the shortest side of a typical simplex's bounding box. Empirical: a
# finer grid costs more in each cycle, and a coarser one takes more cycles.
_SIMPLEX_COARSENING = 2.2
# An axis is coarsened only while its spacing is under this multiple of the smallest. Point
# smoothers leave the error rough along the long side of a cell, so that side has to wait.
_MAX_ASPECT = 1.5
# In grid steps. A node this near to a grid line lies on it, so that rounding adds no grid nodes.
_ON_GRID_LINE = 1e-7
_CHUNK = 8192  # nodes or cells at a time, whose temporary arrays stay in the cache


def first_spacing(comm: Comm, coordinates: Floats, cell_nodes: Indices) -> Floats:
    """The spacing of the finest grid along each axis, replicated. Collective.

    It is about twice the typical cell, whose sides are the geometric means of those of the cells'
    bounding boxes.
    """
    logs = np.zeros(coordinates.shape[1])
    for start in range(0, len(cell_nodes), _CHUNK):
        corners = coordinates.take(cell_nodes[start : start + _CHUNK].T, axis=0)
        logs += np.log(np.ptp(corners, axis=0)).sum(axis=0)
    typical = np.exp(total(comm, logs) / comm.allreduce(len(cell_nodes)))
    if cell_nodes.shape[1] == len(typical) + 1:
        return np.maximum(typical, _SIMPLEX_COARSENING * typical.min())
    return typical * np.where(typical < _MAX_ASPECT * typical.min(), 2, 1)


def background_grids(
    comm: Comm, points: Floats, active: Mask, spacing: Floats
) -> Iterator[CoarseGrid]:
    """Yield ever coarser grids, down to a single cell. The first step is collective.

    Args:
        comm: The mesh's communicator.
        points: The coordinates of the local nodes, of shape (nodes, dim).
        active: Which of them have a free unknown. Grid nodes that reach none are left out.
        spacing: The first grid's spacing along each axis.
    """
    origin = total(comm, [along.min(initial=np.inf) for along in points.T], MPI.MIN)
    extent = total(comm, [along.max(initial=-np.inf) for along in points.T], MPI.MAX) - origin
    grid = _lay_grid(points - origin, active, extent, np.minimum(spacing, extent))
    yield grid
    while grid.shape.max() > 3:
        yield (grid := next_grid(grid))


def next_grid(grid: CoarseGrid) -> CoarseGrid:
    """The grid after one of more than a single cell, for this rank's `keys`. Not collective."""
    steps, spacing = grid.shape - 2, grid.spacing
    points = np.column_stack(np.unravel_index(grid.keys, grid.shape)) * spacing
    # A grid wider than a thin part would make its two layers of nodes nearly dependent.
    coarsened = (steps > 1) & (spacing < _MAX_ASPECT * spacing[steps > 1].min())
    wider = spacing * np.where(coarsened, 2, 1)
    return _lay_grid(points, np.ones(len(points), bool), steps * spacing, wider)


def _lay_grid(points: Floats, active: Mask, extent: Floats, spacing: Floats) -> CoarseGrid:
    """The grid from the origin to `extent`. The points become its `places`."""
    shape = np.ceil(extent / spacing - _ON_GRID_LINE).astype(int) + 2
    points /= spacing
    return CoarseGrid(*_interpolation(points, active, shape), shape, points, spacing)


def _interpolation(
    places: Floats, active: Mask, shape: Indices
) -> tuple[sparse.csr_array, Indices]:
    """P and the keys of its columns, for points at `places` in grid steps, which are snapped."""
    dim = places.shape[1]
    offsets = np.ravel_multi_index(tuple(np.indices((2,) * dim).reshape(dim, -1)), tuple(shape))
    counts, weights, keys, reaches = [], [], [], []
    for start in range(0, max(len(places), 1), _CHUNK):
        chunk = places[start : start + _CHUNK]
        nearest = chunk.round()
        np.copyto(chunk, nearest, where=np.abs(chunk - nearest) < _ON_GRID_LINE)
        below = np.floor(chunk)
        products = active[None, start : start + _CHUNK]
        for above in (chunk - below).T:
            products = np.stack([products * (1 - above), products * above], axis=1)
            products = products.reshape(2 * len(products), len(chunk))
        reached = np.flatnonzero(products.T.ravel() > 0)
        rows, corners = reached >> dim, reached & 2**dim - 1
        counts.append(np.bincount(rows, minlength=len(chunk)))
        weights.append(products.ravel()[corners * len(chunk) + rows])
        firsts = np.ravel_multi_index(tuple(below.astype(int).T), tuple(shape))
        keys.append(firsts[rows] + offsets[corners])
        reaches.append(distinct(keys[-1]))
    used = distinct(np.concatenate(reaches))
    columns = np.concatenate([np.searchsorted(used, each).astype(np.int32) for each in keys])
    del keys
    starts = np.cumsum(np.concatenate([[0], *counts]), dtype=np.int32)
    entries = (np.concatenate(weights), columns, starts)
    return sparse.csr_array(entries, (len(places), len(used))), used
