"""A state dictionary as JSON and a table of numbers, and back. Nothing here is collective.

Replicated values go into a tree that JSON can hold. Each distributed array becomes columns of a
table that has a row for every cell and every auxiliary variable, so that a run can go on with
another number of ranks. Random streams are seeded by counts of calls, and need nothing more.

A node of the tree is a number, a string, null, or an object with one of these keys:

- "dict", "list" or "tuple": further nodes.
- "array": a replicated array's values, beside its "shape" and "type".
- "column": a distributed array's first column, beside its "layout" and its leading "shape".
  A "sign" of −1 says that the columns hold its negative.
- "missing": a value that an older format did not store.
"""

from typing import Any

import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.state import Distributed, Layout, Missing, StateDict


class Snapshots:
    """Converts the states of one problem on one rank.

    Args:
        free: Which of the owned cells are designed.
        auxiliary: The number of this rank's auxiliary variables, whose rows follow the cells'.
    """

    def __init__(self, free: Mask, auxiliary: int) -> None:
        self._count = len(free) + auxiliary
        self._rows = {
            Layout.CELLS: np.arange(len(free)),
            Layout.FREE_CELLS: np.flatnonzero(free),
            Layout.VARIABLES: np.flatnonzero(np.append(free, np.ones(auxiliary, bool))),
        }

    def encode(self, state: StateDict) -> tuple[Any, Floats]:
        """The tree, and this rank's rows of the table."""
        columns: list[Floats] = []
        return self._encode(state, columns), np.column_stack(columns)

    def _encode(self, value: Any, columns: list[Floats]) -> Any:
        match value:
            case dict():
                return {"dict": {key: self._encode(item, columns) for key, item in value.items()}}
            case list() | tuple():
                return {type(value).__name__: [self._encode(item, columns) for item in value]}
            case np.ndarray():
                values = value.ravel().tolist()
                return {"array": values, "shape": value.shape, "type": value.dtype.name}
            case Distributed(values, layout):
                node = {"column": len(columns), "layout": layout, "shape": values.shape[:-1]}
                for index in np.ndindex(values.shape[:-1]):
                    columns.append(np.zeros(self._count))
                    columns[-1][self._rows[layout]] = values[index]
                return node
        return value

    def decode(self, tree: Any, table: Floats) -> Any:
        """The state of a tree, given this rank's rows of its table."""
        match tree:
            case {"dict": items}:
                return {key: self.decode(item, table) for key, item in items.items()}
            case {"list": items}:
                return [self.decode(item, table) for item in items]
            case {"tuple": items}:
                return tuple(self.decode(item, table) for item in items)
            case {"array": values, "shape": shape, "type": kind}:
                return np.array(values, kind).reshape(shape)
            case {"column": first, "layout": layout, "shape": shape}:
                rows = self._rows[Layout(layout)]
                columns = table[rows, first : first + int(np.prod(shape))]
                values = np.ascontiguousarray(columns.T).reshape(*shape, len(rows))
                values *= tree.get("sign", 1)
                return Distributed(values, Layout(layout))
            case {"missing": _}:
                return Missing.MISSING
        return tree
