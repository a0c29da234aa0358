"""A least member size, by eroded and dilated designs (Wang, Lazarov and Sigmund 2011).

A member carries load only where the filtered design passes the erosion's threshold η. Under a cone
filter of radius R, its contour at ½ is then at least 2 R √(η − ½) wide in one dimension.
"""

import numpy as np

from rbtofe.common.arrays import Floats

SHARPNESSES = (2.0, 4.0, 8.0, 16.0)  # a sharper step would tie the surface to the cells
# Across a plate, the cone in space weighs the near cells more than the hat on a line does.
WIDTH_PER_RADIUS = 0.88
_HIGHEST = 0.95


def erosion_threshold(width: float, radius: float) -> float:
    """The η that gives that width, which it can up to ¾."""
    return 0.5 + min(width / (2 * WIDTH_PER_RADIUS * radius), 0.5) ** 2


def padded(threshold: float, coverage: Floats) -> Floats:
    """Each cell's threshold, as if the filter saw void beyond the domain.

    `coverage` is the share of each cell's cone that lies in the domain. The threshold stays below
    1, so that full material still counts at a support, along a face, and in a thin wall.
    """
    return np.minimum(threshold / coverage, _HIGHEST)
