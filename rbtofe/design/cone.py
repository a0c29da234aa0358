"""The cone filter, exact across ranks however far it reaches."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse, spatial

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import require_memory
from rbtofe.common.parallel import memory
from rbtofe.geometry.domain import Domain
from rbtofe.solvers.assembly import to_petsc

_CHUNK = 4096
_BYTES_PER_PAIR = 40


class ConeFilter:
    """ρ_i = Σ_j w_ij v_j x_j / Σ_j w_ij v_j, with w_ij = max(0, r − |c_i − c_j|).

    c and v are the cells' centres and volumes. All calls are collective.
    """

    def __init__(self, domain: Domain, radius: float) -> None:
        comm, centres = domain.comm, domain.midpoints
        reachable, numbers = _reachable_cells(domain, radius)
        tree = spatial.KDTree(reachable)
        stride = 1 + len(centres) // 1000
        pairs = stride * int(
            tree.query_ball_point(centres[::stride], radius, return_length=True).sum()
        )
        require_memory(
            memory(comm),
            comm.allreduce(pairs) * _BYTES_PER_PAIR,
            f"a cone filter of radius {radius:g}",
            'Check its units, or set filter = "helmholtz".',
        )
        blocks = [sparse.csr_array((0, domain.cell_count))]
        for start in range(0, len(centres), _CHUNK):
            chunk = spatial.KDTree(centres[start : start + _CHUNK])
            near = chunk.sparse_distance_matrix(tree, radius, output_type="ndarray")
            entries = (1 - near["v"] / radius, (near["i"], numbers[near["j"]]))
            blocks.append(sparse.csr_array(entries, shape=(chunk.n, domain.cell_count)))
        self._weights: PETSc.Mat = to_petsc(comm, sparse.vstack(blocks, format="csr"), len(centres))
        self._input, self._output = self._weights.createVecs()
        self._volumes = domain.volumes
        self._sums = self._spread(domain.volumes)

    def _spread(self, values: Floats) -> Floats:
        self._input.array[:] = values
        self._weights.mult(self._input, self._output)
        return self._output.array_r.copy()

    def forward(self, values: Floats) -> Floats:
        """The filtered values."""
        return self._spread(self._volumes * values) / self._sums

    def adjoint(self, gradient: Floats) -> Floats:
        """The transpose, which needs no other matrix because w is symmetric."""
        return self._volumes * self._spread(gradient / self._sums)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self._input, self._output, self._weights):
            item.destroy()


def _reachable_cells(domain: Domain, radius: float) -> tuple[Floats, Indices]:
    """Centres and global numbers of all ranks' cells near this rank's bounding box."""
    comm, centres = domain.comm, domain.midpoints
    first = comm.exscan(len(centres)) or 0
    box = (centres.min(axis=0, initial=np.inf), centres.max(axis=0, initial=-np.inf))
    parcels = []
    for low, high in comm.allgather(box):
        near = np.all((centres >= low - radius) & (centres <= high + radius), axis=1)
        parcels.append((centres[near], first + np.flatnonzero(near)))
    points, numbers = zip(*comm.alltoall(parcels), strict=True)
    return np.concatenate(points), np.concatenate(numbers)
