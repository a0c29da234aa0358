"""The report's charts, as SVG text. Nothing here is collective."""

import io
import warnings
from typing import Any, cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rbtofe.common.arrays import Floats

_STYLE: Any = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def _axes(across: str, up: str) -> Axes:
    figure = Figure(figsize=(5.4, 2.9))
    return figure.add_axes((0.16, 0.17, 0.81, 0.76), xlabel=across, ylabel=up)


def _svg(axes: Axes) -> str:
    text = io.StringIO()
    with warnings.catch_warnings(
        action="ignore"
    ):  # the browser has the glyphs that matplotlib lacks
        figure = cast(Figure, axes.figure)
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    return text.getvalue()[text.getvalue().index("<svg") :]


@matplotlib.rc_context(_STYLE)
def convergence(name: str, values: Floats) -> str:
    """A column of the history. A far start is left off the scale."""
    axes, later = _axes("iteration", name), values[len(values) // 20 :]
    axes.plot(np.arange(len(values)) + 1, values, color="#345")
    if np.ptp(values) > 5 * np.ptp(later) > 0:
        axes.set_ylim(float(later.min() - 0.2 * np.ptp(later)), float(later.max() + np.ptp(later)))
    return _svg(axes)


@matplotlib.rc_context(_STYLE)
def distribution(name: str, responses: Floats, bounds: Floats) -> str:
    """The share of samples by response, on a scale that shows the tail, against the bound."""
    axes, weights = _axes(name, "share of samples"), np.full(len(responses), 1 / len(responses))
    ends = np.concatenate([np.quantile(each, [2e-5, 1 - 2e-5]) for each in (responses, bounds)])
    edges = np.linspace(ends.min(), ends.max() + 1e-9 * (np.abs(ends).max() or 1), 81)
    shares = np.histogram(responses, edges, weights=weights)[0]
    axes.stairs(shares, edges, fill=True, color="lightsteelblue", label="response")
    if np.ptp(bounds):
        axes.stairs(
            np.histogram(bounds, edges, weights=weights)[0], edges, color="crimson", label="limit"
        )
    else:
        axes.axvline(bounds[0], color="crimson", label="limit")
    axes.set(yscale="log", ylim=(0.5 / len(responses), 1))
    axes.yaxis.set_major_formatter("{x:.0e}")
    axes.minorticks_off()
    axes.legend(frameon=False)
    return _svg(axes)
