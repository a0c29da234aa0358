"""The early iterations of a run, solved on a coarser grid. All of it is collective.

A design begins uniform, and for a while has no detail that a coarser grid would miss. The first
iteration is solved on both grids. If they agree, the run goes on with the coarse one, until the
design outgrows it or has little more to gain there.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import SolverError
from rbtofe.common.messages import muted
from rbtofe.model import Model
from rbtofe.structures.analysis import Analysis
from rbtofe.structures.coarse import CoarseGrid


@dataclass(frozen=True)
class CoarseSettings:
    """When the coarse grid can stand for the fine one.

    Attributes:
        disagreement: The relative difference in the first design's responses that shows it to
            bridge a gap, lock a thin wall, or clamp a support that should turn.
        blur: The `CoarseGrid.blur` at which the design has outgrown it. Members are then about to
            form that it would merge or lose.
    """

    disagreement: float = 0.1
    blur: float = 0.05


SETTINGS = CoarseSettings()


class CoarseStart:
    """Builds the coarse grid when that is first needed, and says whether it will do.

    Args:
        model: One whose responses follow from the flexibility alone.
        create: Builds its coarse grid.
    """

    def __init__(self, model: Model, create: Callable[[], CoarseGrid]) -> None:
        self._model, self._create = model, create
        self._built: CoarseGrid | None = None

    @property
    def _grid(self) -> CoarseGrid:
        if self._built is None:
            self._built = self._create()
        return self._built

    def resolves(self, density: Floats) -> bool:
        """Whether a design is smooth enough for the coarse grid."""
        return self._model.structure.comm.bcast(self._grid.blur(density) < SETTINGS.blur)

    def agrees_with(self, fine: Analysis) -> bool:
        """Whether it finds nearly the compliances and the limits' responses of a solved design."""
        model, x = self._model, self._model.typical_points()
        try:
            with muted():
                coarse = self.analyze(fine.density)
        except SolverError:
            return False
        responses = [*model.compliances, *(r for limit in model.limits for r in limit.responses)]
        pairs = [(each.value(coarse, x), each.value(fine, x)) for each in responses]
        agrees = all(
            np.linalg.norm(found - true) <= SETTINGS.disagreement * np.linalg.norm(true)
            for found, true in pairs
        )
        return model.structure.comm.bcast(agrees)

    def analyze(self, density: Floats) -> Analysis:
        """A design, solved on the coarse grid."""
        return self._grid.analyze(density)

    def release(self) -> None:
        """Free the coarse grid."""
        if self._built is not None:
            self._built.destroy()
        self._built = None
