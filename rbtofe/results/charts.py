"""The report's charts, as SVG text. Nothing here is collective.

Matplotlib would take longer to load than all the rest of the report takes to write.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

import numpy as np

from rbtofe.common.arrays import Floats

_EARLY_PART = 20  # the first 1/20 of a history is its start
_FAR_START = 5  # a start that stretches the range by this factor would flatten all the rest
# The share of samples left out at each end, so that no outlier squeezes the histogram.
_CLIPPED_TAIL = 2e-5
_BINS = 80
_WIDTH, _HEIGHT = 520, 280  # of a chart, in pixels
_LEFT, _RIGHT, _TOP, _BOTTOM = 88, 500, 20, 232  # of its axes
_MOST_TICKS = 6
_MARGIN = 0.05  # of a range, at each end
_LEAST_RANGE = 1e-6  # of the values: labels have no digits for less
_RESPONSE, _LIMIT = "lightsteelblue", "crimson"

type Ticks = Iterable[tuple[float, str]]


@dataclass(frozen=True)
class _Axes:
    """The ranges of a chart's two axes."""

    x: tuple[float, float]
    y: tuple[float, float]

    def column(self, x: Floats | float) -> Floats:
        return _LEFT + (_RIGHT - _LEFT) * (np.asarray(x) - self.x[0]) / np.ptp(self.x)

    def row(self, y: Floats | float) -> Floats:
        return _BOTTOM + (_TOP - _BOTTOM) * (np.clip(y, *self.y) - self.y[0]) / np.ptp(self.y)

    def line(self, x: Floats, y: Floats, stroke: str, fill: str = "none") -> str:
        places = zip(self.column(x), self.row(y), strict=True)
        points = " ".join(f"{column:.1f},{row:.1f}" for column, row in places)
        return f'<polyline points="{points}" stroke="{stroke}" stroke-width="2" fill="{fill}"/>'

    def svg(self, titles: tuple[str, str], x_ticks: Ticks, y_ticks: Ticks, marks: str) -> str:
        frame, labels = f"M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}", ""
        for value, text in x_ticks:
            frame += f"M{self.column(value):.1f} {_BOTTOM}v5"
            labels += _text(text, self.column(value), _BOTTOM + 19)
        for value, text in y_ticks:
            frame += f"M{_LEFT} {self.row(value):.1f}h-5"
            labels += _text(text, _LEFT - 8, self.row(value) + 4, "end")
        upright = _text(titles[1], -(_TOP + _BOTTOM) / 2, 14)
        return (
            f'<svg width="{_WIDTH}" height="{_HEIGHT}" viewBox="0 0 {_WIDTH} {_HEIGHT}" '
            f'font-size="13"><rect width="100%" height="100%" fill="white"/>{marks}'
            f'<path d="{frame}" stroke="black" fill="none"/>{labels}'
            f"{_text(titles[0], (_LEFT + _RIGHT) / 2, _HEIGHT - 8)}"
            f'<g transform="rotate(-90)">{upright}</g></svg>'
        )


def convergence(name: str, values: Floats) -> str:
    """A column of the history against the iteration. A far start is left off the scale."""
    count, numbers = len(values), 1.0 + np.flatnonzero(np.isfinite(values))
    if not len(values := values[np.isfinite(values)]):
        return ""
    later = values[len(values) // _EARLY_PART :]
    scale = _with_margins(values)
    if np.ptp(values) > _FAR_START * np.ptp(later) > _FAR_START * _LEAST_RANGE * abs(later[-1]):
        scale = (float(later.min() - 0.2 * np.ptp(later)), float(later.max() + np.ptp(later)))
    axes = _Axes((0, count + 1), scale)
    whole = ((value, text) for value, text in _ticks(*axes.x) if value % 1 == 0)
    return axes.svg(("iteration", name), whole, _ticks(*scale), axes.line(numbers, values, "#345"))


def distribution(name: str, responses: Floats, bounds: Floats) -> str:
    """The share of samples by response, on a scale that shows the tail, against the bound."""
    tails = [_CLIPPED_TAIL, 1 - _CLIPPED_TAIL]
    ends = np.concatenate([np.quantile(samples, tails) for samples in (responses, bounds)])
    edges = np.linspace(ends.min(), ends.max() + 1e-9 * (np.abs(ends).max() or 1), _BINS + 1)
    axes = _Axes(_with_margins(ends), (np.log10(0.5 / len(responses)), 0))

    def stairs(samples: Floats) -> tuple[Floats, Floats]:
        counts = np.pad(np.repeat(np.histogram(samples, edges)[0], 2), 1)
        return np.repeat(edges, 2), np.log10(np.maximum(counts, 0.5) / len(responses))

    limit = stairs(bounds) if np.ptp(bounds) else (np.full(2, bounds[0]), np.array(axes.y))
    marks = axes.line(*stairs(responses), "none", _RESPONSE) + axes.line(limit[0], limit[1], _LIMIT)
    for column, label, colour in (
        (_RIGHT - 150, "response", _RESPONSE),
        (_RIGHT - 50, "limit", _LIMIT),
    ):
        marks += f'<rect x="{column}" y="4" width="16" height="8" fill="{colour}"/>'
        marks += _text(label, column + 20, 13, "start")
    decades = ((power, f"{10.0**power:.0e}") for power in range(int(axes.y[0]), 1))
    return axes.svg((name, "share of samples"), _ticks(*axes.x), decades, marks)


def _with_margins(values: Floats) -> tuple[float, float]:
    size = np.abs(values).max() or 1
    margin = _MARGIN * (np.ptp(values) if np.ptp(values) > _LEAST_RANGE * size else size)
    return float(values.min() - margin), float(values.max() + margin)


def _ticks(low: float, high: float) -> Ticks:
    """The multiples in a range of the least round step that leaves few enough, and their labels."""
    least = (high - low) / _MOST_TICKS
    steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
    step = steps[steps >= least][0]
    values = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) + 0.0
    digits = max(4, int(np.log10(max(abs(low), abs(high)) / step)) + 2)
    return [(value, f"{value:.{digits}g}") for value in values]


def _text(text: str, x: Floats | float, y: Floats | float, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'
