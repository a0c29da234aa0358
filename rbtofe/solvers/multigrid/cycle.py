"""The V-cycle on the background grids, in single precision. All of it is collective.

PETSc's PCMG does the same in `pcmg`, but needs assembled matrices, and works in one precision.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.parallel import Comm
from rbtofe.common.simd import kernel
from rbtofe.solvers.kernels.blocks import BlockMatrix
from rbtofe.solvers.kernels.galerkin import CoarseProduct, GalerkinProduct
from rbtofe.solvers.kernels.transfer import CoarseGrid, Transfer
from rbtofe.solvers.multigrid.coarsest import BandedSolver
from rbtofe.solvers.multigrid.shared_nodes import SharedNodes


@dataclass(frozen=True)
class CycleSettings:
    """Where the cycle ends in a direct solve, and how much it smooths above that.

    All are empirical. They trade the cost of a cycle against the number of CG iterations.

    Attributes:
        max_direct_nodes: No larger grid is considered for the direct solve, since every rank would
            have to gather its pattern.
        direct_operations: A factorization of so few operations is always affordable.
        direct_operations_per_node: A larger one is affordable up to this many operations for each
            mesh node of a rank. It is repeated for every design.
        direct_entries: A factor of so few entries is always affordable.
        direct_entries_per_node: A larger one is affordable up to this many entries for each mesh
            node of a rank. Every cycle reads them.
        smoothing_work: The block products that a smoother spends on each grid, for each mesh node.
            Equal work gives many sweeps to the small grids, which fit thin members worst.
        min_sweeps: The fewest sweeps, which the large grids get.
        max_sweeps: The most sweeps, since each takes a message however small the grid is.
        smoothed_from: The lower end of the eigenvalues that a few sweeps damp. The next grid
            corrects the error below it.
        smoothed_from_factor: With m sweeps, that end falls to this number over m². A Chebyshev
            polynomial damps such an interval by about the same factor for any m.
    """

    max_direct_nodes: int = 20_000
    direct_operations: float = 5e8
    direct_operations_per_node: float = 1e4
    direct_entries: float = 2e6
    direct_entries_per_node: float = 40
    smoothing_work: float = 10
    min_sweeps: int = 2
    max_sweeps: int = 30
    smoothed_from: float = 0.1
    smoothed_from_factor: float = 2.5


SETTINGS = CycleSettings()

type Coarsening = Callable[[CoarseGrid, Transfer], CoarseProduct]


class MultigridLevel(Protocol):
    """An approximate inverse of one level's operator A: a cycle from that level down."""

    def update(self) -> None:
        """Follow new values of A, on this level and all coarser ones."""

    def solve(self, forces: Floats, displacements: Floats) -> None:
        """Set the summed nodal vector `displacements` to about A⁻¹ times the partial `forces`.

        Both have the shape (k, local nodes, 4). `shared_nodes` defines partial and summed.
        """

    def destroy(self) -> None:
        """Free the communicators."""


def create_level(
    comm: Comm,
    grid: CoarseGrid,
    matrix: BlockMatrix,
    coarser_grids: Iterator[CoarseGrid],
    mesh_nodes: int,
    coarsen: Coarsening | None = None,
) -> MultigridLevel:
    """The level for a grid: a direct solve if that costs little beside the mesh, or else a cycle.

    Args:
        comm: The mesh's communicator.
        grid: The level's nodes.
        matrix: This rank's part of its operator.
        coarser_grids: The grids after it.
        mesh_nodes: The mesh's nodes on all ranks, by which costs are judged.
        coarsen: Makes the next grid's operator, if that is not to be the product with `matrix`.
    """
    shared = SharedNodes(comm, grid.keys)
    nodes_per_rank = mesh_nodes / comm.size
    if shared.count <= SETTINGS.max_direct_nodes:
        direct = BandedSolver(comm, grid, matrix)
        max_operations = max(
            SETTINGS.direct_operations, SETTINGS.direct_operations_per_node * nodes_per_rank
        )
        max_entries = max(
            SETTINGS.direct_entries, SETTINGS.direct_entries_per_node * nodes_per_rank
        )
        if direct.operations <= max_operations and direct.entries <= max_entries:
            shared.destroy()
            return direct
    return SmoothedLevel(comm, shared, matrix, coarser_grids, mesh_nodes, coarsen)


def inverse_row_sums(sums: Floats, shared: SharedNodes) -> Floats:
    """D⁻¹ of the ℓ₁-Jacobi smoother, D_ii = Σ_j |A_ij|, from partial sums (Baker et al. 2011).

    D⁻¹A has no eigenvalue over 1. The usual estimate of the largest eigenvalue would see only the
    void of a sharp design, fall short, and make the cycle indefinite.
    """
    shared.add(sums)
    return np.divide(1, sums, out=np.zeros_like(sums), where=sums > 1e-30)


