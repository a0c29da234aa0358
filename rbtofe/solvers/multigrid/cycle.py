"""The V-cycle on the background grids, in single precision. All of it is collective.

PETSc's PCMG does the same in `pcmg`, but needs assembled matrices, and works in one precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.parallel import Comm
from rbtofe.solvers.kernels.blocks import BlockMatrix
from rbtofe.solvers.kernels.galerkin import CoarseProduct, GalerkinProduct
from rbtofe.solvers.kernels.transfer import CoarseGrid, Transfer
from rbtofe.solvers.multigrid.coarsest import BandedSolver
from rbtofe.solvers.multigrid.gathered import GatheredLevel
from rbtofe.solvers.multigrid.grids import next_grid
from rbtofe.solvers.multigrid.level import MultigridLevel
from rbtofe.solvers.multigrid.overlap import Overlap
from rbtofe.solvers.multigrid.shared_nodes import SharedNodes
from rbtofe.solvers.multigrid.smoothers import OverlappingSmoother, Smoother, chebyshev_steps


@dataclass(frozen=True)
class CycleSettings:
    """Where the cycle ends in a direct solve, how much it smooths above that, and on which ranks.

    All are empirical. They trade the cost of a cycle against the number of CG iterations, and
    exchanges against work.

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
            Equal work gives many sweeps to the small grids, which fit thin members worst. In 2D,
            where the mesh's own product is cheaper, it is two thirds of this.
        min_sweeps: The fewest sweeps, which the large grids get.
        max_sweeps: The most sweeps, since each has a cost however small the grid is.
        smoothed_from: The lower end of the eigenvalues that a few sweeps damp. The next grid
            corrects the error below it.
        smoothed_from_factor: With m sweeps, that end falls to this number over m². A Chebyshev
            polynomial damps such an interval by about the same factor for any m.
        few_ranks: Up to so many ranks share a machine, where an exchange costs little. The settings
            below are for more.
        overlap: The most layers that a smoother borrows, which are its sweeps between two
            exchanges. The work that neighbours then repeat grows with their cube.
        overlap_nodes: It borrows them if a rank has fewer nodes than this for each sweep, since
            the operator on them has to be copied for every design.
        gathered_nodes: A rank should have about so many nodes of a grid, or the layers would reach
            beyond its nearest neighbours.
        gathering_ratio: A grid is gathered if that leaves one in so many ranks, or fewer.
        serial_work: A grid with too few nodes for its ranks goes to a single one if its sweeps take
            no more block products than this, which is a few milliseconds.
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
    few_ranks: int = 8
    overlap: int = 5
    overlap_nodes: int = 1000
    gathered_nodes: int = 750
    gathering_ratio: int = 4
    serial_work: float = 3e6


SETTINGS = CycleSettings()

type Coarsening = Callable[[CoarseGrid, Transfer], CoarseProduct]


class MeshSize(NamedTuple):
    """The mesh's nodes on all ranks, and those ranks, by which costs are judged."""

    nodes: int
    ranks: int


def create_level(
    mesh: MeshSize,
    comm: Comm,
    grid: CoarseGrid,
    matrix: BlockMatrix,
    coarsen: Coarsening | None = None,
) -> MultigridLevel:
    """The level for a grid: a direct solve if that costs little beside the mesh, or else a cycle.

    Args:
        mesh: The size of the finest level.
        comm: The ranks that hold the grid.
        grid: The level's nodes.
        matrix: This rank's part of its operator.
        coarsen: Makes the next grid's operator, if that is not to be the product with `matrix`.
    """
    shared = SharedNodes(comm, grid.keys)
    if direct := _direct_level(mesh, comm, grid, matrix, shared.count):
        shared.destroy()
        return direct
    ranks = shared.count // SETTINGS.gathered_nodes
    if mesh.ranks > SETTINGS.few_ranks and comm.size > max(ranks, 1):
        blocks = comm.allreduce(len(matrix.columns))
        if ranks <= 1 or 2 * _sweeps(mesh, blocks, matrix.block) * blocks <= SETTINGS.serial_work:
            ranks = 1
        if ranks == 1 or ranks * SETTINGS.gathering_ratio <= comm.size:
            shared.destroy()
            return GatheredLevel(comm, ranks, grid, matrix, partial(create_level, mesh))
    return SmoothedLevel(mesh, comm, grid.keys, shared, matrix, next_grid(grid), coarsen)


