"""The cone filter, exact across ranks however far it reaches."""

from collections.abc import Callable
from functools import partial

import dolfinx
import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import require_memory
from rbtofe.common.parallel import memory, offset
from rbtofe.common.simd import entry, kernel
from rbtofe.design.lattice import Convolution, lattice_spacing
from rbtofe.design.neighbours import Neighbours
from rbtofe.geometry.domain import Domain

_PAIRS_PER_POINT = 30  # that cost as much as one point of a transform
_SMOOTH = 20  # the radius in cells from which a lattice sums the cone as its integral does
_BYTES_PER_PAIR = 24  # twice what it takes, which leaves room for the rest of the run


class ConeFilter:
    """ρ_i = Σ_j w_ij v_j x_j / Σ_j w_ij v_j, with w_ij = max(0, r − |c_i − c_j|).

    c and v are the cells' centres and volumes. A rank stores w once for each pair of cells,
    unless a convolution is quicker. All calls are collective.

    Attributes:
        coverage: The share of each owned cell's cone that lies in the domain.
    """

    def __init__(self, domain: Domain, radius: float) -> None:
        comm, count = domain.comm, len(domain.midpoints)
        centres, numbers, owners = _reachable_cells(domain, radius)
        points = np.concatenate([domain.midpoints, centres])
        neighbours = Neighbours(points, count, radius)
        pairs = comm.allreduce(neighbours.estimate())
        self._multiply: Callable[[Floats], Floats] | None = None
        if (spacing := lattice_spacing(domain)) is not None:
            convolution = Convolution(points, count, spacing, radius)
            if _PAIRS_PER_POINT * comm.allreduce(convolution.size) < pairs:
                self._multiply, needed = convolution, convolution.needed
        if self._multiply is None:
            require_memory(
                memory(comm),
                pairs * _BYTES_PER_PAIR,
                f"a cone filter of radius {radius:g}",
                'Check its units, or set filter = "helmholtz".',
            )
            starts, others, weights = neighbours.pairs()
            weights /= -radius
            weights += 1
            # Only the other ranks' cells that are in a pair become ghosts.
            foreign = others >= count
            needed, ghosts = np.unique(others[foreign] - count, return_inverse=True)
            others[foreign] = count + ghosts
            self._multiply = partial(_multiply, starts, others, weights)
        cells = dolfinx.common.IndexMap(comm, count, numbers[needed], owners[needed], 1)
        self._values = dolfinx.la.vector(cells)
        self._volumes = domain.volumes
        self._sums = self._spread(domain.volumes)
        whole = np.pi / 3 * radius**domain.dim
        if spacing is not None and radius < _SMOOTH * spacing.min():
            reach = (radius / spacing).astype(int)
            steps = np.indices(2 * reach + 1).reshape(domain.dim, -1).T - reach
            weights = np.maximum(1 - np.linalg.norm(steps * spacing, axis=1) / radius, 0)
            whole = weights.sum() * spacing.prod()
        self.coverage: Floats = np.minimum(self._sums / whole, 1)

    def _spread(self, values: Floats) -> Floats:
        self._values.array[: len(values)] = values
        self._values.scatter_forward()
        assert self._multiply is not None
        return self._multiply(self._values.array)[: len(values)]

    def forward(self, values: Floats) -> Floats:
        """The filtered values, which the rounding of a transform must not make negative."""
        return np.maximum(self._spread(self._volumes * values) / self._sums, 0)

    def adjoint(self, gradient: Floats) -> Floats:
        """The transpose, which needs no other matrix because w is symmetric."""
        return self._volumes * self._spread(gradient / self._sums)

    def destroy(self) -> None:
        """See `DesignMap`; this one holds no PETSc object."""


@kernel
def _multiply(starts: Indices, others: Indices, weights: Floats, values: Floats) -> Floats:
    sums = values.copy()
    for cell in range(len(starts) - 1):
        own, gathered = values[cell], 0.0
        for pair in range(starts[cell], starts[cell + 1]):
            other, weight = np.uint32(entry(others, pair)), entry(weights, pair)
            gathered += weight * values[other]
            sums[other] += weight * own
        sums[cell] += gathered
    return sums


def _reachable_cells(domain: Domain, radius: float) -> tuple[Floats, Indices, Indices]:
    """Centres, global numbers and owners of other ranks' cells that may be within reach.

    Each rank names the coarse bins that its cells are in. A bounding box would not do: that of a
    curved or scattered part can hold the whole mesh.
    """
    comm, centres = domain.comm, domain.midpoints
    first = offset(comm, len(centres))
    width = max(radius, 4 * domain.cell_size, 1e-6 * np.max(domain.upper - domain.lower))
    shape = tuple(((domain.upper - domain.lower) / width).astype(int) + 3)
    bins = np.ravel_multi_index(tuple(((centres - domain.lower) / width).astype(int).T + 1), shape)
    block = np.ravel_multi_index(np.indices((3,) * domain.dim), shape).ravel()
    reach = np.unique(np.unique(bins)[:, None] + block - block[len(block) // 2])

    low, high = centres.min(axis=0, initial=np.inf), centres.max(axis=0, initial=-np.inf)
    requests = [
        reach if rank != comm.rank and np.all((low <= top) & (high >= bottom)) else reach[:0]
        for rank, (bottom, top) in enumerate(comm.allgather((low - radius, high + radius)))
    ]
    wanted = [
        np.flatnonzero(np.isin(bins, asked)) if len(asked) else asked
        for asked in comm.alltoall(requests)
    ]
    points, numbers = zip(*comm.alltoall([(centres[w], first + w) for w in wanted]), strict=True)
    owners = np.repeat(np.arange(comm.size, dtype=np.int32), [len(part) for part in numbers])
    return np.concatenate(points), np.concatenate(numbers), owners
