"""The machine's peak, and the share of it that the product with K on the mesh reaches.

Run it as `mpirun -n 2 python benchmarks/peak.py`, on as many ranks as the speed case, with nothing
else running. All ranks work at once, and each figure is the sum of their best rates.
"""

import time
from collections.abc import Callable

from mpi4py import MPI

import numba
import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.simd import aligned_zeros, load, store
from rbtofe.geometry.sources import create_box
from rbtofe.solvers.forms import tabulate_elements
from rbtofe.solvers.multigrid.finest import FinestLevel
from rbtofe.solvers.system import LinearSystem
from rbtofe.structures.elasticity import elasticity_form

# What `mirrored.subtract_product` does for each of a brick's 24 unknowns: 2 changes of sign, 2 × 3
# sums in the transforms, 5 operations in a block's row, the scale, and the subtraction. The idle
# fourth lane does not count. The full 24×24 matrix would take 1,176 operations.
BRICK_OPERATIONS = 24 * (2 + 6 + 5 + 1 + 1)
ROUNDS = 1_000_000
STREAMED = 2**25  # doubles in each array: far beyond the caches
REPEATS = 20


@numba.njit(fastmath={"contract"})
def _multiply_add(values: Floats, rounds: int) -> None:
    """Eight independent chains of fused multiply-adds, on 16 lanes each."""
    a, b, c, d = (
        load(values, 0, 16),
        load(values, 16, 16),
        load(values, 32, 16),
        load(values, 48, 16),
    )
    e, f, g, h = a + 1, b + 1, c + 1, d + 1
    half = load(values, 64, 16)
    for _ in range(rounds):
        a, b, c, d = a * half + half, b * half + half, c * half + half, d * half + half
        e, f, g, h = e * half + half, f * half + half, g * half + half, h * half + half
    store(values, 0, a + b + c + d + e + f + g + h)


def _rate(comm: MPI.Comm, amount: float, task: Callable[[], object]) -> float:
    """The amount that the ranks do in a second."""
    best = np.inf
    for _ in range(REPEATS):
        comm.Barrier()
        start = time.perf_counter()
        task()
        best = min(best, time.perf_counter() - start)
    return comm.allreduce(amount / best)


def measure_peak(comm: MPI.Intracomm = MPI.COMM_WORLD) -> dict[str, float]:
    """Rates in a second, of the machine and of the speed case's product in single precision.

    The product's bytes are the least that it must move: the cells' nodes, numbers and scales, x
    once, and y twice. Collective.
    """
    values = np.full(80, 0.5, np.float32)
    one, other = np.ones((2, STREAMED))
    domain = create_box(comm, [2, 1, 1], [64, 32, 32])
    elements = tabulate_elements(elasticity_form(domain.mesh, 0.3))
    fixed = np.repeat(domain.coordinates[:, :1] == 0, 3, axis=1)
    level = FinestLevel(LinearSystem(comm, domain.node_map, domain.coordinates, elements, fixed))
    cells = len(elements.cell_nodes)
    x, y = (aligned_zeros((1, len(fixed), 4), np.float32) for _ in range(2))
    x[:] = np.random.default_rng(0).random(x.shape)
    bricks = _rate(comm, cells, lambda: level.operator.subtract_product(x, y))
    level.destroy()
    return {
        "peak operations": _rate(comm, 2 * 8 * 16 * ROUNDS, lambda: _multiply_add(values, ROUNDS)),
        "peak bytes": _rate(comm, 3 * one.nbytes, lambda: np.add(one, other, out=one)),
        "product operations": bricks * BRICK_OPERATIONS,
        "product bytes": bricks * (8 * 4 + 4 + 8 + 3 * x.nbytes / cells),
    }


def main() -> None:
    """Measure and report."""
    rates = measure_peak()
    if MPI.COMM_WORLD.rank == 0:
        print("| In a second | Machine | Product | Share |\n|---|---|---|---|")
        for kind, unit in (("operations", "GFlop, single precision"), ("bytes", "GB")):
            peak, reached = rates[f"peak {kind}"] / 1e9, rates[f"product {kind}"] / 1e9
            print(f"| {unit} | {peak:.0f} | {reached:.1f} | {reached / peak:.0%} |")


if __name__ == "__main__":
    main()
