"""The stiffness of the elements plus that of penalty springs. Nothing here is collective."""

import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.solvers.kernels.blocks import BlockMatrix
from rbtofe.solvers.kernels.bricks import BrickOperator
from rbtofe.solvers.kernels.elements import Springs
from rbtofe.solvers.kernels.galerkin import CoarseProduct, GalerkinProduct
from rbtofe.solvers.kernels.transfer import CoarseGrid, Transfer
from rbtofe.solvers.kernels.unstructured import UnstructuredOperator


class OperatorWithSprings:
    """The `StiffnessOperator` K + S, where S holds the supports' springs.

    Keeping S apart lets K stay a `BrickOperator`. S couples only nodes that share a cell of K, so
    the blocks of PᵀSP are among those of PᵀKP.
    """

    def __init__(
        self,
        elements: BrickOperator | UnstructuredOperator,
        springs: Springs,
        fixed: Mask,
        transfer: Transfer,
    ) -> None:
        self._elements = elements
        self.coarse = elements.coarse
        self._springs = UnstructuredOperator(springs, fixed, transfer)
        self._spring_scales = springs.apply_moduli
        self._sum = _Sum(self.coarse, self._springs.coarse)

    def coarsen_twice(self, grid: CoarseGrid, transfer: Transfer) -> CoarseProduct:
        """See `StiffnessOperator`."""
        product = self._elements.coarsen_twice(grid, transfer)
        if isinstance(product, GalerkinProduct):  # it starts from `coarse`, which has the springs
            return product
        return _ProductWithSprings(product, self._springs.coarsen_twice(grid, transfer))

    def update(self, scales: Floats) -> None:
        """See `StiffnessOperator`."""
        self._elements.update(scales)
        self._springs.update(self._spring_scales(scales))
        self._sum.add()

    def rescale(self, scales: Floats) -> None:
        """See `StiffnessOperator`."""
        self._elements.rescale(scales)
        self._springs.rescale(self._spring_scales(scales))

    def skip_below(self, least: float) -> int:
        """See `StiffnessOperator`. All springs stay."""
        return self._elements.skip_below(least)

    def subtract_product(self, x: Floats, y: Floats) -> None:
        """See `StiffnessOperator`."""
        self._elements.subtract_product(x, y)
        self._springs.subtract_product(x, y)

    def row_sums(self) -> Floats:
        """See `StiffnessOperator`."""
        return self._elements.row_sums() + self._springs.row_sums()


class _ProductWithSprings:
    """The `CoarseProduct` of K + S, from those of K and of S."""

    def __init__(self, elements: CoarseProduct, springs: CoarseProduct) -> None:
        self._products = (elements, springs)
        self.coarse = elements.coarse
        self._sum = _Sum(self.coarse, springs.coarse)

    def update(self) -> None:
        for product in self._products:
            product.update()
        self._sum.add()


class _Sum:
    """Adds a matrix to another whose pattern holds its own."""

    def __init__(self, whole: BlockMatrix, part: BlockMatrix) -> None:
        self._whole, self._part = whole, part
        count = len(whole.starts) - 1
        rows = np.flatnonzero(np.diff(part.starts))
        blocks, owners = whole.blocks_of(rows)
        wanted, wanting = part.blocks_of(rows)
        keys = owners * count + whole.columns[blocks]
        self._blocks = blocks[np.searchsorted(keys, wanting * count + part.columns[wanted])]

    def add(self) -> None:
        self._whole.double[self._blocks] += self._part.double
        self._whole.single[self._blocks] = self._whole.double[self._blocks]
