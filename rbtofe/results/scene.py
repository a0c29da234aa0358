"""What the report's viewer draws, small enough for a web page. Nothing here is collective."""

from typing import Any

import numpy as np

from rbtofe.results.surface import Surface
from rbtofe.results.whole import Marks, WholeDesign

_MOST_TRIANGLES, _MOST_BARS = 30_000, 5000


def scene(design: WholeDesign | None, surface: Surface | None, marks: Marks) -> dict[str, Any]:
    """Points in whole thousandths of the diagonal about the centre, with triangles or bars."""
    anchors = [marks.supports, *(arrows[:, :3] for arrows in marks.loads.values())]
    everything = np.concatenate(anchors + ([] if design is None else [design.points]))
    low, high = everything.min(axis=0), everything.max(axis=0)

    def placed(points: np.ndarray) -> list[list[float]]:
        return np.round(1000 * (points - (low + high) / 2) / np.linalg.norm(high - low), 1).tolist()

    data: dict[str, Any] = {
        "flat": bool(low[2] == high[2]),
        "points": [],
        "triangles": [],
        "bars": [],
    }
    if surface is not None:
        coarse = _coarsen(surface)
        data |= {"points": placed(coarse.points), "triangles": coarse.triangles.tolist()}
    elif design is not None and design.shape == "interval":
        shares = design.fields["area"] / design.fields["area"].max()
        shown = np.argsort(-shares)[: min(_MOST_BARS, np.sum(shares > 1e-3))]
        rows = zip(
            design.cells[shown].tolist(), np.sqrt(shares[shown]).round(3).tolist(), strict=True
        )
        data |= {"points": placed(design.points), "bars": [[*ends, width] for ends, width in rows]}
    data["supports"] = placed(marks.supports)
    data["loads"] = [
        {"name": name, "points": placed(arrows[:, :3]), "ways": arrows[:, 3:].round(3).tolist()}
        for name, arrows in marks.loads.items()
    ]
    return data


def _coarsen(surface: Surface) -> Surface:
    """Merge the points in ever larger boxes, until few enough triangles are left."""
    coarse, side = surface, np.linalg.norm(np.ptp(surface.points, axis=0)) / 400
    while len(coarse.triangles) > _MOST_TRIANGLES:
        boxes = ((surface.points - surface.points.min(axis=0)) / side).astype(int) @ [
            1,
            2**10,
            2**20,
        ]
        _, box, counts = np.unique(boxes, return_inverse=True, return_counts=True)
        rows = box[surface.triangles]
        rows = rows[(rows != np.roll(rows, 1, axis=1)).all(axis=1)]
        points = np.column_stack([np.bincount(box, along) / counts for along in surface.points.T])
        coarse, side = Surface(points, rows), 1.3 * side
    return coarse
