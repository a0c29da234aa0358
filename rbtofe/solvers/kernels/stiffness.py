"""What the multigrid asks of the mesh's stiffness matrix."""

from typing import Protocol

from rbtofe.common.arrays import Floats
from rbtofe.solvers.kernels.blocks import BlockMatrix
from rbtofe.solvers.kernels.galerkin import CoarseProduct
from rbtofe.solvers.kernels.transfer import CoarseGrid, Transfer


class StiffnessOperator(Protocol):
    """One rank's part of K, on nodal vectors that are zero in the fixed unknowns. Not collective.

    Attributes:
        coarse: PᵀKP on the first coarse level, with the fixed unknowns left out of K.
    """

    coarse: BlockMatrix

    def coarsen_twice(self, grid: CoarseGrid, transfer: Transfer) -> CoarseProduct:
        """The product for the second level. From then on `coarse` may lack double precision."""

    def update(self, scales: Floats) -> None:
        """Set the scales s_e of the owned cells, and recompute `coarse`."""

    def rescale(self, scales: Floats) -> None:
        """Set the s_e for products in double precision alone, which leaves the cycle as it is."""

    def skip_below(self, least: float) -> int:
        """Leave cells with s_e under `least` out of the products, if possible, and count them."""

    def subtract_product(self, x: Floats, y: Floats) -> None:
        """Subtract K x from y in their precision. The fixed unknowns of y become meaningless."""

    def row_sums(self) -> Floats:
        """An upper bound on Σ_j |K_ij| for each unknown i, as a nodal vector of one group."""
