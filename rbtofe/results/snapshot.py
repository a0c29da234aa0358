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

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.state import Distributed, Layout, Missing, StateDict


class Table:
    """This rank's rows of a state's table. It refers to the state's arrays, and copies none.

    Args:
        present: For each layout, the rows that its arrays have values for. The others hold 0.
    """

    def __init__(self, present: Mapping[Layout, Mask]) -> None:
        self._columns: list[tuple[Floats, Layout]] = []
        self._firsts: dict[tuple[int, Layout], int] = {}
        self._places = {
            layout: np.where(mask, np.cumsum(mask, dtype=np.int32), 0)
            for layout, mask in present.items()
            if not mask.all()
        }

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self._columns)

    def add(self, values: Floats, layout: Layout) -> int:
        """The first of an array's columns. An array that two objects share is stored once."""
        key = (id(values), layout)
        if key not in self._firsts:
            self._firsts[key] = self.width
            self._columns += [(values[index], layout) for index in np.ndindex(values.shape[:-1])]
        return self._firsts[key]

    def rows(self, wanted: Indices) -> Floats:
        """Some of the rows, of shape (wanted, columns)."""
        table = np.zeros((len(wanted), self.width))
        for column, (values, layout) in zip(table.T, self._columns, strict=True):
            if layout in self._places:
                places = self._places[layout][wanted]
                column[places > 0] = values[places[places > 0] - 1]
            else:
                column[:] = values[wanted]
        return table


class Snapshots:
    """Converts the states of one problem on one rank.

    Args:
        free: Which of the owned cells are designed.
        auxiliary: The number of this rank's auxiliary variables, whose rows follow the cells'.
    """

    def __init__(self, free: Mask, auxiliary: int) -> None:
        extra = np.ones(auxiliary, bool)
        self._present = {
            Layout.CELLS: np.append(np.ones_like(free), ~extra),
            Layout.FREE_CELLS: np.append(free, ~extra),
            Layout.VARIABLES: np.append(free, extra),
        }

    def encode(self, state: StateDict) -> tuple[Any, Table]:
        """The tree, and this rank's rows of the table."""
        table = Table(self._present)
        return self._encode(state, table), table

    def _encode(self, value: Any, table: Table) -> Any:
        match value:
            case dict():
                return {"dict": {key: self._encode(item, table) for key, item in value.items()}}
            case list() | tuple():
                return {type(value).__name__: [self._encode(item, table) for item in value]}
            case np.ndarray():
                values = value.ravel().tolist()
                return {"array": values, "shape": value.shape, "type": value.dtype.name}
            case Distributed(values, layout):
                first = table.add(values, layout)
                return {"column": first, "layout": layout, "shape": values.shape[:-1]}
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
                columns = table[self._present[Layout(layout)], first : first + int(np.prod(shape))]
                values = np.ascontiguousarray(columns.T).reshape(*shape, len(columns))
                values *= tree.get("sign", 1)
                return Distributed(values, Layout(layout))
            case {"missing": _}:
                return Missing.MISSING
        return tree
