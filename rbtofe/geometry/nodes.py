"""Nodes that are spread over the ranks, and the cells that a design lives on."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import dolfinx
import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.parallel import Comm, total
from rbtofe.geometry.cell_measures import cell_sides
from rbtofe.geometry.nearest import nearest_numbers
from rbtofe.geometry.simplices import Simplices

# Its leading entries are a direction along which no two mirror images of a point tie.
GENERIC_DIRECTION = 1 / np.sqrt([1, 3, 7])
_TOLERANCE = 1e-3  # in cell sizes: well above the rounding of a mesh file, and well below a cell
_NUDGE = 1e-4  # of the tolerance: it decides between equally near cells alike on any ranks


class Nodes:
    """Arrays on nodes cover the owned ones, then the ghosts. All calls are collective.

    Attributes:
        comm: The communicator.
        node_map: The DOLFINx index map of the nodes.
        coordinates: The coordinates of the local nodes, of shape (nodes, dim).
        cell_nodes: The local nodes of each owned cell.
        skin: The replicated surface of a box or a mesh file, before any refinement.
    """

    skin: Simplices | None = None

    def __init__(self, comm: Comm, node_map: Any, coordinates: Floats, cell_nodes: Indices) -> None:
        self.comm = comm
        self.node_map = node_map
        self.dim = coordinates.shape[1]
        self.coordinates = coordinates
        self.cell_nodes = cell_nodes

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
        """A mask of the local nodes, ghosts included, that any rank lists."""
        marks = np.zeros(len(self.coordinates))
        marks[nodes] = 1
        return self.accumulate(marks) > 0


class Cells(Nodes):
    """What a design has one value for: the cells of a mesh, or the bars of a truss.

    The methods are written for cells that fill an area or a volume. Bars override them.

    Attributes:
        noun: What messages call the cells as a whole.
        midpoints: The centre of each owned cell, of shape (cells, dim).
        volumes: The measure of each owned cell.
        cell_numbers: Each owned cell's number from 0, which does not depend on the ranks.
        cell_count: The number of cells on all ranks together.
        cell_size: The replicated edge length of a typical cell.
        lower: The replicated least coordinates of the bounding box.
        upper: The replicated greatest coordinates of the bounding box.
    """

    noun: ClassVar[str] = "domain"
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
        return _TOLERANCE * self.cell_size

    @property
    def cell_dim(self) -> int:
        """The dimension of a cell itself, which for a bar is lower than that of the space."""
        return self.dim

    def typical_sides(self) -> Floats:
        """The replicated extent of a typical cell along each axis: the geometric mean."""
        logs = np.log(cell_sides(self.coordinates, self.cell_nodes)).sum(axis=0)
        return np.exp(total(self.comm, logs) / self.cell_count)

    def points_without_image(self, transform: Callable[[Floats], Floats]) -> Floats:
        """This rank's points that a symmetry `transform` maps to where the cells have nothing."""
        return self.midpoints[self._nearest_cells(transform(self.midpoints)) < 0]

    def orbit_keys(self, offsets: Floats, group: Sequence[Floats], repeats: Indices) -> Indices:
        """For each owned cell, a non-negative number that it shares with its images alone.

        Each centre is folded onto its image that lies farthest along `GENERIC_DIRECTION` in the
        first copy of the pattern. The key is the number of the cell that is nearest there, so the
        mesh itself need not be symmetric.

        Args:
            offsets: From the centre of its copy of the pattern to each owned cell's centre.
            group: The (dim, dim) matrices of all mirrors and their products, with the identity.
            repeats: How many copies of the pattern lie along each axis.
        """
        direction = GENERIC_DIRECTION[: self.dim]
        best = np.argmax([offsets @ (matrix @ direction) for matrix in group], axis=0)
        folded = np.einsum("ci,cij->cj", offsets, np.array(group)[best])
        period = (self.upper - self.lower) / repeats
        found = self._nearest_cells(self.lower + period / 2 + folded)
        return np.where(found < 0, self.cell_numbers, found)

    def _nearest_cells(self, points: Floats) -> Indices:
        """The number of the cell nearest to each point; −1 if farther than that cell is wide."""
        extents = np.linalg.norm(cell_sides(self.coordinates, self.cell_nodes), axis=1)
        nudged = points + _NUDGE * self.tolerance * GENERIC_DIRECTION[: self.dim]
        return nearest_numbers(self.comm, self.midpoints, self.cell_numbers, extents, nudged)
