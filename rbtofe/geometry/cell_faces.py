"""The faces of each cell of a mesh, and what lies across them."""

import basix
import dolfinx
import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.nodes import GENERIC_DIRECTION
from rbtofe.geometry.reference import SHAPES, nodal_integrals


class CellFaces:
    """Arrays have the shape (owned cells, faces of a cell, ...). Creating it is collective.

    Attributes:
        nodes: The local nodes of each face.
        centres: Its centre.
        areas: Its outward normal times its area, or in 2D its length.
        volumes: The whole volume of each owned cell, whatever share of it is material.
        outer: The faces that have no cell across them.
    """

    def __init__(self, domain: Domain) -> None:
        dim, topology = domain.dim, domain.linked_mesh.topology
        count, corners = domain.cell_nodes.shape
        sides = np.array(basix.topology(SHAPES[dim, corners])[dim - 1])
        self.nodes = domain.cell_nodes[:, sides]
        self.centres = np.empty((count, len(sides), dim))
        self.areas = np.empty((count, len(sides), dim))
        for side in range(len(sides)):
            points = domain.coordinates[self.nodes[:, side]]
            self.centres[:, side] = points.mean(axis=1)
            self.areas[:, side] = nodal_integrals(dim - 1, points)[1].sum(axis=1)
        heights = np.sum(self.areas * (self.centres - domain.midpoints[:, None]), axis=2)
        self.areas *= np.sign(heights)[..., None]
        self.volumes: Floats = np.abs(heights).sum(axis=1) / dim

        topology.create_connectivity(dim, dim - 1)
        facets = topology.connectivity(dim, dim - 1).array[: count * len(sides)]
        # A facet has a slot for each of its two cells, which tell theirs by the normal.
        ahead = self.areas @ GENERIC_DIRECTION[:dim] > 0
        self._slots = 2 * facets.reshape(ahead.shape).astype(np.int64) + ahead
        self._vector = dolfinx.la.vector(topology.index_map(dim - 1), 2)
        self.outer: Mask = self.across(np.ones((count, 1))) == 0

    def across(self, values: Floats) -> Floats:
        """What the neighbour has at each face, or 0. This map is its own transpose. Collective."""
        vector = self._vector
        vector.array[:] = 0
        vector.array[self._slots] = values
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array[self._slots ^ 1]