def _direct_level(
    mesh: MeshSize, comm: Comm, grid: CoarseGrid, matrix: BlockMatrix, count: int
) -> BandedSolver | None:
    """The direct solve on a grid of `count` nodes, if it is affordable."""
    nodes = mesh.nodes / mesh.ranks
    operations = max(SETTINGS.direct_operations, SETTINGS.direct_operations_per_node * nodes)
    entries = max(SETTINGS.direct_entries, SETTINGS.direct_entries_per_node * nodes)
    # No band is narrower than the nodes over the longest path, which is seldom over this sum.
    least_entries = matrix.block**2 * count**2 / grid.shape.sum()
    if count > SETTINGS.max_direct_nodes or least_entries > entries:
        return None
    direct = BandedSolver(comm, grid, matrix)
    return direct if direct.operations <= operations and direct.entries <= entries else None


def _sweeps(mesh: MeshSize, blocks: int, dim: int) -> int:
    """The sweeps before and after the coarse correction, for an operator of so many blocks."""
    affordable = SETTINGS.smoothing_work * mesh.nodes / blocks * (dim / 3)
    return int(np.clip(affordable, SETTINGS.min_sweeps, SETTINGS.max_sweeps))


class SmoothedLevel:
    """A `MultigridLevel` of Chebyshev sweeps before and after a correction from the next grid.

    From x = 0, it smooths A x = f, adds P B Pᵀ(f − A x), where B is the next level, and smooths
    again. Its nodes have the `keys` that `shared` was made from, and `coarser` is the next grid.
    The other arguments are as for `create_level`.
    """

    def __init__(
        self,
        mesh: MeshSize,
        comm: Comm,
        keys: Indices,
        shared: SharedNodes,
        matrix: BlockMatrix,
        coarser: CoarseGrid,
        coarsen: Coarsening | None = None,
    ) -> None:
        self._matrix = matrix
        self._transfer = Transfer(coarser.interpolation)
        self._coarse_count = len(coarser.keys)
        self._product = (
            coarsen(coarser, self._transfer) if coarsen else GalerkinProduct(matrix, self._transfer)
        )
        self._coarser = create_level(mesh, comm, coarser, self._product.coarse)
        sweeps = _sweeps(mesh, comm.allreduce(len(matrix.columns)), matrix.block)
        lowest = min(SETTINGS.smoothed_from, SETTINGS.smoothed_from_factor / sweeps**2)
        steps = chebyshev_steps(sweeps, lowest)
        self._smoother: Smoother | OverlappingSmoother = Smoother(shared, matrix, steps)
        small = shared.count < SETTINGS.overlap_nodes * sweeps * comm.size
        if small and mesh.ranks > SETTINGS.few_ranks and comm.size > 1:
            shared.destroy()
            overlap = Overlap(comm, keys, matrix, min(sweeps, SETTINGS.overlap))
            self._smoother = OverlappingSmoother(overlap, matrix, steps)

    def update(self) -> None:
        """See `MultigridLevel`."""
        self._smoother.update()
        self._product.update()
        self._coarser.update()

    def solve(self, forces: Floats, displacements: Floats) -> None:
        """See `MultigridLevel`."""
        residual = forces.copy()
        coarse, correction = np.zeros((2, len(forces), self._coarse_count, 4), np.float32)
        self._smoother.smooth(forces, displacements, first=True)
        self._matrix.subtract_product(displacements, residual)
        self._transfer.restrict(residual, coarse)
        self._coarser.solve(coarse, correction)
        self._transfer.prolong(correction, displacements, add=True)
        self._smoother.smooth(forces, displacements, first=False)

    def destroy(self) -> None:
        """See `MultigridLevel`."""
        self._smoother.destroy()
        self._coarser.destroy()
