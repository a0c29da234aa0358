"""Draw triangles and lines with a depth buffer. Nothing here is collective.

OpenGL in software takes seconds to start, longer than a small problem takes to optimize, and the
nodes of a cluster often have none.
"""

from pathlib import Path

import numpy as np
from PIL import Image

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import kernel
from rbtofe.results.folder import atomically

_SAMPLES = 2  # along each side of a pixel, against jagged edges
_LINE_SAMPLES = 3  # the width of a line
_LINE_GREY = 128
_LINE_LIFT = 2e-3  # of its nearness: a line on a face shows in front of it


class Canvas:
    """A white picture.

    A point on it is its column, its row, and its nearness, which is positive and linear over a
    projected triangle, as the reciprocal of the depth is.
    """

    def __init__(self, width: int, height: int) -> None:
        self._pixels = np.full((_SAMPLES * height, _SAMPLES * width, 3), 255, np.uint8)
        self._nearness = np.zeros(self._pixels.shape[:2], np.float32)

    def fill(self, corners: Floats, shades: Floats, colour: tuple[int, int, int]) -> None:
        """Draw triangles (count, 3, 3) in a colour times the shades (count, 3) at their corners."""
        shades = np.ascontiguousarray(np.clip(shades, 0, 255 / max(colour)))
        _fill(_sampled(corners), shades, np.array(colour, float), self._pixels, self._nearness)

    def trace(self, ends: Floats) -> None:
        """Draw lines (count, 2, 3) in grey, where the triangles so far do not hide them."""
        ends = _sampled(ends)
        steps = np.abs(ends[:, 1, :2] - ends[:, 0, :2]).max(axis=1).astype(int) + 2
        line = np.repeat(np.arange(len(ends)), steps)
        along = (np.arange(len(line)) - (np.cumsum(steps) - steps)[line]) / (steps[line] - 1)
        points = ends[line, 0] + along[:, None] * (ends[line, 1] - ends[line, 0])
        pen = np.indices((_LINE_SAMPLES,) * 2).reshape(2, -1, 1) - _LINE_SAMPLES // 2
        rows, columns = (
            np.clip(points[:, 1 - axis].astype(int) + pen[axis], 0, size - 1)
            for axis, size in enumerate(self._nearness.shape)
        )
        shown = (1 + _LINE_LIFT) * points[:, 2] > self._nearness[rows, columns]
        self._pixels[rows[shown], columns[shown]] = _LINE_GREY

    def save(self, path: Path) -> None:
        """Write a PNG file, whole or not at all."""
        with atomically(path) as partial:
            Image.fromarray(self._pixels).reduce(_SAMPLES).save(partial, compress_level=3)


def _sampled(points: Floats) -> Floats:
    return np.ascontiguousarray(points * [_SAMPLES, _SAMPLES, 1], float)


@kernel
def _fill(corners: Floats, shades: Floats, colour: Floats, pixels: Indices, near: Floats) -> None:
    """Test the samples in each triangle's box, and interpolate by barycentric coordinates."""
    height, width = near.shape
    for at in range(len(corners)):
        (x0, y0, z0), (x1, y1, z1), (x2, y2, z2) = corners[at, 0], corners[at, 1], corners[at, 2]
        area = (x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0)
        if area == 0:
            continue
        left, right = max(int(min(x0, x1, x2)), 0), min(int(max(x0, x1, x2)) + 1, width)
        for row in range(max(int(min(y0, y1, y2)), 0), min(int(max(y0, y1, y2)) + 1, height)):
            for column in range(left, right):
                x, y = column + 0.5 - x0, row + 0.5 - y0
                b = (x * (y2 - y0) - y * (x2 - x0)) / area
                c = (y * (x1 - x0) - x * (y1 - y0)) / area
                a = 1 - b - c
                z = a * z0 + b * z1 + c * z2
                if min(a, b, c) > -1e-9 and z > near[row, column]:
                    near[row, column] = z
                    shade = a * shades[at, 0] + b * shades[at, 1] + c * shades[at, 2]
                    for channel in range(3):
                        pixels[row, column, channel] = int(shade * colour[channel] + 0.5)