class SmoothedLevel:
    """A `MultigridLevel` of Chebyshev sweeps before and after a correction from the next grid.

    From x = 0, it smooths A x = f, adds P B Pᵀ(f − A x), where B is the next level, and smooths
    again. The smoother is a Chebyshev polynomial in D⁻¹A (Adams et al. 2003). It is the same before
    and after, so the cycle is symmetric, as CG requires. The arguments are as for `create_level`.
    """

    def __init__(
        self,
        comm: Comm,
        shared: SharedNodes,
        matrix: BlockMatrix,
        coarser_grids: Iterator[CoarseGrid],
        mesh_nodes: int,
        coarsen: Coarsening | None = None,
    ) -> None:
        self._shared = shared
        self._matrix = matrix
        grid = next(coarser_grids)
        self._transfer = Transfer(grid.interpolation)
        self._coarse_count = len(grid.keys)
        self._product = (
            coarsen(grid, self._transfer) if coarsen else GalerkinProduct(matrix, self._transfer)
        )
        self._coarser = create_level(comm, grid, self._product.coarse, coarser_grids, mesh_nodes)
        affordable = SETTINGS.smoothing_work * mesh_nodes / comm.allreduce(len(matrix.columns))
        sweeps = int(np.clip(affordable, SETTINGS.min_sweeps, SETTINGS.max_sweeps))
        lowest = min(SETTINGS.smoothed_from, SETTINGS.smoothed_from_factor / sweeps**2)
        self._steps = _chebyshev_steps(sweeps, lowest)

    def update(self) -> None:
        """See `MultigridLevel`."""
        self._inverse_diagonal = inverse_row_sums(self._matrix.row_sums(), self._shared)
        self._product.update()
        self._coarser.update()

    def solve(self, forces: Floats, displacements: Floats) -> None:
        """See `MultigridLevel`."""
        residual = forces.copy()
        coarse, correction = np.zeros((2, len(forces), self._coarse_count, 4), np.float32)
        displacements[:] = 0
        self._smooth(forces, residual, displacements)
        self._transfer.restrict(residual, coarse)
        self._coarser.solve(coarse, correction)
        self._transfer.prolong(correction, displacements, add=True)
        residual[:] = forces
        self._matrix.subtract_product(displacements, residual)
        self._smooth(forces, residual, displacements, last=True)

    def _smooth(
        self, forces: Floats, residual: Floats, displacements: Floats, last: bool = False
    ) -> None:
        """Apply the smoother, and keep the partial `residual` current unless it is the `last`."""
        step = np.zeros_like(forces)
        for number, (momentum, gain) in enumerate(self._steps, 1):
            self._shared.add(residual)
            _chebyshev_sweep(
                momentum, gain, self._inverse_diagonal, forces, residual, step, displacements
            )
            if not last or number < len(self._steps):
                self._matrix.subtract_product(displacements, residual)

    def destroy(self) -> None:
        """See `MultigridLevel`."""
        self._shared.destroy()
        self._coarser.destroy()


def _chebyshev_steps(degree: int, lowest: float) -> list[tuple[np.float32, np.float32]]:
    """The factors (momentum, gain) of each sweep, which damp the eigenvalues in [lowest, 1] best.

    A sweep is d ← momentum · d + gain · D⁻¹r, and x ← x + d. With θ the centre of the interval and
    δ its half-width, the first has (0, 1/θ) and ρ = δ/θ. Each later one has ρ' = 1 / (2θ/δ − ρ),
    and the factors (ρ'ρ, 2ρ'/δ).
    """
    centre = (1 + lowest) / 2
    radius = (1 - lowest) / 2
    steps = [(0.0, 1 / centre)]
    ratio = radius / centre
    for _ in range(degree - 1):
        last = ratio
        ratio = 1 / (2 * centre / radius - ratio)
        steps.append((ratio * last, 2 * ratio / radius))
    return [(np.float32(momentum), np.float32(gain)) for momentum, gain in steps]


@kernel
def _chebyshev_sweep(
    momentum: float,
    gain: float,
    inverse: Floats,
    forces: Floats,
    residual: Floats,
    step: Floats,
    displacements: Floats,
) -> None:
    """Take one sweep, and reset `residual` to the forces, ready for subtracting A x."""
    scale = inverse.ravel()
    for k in range(len(forces)):
        b, r, d, x = (
            forces[k].ravel(),
            residual[k].ravel(),
            step[k].ravel(),
            displacements[k].ravel(),
        )
        for i in range(len(scale)):
            d[i] = momentum * d[i] + gain * scale[i] * r[i]
            x[i] += d[i]
            r[i] = b[i]
