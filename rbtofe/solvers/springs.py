"""Springs beside the weighted elements. Nothing here is collective."""

import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.solvers.congruent import CongruentOperator
from rbtofe.solvers.elements import Springs
from rbtofe.solvers.galerkin import Transfer
from rbtofe.solvers.unstructured import UnstructuredOperator


class Sprung:
    """The `Operator` K + S, where S couples only nodes that share a cell of K."""

    def __init__(
        self,
        bricks: CongruentOperator | UnstructuredOperator,
        springs: Springs,
        fixed: Mask,
        transfer: Transfer,
    ) -> None:
        self._bricks, self.coarse = bricks, bricks.coarse
        self._springs = UnstructuredOperator(springs, fixed, transfer)
        self._weigh, count = springs.weigh, len(self.coarse.starts)
        own, all_ = (
            np.repeat(np.arange(count - 1), np.diff(each.starts)) * count + each.columns
            for each in (self._springs.coarse, self.coarse)
        )
        self._places = np.searchsorted(all_, own)

    def update(self, scales: Floats) -> None:
        """See `Operator`."""
        self._bricks.update(scales)
        self._springs.update(self._weigh(scales))
        self.coarse.exact[self._places] += self._springs.coarse.exact
        self.coarse.rounded[self._places] = self.coarse.exact[self._places]

    def vary(self, scales: Floats) -> None:
        """See `Operator`."""
        self._bricks.vary(scales)
        self._springs.vary(self._weigh(scales))

    def subtract(self, x: Floats, y: Floats) -> None:
        """See `Operator`."""
        self._bricks.subtract(x, y)
        self._springs.subtract(x, y)

    def row_sums(self) -> Floats:
        """See `Operator`."""
        return self._bricks.row_sums() + self._springs.row_sums()
