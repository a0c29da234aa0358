"""The cone filter, exact across ranks however far it reaches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dolfinx
import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import require_memory
from rbtofe.common.parallel import memory, offset, total
from rbtofe.common.simd import entry, kernel
from rbtofe.design.lattice import Convolution, lattice_spacing
from rbtofe.design.neighbours import Neighbours
from rbtofe.geometry.domain import Domain


@dataclass(frozen=True)
class ConeSettings:
    """How the cone filter stores its weights, and finds the cells of other ranks.

    Attributes:
        weights_per_pair: The products in a convolution that cost as much as a stored pair of cells.
            The convolution is used unless the cells fill too little of their box for that.
        bytes_per_pair: Twice the memory of a stored pair, which leaves room for the rest of the
            run.
        smooth_radius: The radius, in cells, from which the sum of the cone over a lattice is close
            enough to its integral.
        bin_cells: The least width, in cells, of the bins by which ranks ask for each other's cells.
            Wider bins make shorter requests, and longer answers.
    """

    weights_per_pair: int = 8
    bytes_per_pair: int = 24
    smooth_radius: int = 20
    bin_cells: int = 4


SETTINGS = ConeSettings()


class ConeFilter:
    """The density filter with linear weights (Bruns and Tortorelli 2001; Bourdin 2001).

        ρ_i = Σ_j w_ij v_j x_j / Σ_j w_ij v_j,  with w_ij = max(0, 1 − |c_i − c_j| / r).

    c and v are the cells' centres and volumes, and r is the radius. A rank stores w once for each
    pair of cells, unless a convolution is quicker. Arrays have one entry for each owned cell, and
    all calls are collective.

    Attributes:
        coverage: The share of each owned cell's cone that lies in the domain.
    """

    def __init__(self, domain: Domain, radius: float) -> None:
        comm = domain.comm
        count = len(domain.midpoints)
        centres, numbers, owners = _reachable_cells(domain, radius)
        points = np.concatenate([domain.midpoints, centres])
        self._multiply: Callable[[Floats], Floats] | None = None
        if (spacing := lattice_spacing(domain)) is not None:
            convolution = Convolution(points, count, spacing, radius)
            work, pairs = total(comm, [convolution.work, count * convolution.neighbours / 2])
            if work < SETTINGS.weights_per_pair * pairs:
                self._multiply = convolution
                needed = convolution.needed
        if self._multiply is None:
            neighbours = Neighbours(points, count, radius)
            require_memory(
                memory(comm),
                comm.allreduce(neighbours.estimate()) * SETTINGS.bytes_per_pair,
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
        self._sums = self._weighted_sums(domain.volumes)
        cone_volume = np.pi / 3 * radius**domain.dim
        if spacing is not None and radius < SETTINGS.smooth_radius * spacing.min():
            reach = (radius / spacing).astype(int)
            steps = np.indices(2 * reach + 1).reshape(domain.dim, -1).T - reach
            weights = np.maximum(1 - np.linalg.norm(steps * spacing, axis=1) / radius, 0)
            cone_volume = weights.sum() * spacing.prod()
        self.coverage: Floats = np.minimum(self._sums / cone_volume, 1)

    def _weighted_sums(self, values: Floats) -> Floats:
        """Σ_j w_ij values_j over the cells j of all ranks, for each owned cell i."""
        self._values.array[: len(values)] = values
        self._values.scatter_forward()
        assert self._multiply is not None
        return self._multiply(self._values.array)[: len(values)]

    def forward(self, values: Floats) -> Floats:
        """The filtered values ρ, clipped at zero against the rounding of a Fourier transform."""
        return np.maximum(self._weighted_sums(self._volumes * values) / self._sums, 0)

    def adjoint(self, gradient: Floats) -> Floats:
        """∂f/∂x_j = v_j Σ_i w_ij (∂f/∂ρ_i) / Σ_k w_ik v_k, by the same weights: w is symmetric."""
        return self._volumes * self._weighted_sums(gradient / self._sums)

    def destroy(self) -> None:
        """See `DesignMap`; this one holds no PETSc object."""


@kernel
def _multiply(starts: Indices, others: Indices, weights: Floats, values: Floats) -> Floats:
    """The product of w and `values`, from the sparse rows of w above its diagonal of ones."""
    sums = values.copy()
    for cell in range(len(starts) - 1):
        value, gathered = values[cell], 0.0
        for pair in range(starts[cell], starts[cell + 1]):
            other, weight = np.uint32(entry(others, pair)), entry(weights, pair)
            gathered += weight * values[other]
            sums[other] += weight * value
        sums[cell] += gathered
    return sums


def _reachable_cells(domain: Domain, radius: float) -> tuple[Floats, Indices, Indices]:
    """Centres, global numbers and owners of other ranks' cells that may be within reach.

    Each rank names the coarse bins that its cells are in. A bounding box would not do: that of a
    curved or scattered part can hold the whole mesh.
    """
    comm, centres = domain.comm, domain.midpoints
    if comm.size == 1:
        return centres[:0], np.empty(0, np.int64), np.empty(0, np.int32)
    first = offset(comm, len(centres))
    width = max(
        radius, SETTINGS.bin_cells * domain.cell_size, 1e-6 * np.max(domain.upper - domain.lower)
    )
    shape = tuple(((domain.upper - domain.lower) / width).astype(int) + 3)
    bins = np.ravel_multi_index(tuple(((centres - domain.lower) / width).astype(int).T + 1), shape)
    block = np.ravel_multi_index(np.indices((3,) * domain.dim), shape).ravel()
    reach = np.unique(np.unique(bins)[:, None] + block - block[len(block) // 2])

    low = centres.min(axis=0, initial=np.inf)
    high = centres.max(axis=0, initial=-np.inf)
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
