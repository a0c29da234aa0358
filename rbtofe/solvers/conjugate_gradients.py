"""Preconditioned conjugate gradients on nodal vectors (Hestenes and Stiefel 1952). Collective.

Each load has a recurrence of its own, and all share each pass, message and reduction. The vectors
keep their ghosts, so a step takes two exchanges on the mesh and two reductions. PETSc's KSP works
on owned unknowns, which doubles the exchanges and the passes over memory.
"""

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import Comm, total
from rbtofe.common.simd import kernel, load, store, zeros
from rbtofe.solvers.multigrid.finest import FinestLevel

# A load whose residual is under this share of the tolerance rests while the others go on, since it
# would leave the range of single precision.
_RESTING = 1e-3
# The next ‖r‖² is foreseen as a sum of terms as large as the last, so it is no surer than this.
_CANCELLATION = 1e-13


def conjugate_gradients(
    comm: Comm, level: FinestLevel, loads: Floats, displacements: Floats, rtol: float, limit: int
) -> int:
    """Improve the guess in `displacements` until ‖f − K u‖ ≤ rtol for each load f of norm 1.

    With the cycle B, a step is z = B r, p ← z + β p, u ← u + α p and r ← r − α K p. Here
    α = r · z / p · K p, and β is r · z over its last value.

    Args:
        comm: The mesh's communicator.
        level: K and B.
        loads: Of shape (k, owned unknowns).
        displacements: Of the same shape. They are left as they were if the steps fail.
        rtol: The residual to reach.
        limit: The most steps.

    Returns:
        The number of steps.

    Raises:
        SolverError: They did not converge.
    """
    lanes, count = level.lanes, len(loads)

    def reduce(sums: Floats) -> Floats:
        return total(comm, lanes.by_load(sums, count))

    u = level.spread(displacements)
    r, p, q = (level.vector(name, len(u)) for name in ("residual", "direction", "image"))
    lanes.spread(loads, r)
    level.subtract_product(u, r)
    squares = reduce(_products(r, r, r, level.owned))[0]
    p.fill(0)
    steps, lengths, last_works = 0, np.zeros(count), np.zeros(count)
    while not np.all(squares <= rtol**2):
        if steps == limit:
            raise SolverError(f"no convergence in {limit} steps")
        if steps:
            _add_multiple(lanes.of_loads(lengths), q, r)
        z, works = level.cycle(r)
        works = reduce(works)
        momenta = np.divide(works, last_works, out=np.zeros(count), where=lengths > 0)
        _turn(lanes.of_loads(lengths), lanes.of_loads(momenta), z, u, p, q)
        level.subtract_product(p, q)
        # Here q = −K p. The norm of r + α q follows from these sums, with no further reduction.
        squares, mixed, images, energies = reduce(_products(r, q, p, level.owned))
        sound = (works > 0) & (energies < 0)
        if not np.all(sound | (squares <= rtol**2)):
            raise SolverError("the matrix or its preconditioner is not positive definite")
        moving = sound & (squares > (_RESTING * rtol) ** 2)
        lengths = np.divide(works, -energies, out=np.zeros(count), where=moving)
        squares = (1 + _CANCELLATION) * squares + lengths * (2 * mixed + lengths * images)
        steps, last_works = steps + 1, works
    if steps:
        _add_multiple(lanes.of_loads(lengths), p, u)
        lanes.collect(u, displacements)
    return steps


@kernel
def _add_multiple(factors: Floats, x: Floats, y: Floats) -> None:
    """Add x to y, times a factor for each lane of each group."""
    groups, count, _ = x.shape
    for group in range(groups):
        factor = load(factors, 4 * group, 4)
        for place in range(4 * group * count, 4 * (group + 1) * count, 4):
            store(y, place, load(y, place, 4) + load(x, place, 4) * factor)


@kernel
def _turn(lengths: Floats, momenta: Floats, z: Floats, u: Floats, p: Floats, q: Floats) -> None:
    """Finish the last step by u ← u + α p, set p ← z + β p, and clear q for the product."""
    groups, count, _ = p.shape
    for group in range(groups):
        length, momentum = load(lengths, 4 * group, 4), load(momenta, 4 * group, 4)
        for place in range(4 * group * count, 4 * (group + 1) * count, 4):
            direction = load(p, place, 4)
            store(u, place, load(u, place, 4) + direction * length)
            store(p, place, direction * momentum + load(z, place, 4))
            store(q, place, zeros(q, 4))


@kernel
def _products(r: Floats, q: Floats, p: Floats, owned: int) -> Floats:
    """The sums r · r, r · q, q · q and p · q over the owned nodes, of shape (4, groups, 4)."""
    groups, count, _ = r.shape
    sums = np.empty((4, groups, 4))
    for group in range(groups):
        rr, rq, qq, pq = zeros(r, 4), zeros(r, 4), zeros(r, 4), zeros(r, 4)
        for place in range(4 * group * count, 4 * (group * count + owned), 4):
            residual, image = load(r, place, 4), load(q, place, 4)
            rr, rq = rr + residual * residual, rq + residual * image
            qq, pq = qq + image * image, pq + load(p, place, 4) * image
        store(sums, 4 * group, rr)
        store(sums, 4 * (groups + group), rq)
        store(sums, 4 * (2 * groups + group), qq)
        store(sums, 4 * (3 * groups + group), pq)
    return sums
