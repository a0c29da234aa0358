"""A least member size, by eroded and dilated designs (Wang, Lazarov and Sigmund 2011).

A member carries load only where the filtered design passes the erosion's threshold η. Under a cone
filter of radius R, its contour at ½ is then at least 2 R √(η − ½) wide in one dimension.
"""

from dataclasses import dataclass

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.design.projection import Heaviside, step

# Across a plate, the cone in space weighs the near cells more than the hat on a line does.
MOST_WIDTH_PER_RADIUS = 0.88
# By default. A wider filter erodes less for the same width, and so distorts the design less.
WIDTH_PER_RADIUS = 0.75
# Under a stress limit: erosion widens a fillet, whose stress it then understates.
STRESS_WIDTH_PER_RADIUS = 0.5
_SHARPNESSES = (2.0, 4.0, 8.0, 16.0)  # a sharper step would tie the surface to the cells
# At the boundary a wall shows the filter one side, so the same width takes this many times the
# erosion, up to a threshold that full material still passes.
_AT_BOUNDARY, _HIGHEST = 2.3, 0.92


@dataclass(frozen=True)
class Erosion:
    """The three designs of a filtered one. Nothing here is collective.

    Attributes:
        width: The least member size.
        radius: The cone filter's.
        cell: The cells' size.
    """

    width: float
    radius: float
    cell: float

    @property
    def threshold(self) -> float:
        """The η that gives the width, which it can up to ¾."""
        return 0.5 + min(self.width / (2 * MOST_WIDTH_PER_RADIUS * self.radius), 0.5) ** 2

    def projection(self, coverage: Floats, sharpnesses: tuple[float, ...] | None) -> Heaviside:
        """That to the eroded design, as if the filter saw void beyond the domain.

        `coverage` is the share of each cell's cone that lies in the domain. The threshold stays
        below 1, so that full material still counts at a support, along a face, and in a thin wall.
        """
        highest = min(0.5 + _AT_BOUNDARY * (self.threshold - 0.5), _HIGHEST)
        return Heaviside(
            sharpnesses or _SHARPNESSES, np.minimum(self.threshold / coverage, highest)
        )

    def dilated(self, filtered: Floats, sharpness: float) -> tuple[Floats, Floats]:
        """That design and its slopes. Its step stays a cell wide, so it sees the surface move."""
        return step(filtered, min(sharpness, 2 * self.radius / self.cell), 1 - self.threshold)

    def shares(self, filtered: Floats) -> Floats:
        """About how much of each cell lies within the contour at ½, where the slope is 1 / R."""
        return np.clip(0.5 + (filtered - 0.5) * self.radius / self.cell / 0.85, 0, 1)
