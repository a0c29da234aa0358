"""Nodes that are spread over the ranks, and the cells that a design lives on."""

from typing import Any

import dolfinx
import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.parallel import Comm


class Nodes:
    """Arrays on nodes cover the owned ones, then the ghosts. All calls are collective.

    Attributes:
        comm: The ranks.
        node_map: The DOLFINx index map of the nodes.
        coordinates: Theirs.
        cell_nodes: The local nodes of each owned cell.
    """

    def __init__(self, comm: Comm, node_map: Any, coordinates: Floats, cell_nodes: Indices) -> None:
        self.comm, self.node_map, self.dim = comm, node_map, coordinates.shape[1]
        self.coordinates, self.cell_nodes = coordinates, cell_nodes

    def accumulate(self, values: Floats) -> Floats:
        """Sum the ranks' parts of a nodal array, and give owners and ghosts the sum."""
        vector = dolfinx.la.vector(self.node_map, int(np.prod(values.shape[1:])))
        vector.array[:] = values.ravel()
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.reshape(values.shape).copy()

    def add_up(self, nodes: Indices, parts: Floats) -> Floats:
        """The sum on each owned node of all ranks' `parts`, which belong to local `nodes`."""
        sums = np.zeros((len(self.coordinates), *parts.shape[nodes.ndim :]))
        np.add.at(sums, nodes, parts)
        return self.accumulate(sums)[: self.node_map.size_local]

    def with_ghosts(self, owned: Floats) -> Floats:
        """Extend an array on the owned nodes to the ghosts."""
        ghosts = np.zeros((self.node_map.num_ghosts, *owned.shape[1:]))
        return self.accumulate(np.concatenate([owned, ghosts]))

    def mark(self, nodes: Indices) -> Mask:
        """The local nodes that any rank lists."""
        marks = np.zeros(len(self.coordinates))
        marks[nodes] = 1
        return self.accumulate(marks) > 0


class Cells(Nodes):
    """What a design has one value for: the cells of a mesh, or the bars of a truss.

    Attributes:
        midpoints: Of the owned cells.
        volumes: Their measures.
        cell_numbers: Their numbers from 0, which do not depend on the ranks.
        cell_count: Of all ranks.
        cell_size: The replicated edge length of a typical cell.
        lower: The least coordinates of the whole.
        upper: The greatest.
    """

    midpoints: Floats
    volumes: Floats
    cell_numbers: Indices
    cell_count: int
    cell_size: float
    lower: Floats
    upper: Floats

    @property
    def tolerance(self) -> float:
        """The distance below which two coordinates count as equal."""
        return 1e-3 * self.cell_size
