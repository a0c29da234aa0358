"""Bring the head of an older checkpoint to the present format. Its table stays as it is.

Format 1 named each object's class and attributes, and gave its arrays their columns in the order
in which they were met. The names here are those of that format, and so never change.
"""

import math
from typing import Any

from rbtofe.common.state import Layout

type Head = dict[str, Any]

_MISSING = {"missing": True}
_POINTS = {"probes": "points"}
_INDEX = {"far": "fallback", "hints": "design_points"}
# For each class, the keys that format 2 names differently.
_RENAMED = {
    "Progress": {
        "x": "design_variables",
        "stepper": "optimizer",
        "number": "iteration",
        "reserve": "best_feasible",
        "reserve_density": "best_feasible_density",
    },
    "Stopping": {"landing": "final", "began": "stage_start", "hopeless": "violations"},
    "Stepper": {
        "optimizer": "mma",
        "move": "move_limit",
        "largest": "largest_move",
        "base": "accepted",
    },
    "Point": {"x": "variables", "sizes": "densities", "values": "constraints"},
    "MovingAsymptotes": {"earlier": "previous_designs", "gap": "asymptote_distances"},
    "Descent": {"largest": "largest_move", "last": "last_step"},
    "Component": {"held": "constraint"},
    "AtLevel": {"level": "estimator", "anchor": "tracker"},
    "System": {"sizes": "units"},
    "Anchor": {"shift": "bias"},
    "Rule": {"spread": "density"},
    "Inverse": _POINTS,
    "Sequential": _POINTS,
    "SingleLoop": _POINTS,
    "Probe": {"way": "direction"},
    "Index": _INDEX,
    "Segmental": _INDEX,
}
# For each class, the keys of format 2 that format 1 may lack or leave null.
_OPTIONAL = {
    "Progress": ("guard",),
    "AtMean": ("limit",),
    "AtLevel": ("tracker",),
    "Sequential": ("has_fallen_back",),
    "SingleLoop": ("has_fallen_back",),
}
# All other distributed arrays ran over the design variables.
_LAYOUTS = {"design_variables": Layout.FREE_CELLS, "best_feasible_density": Layout.CELLS}
# A checkpoint without choices of its own took these as defaults, and so does not list them.
_UNLISTED = [["design.projection", False], ["domain.discretization", "mesh"]]


def from_format_1(head: Head) -> Head:
    """The head of format 2, with two more keys for what the earliest checkpoints took as given.

    "unlisted" has the keys and values that the problem may state though the head does not.
    "whole_cell_loads" says that loads and supports may have covered whole cells and faces.
    """
    record, calibration = head["extras"], head.get("calibration")
    state = {
        "progress": _Converter().convert(head["progress"]),
        "calibration": calibration and _from_calibration(calibration, head["columns"]),
    }
    return {
        **{key: head[key] for key in ("problem", "signature", "rows", "columns", "offset")},
        "record": {"choices": [False, False]} | record,
        "state": {"dict": state},
        "unlisted": [] if "choices" in record else _UNLISTED,
        "whole_cell_loads": "exact" not in head,
    }


def from_format_2(head: Head) -> Head:
    """The head of format 3, made in place."""
    head["record"]["coarse_iterations"] = 0
    progress = head["state"]["dict"]["progress"]["dict"]
    progress["stopping"]["dict"] |= {"merits": _MISSING, "coarse": _MISSING}
    if calibration := head["state"]["dict"]["calibration"]:
        calibration["dict"]["corrected_at"] = _MISSING
    mma = progress["optimizer"]["dict"].get("mma", {}).get("dict", {})
    if "secant" in mma:
        # It held the sizes of the gradients' negative parts, which are all that MMA reads of them.
        mma["last_slopes"] = slopes = mma.pop("secant")
        if slopes is not None:
            slopes["tuple"][1]["sign"] = -1
    return head


class _Converter:
    """Walks a tree in the order in which it was written, and counts its columns."""

    def __init__(self) -> None:
        self._columns = 0

    def convert(self, node: Any, key: str = "") -> Any:
        match node:
            case {"class": kind}:
                renamed, items = _RENAMED.get(kind, {}), {}
                for old in list(node)[1:]:
                    new = renamed.get(old, old)
                    items[new] = self.convert(node[old], new)
                absent = (each for each in _OPTIONAL.get(kind, ()) if items.get(each) is None)
                return {"dict": items | dict.fromkeys(absent, _MISSING)}
            case {"list": items}:
                return {"list": [self.convert(item, key) for item in items]}
            case {"tuple": items}:
                return {"tuple": [self.convert(item, key) for item in items]}
            case {"columns": shape}:
                first, self._columns = self._columns, self._columns + math.prod(shape)
                layout = _LAYOUTS.get(key, Layout.VARIABLES)
                return {"column": first, "layout": layout, "shape": shape}
            case {"constant": _}:
                return _MISSING
        return node


def _from_calibration(old: Head, columns: int) -> Head:
    """The calibration was kept beside the tree, with its stress ratios as the last columns."""
    recoveries = [
        {"dict": {"ratios": {"column": column, "layout": Layout.CELLS, "shape": []}}}
        for column in range(columns - old["columns"], columns)
    ]
    corrections = [{"dict": {"factor": factor}} for factor in old["factors"].values()]
    return {
        "dict": {
            "rounds": old["rounds"],
            "agreed": old["agreed"],
            "part_over_cells": {"dict": old["beyond_cells"]},
            "corrections": {"list": corrections},
            "recoveries": {"list": recoveries},
            "design": {"dict": {"volume_correction": old["volume"]}},
        }
    }
