"""Where supports and loads act: on a mesh's nodes, or on a truss's. All of it is collective."""

from dataclasses import dataclass

import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.geometry.domain import Domain, Region
from rbtofe.geometry.ground import Ground
from rbtofe.geometry.nodes import Cells
from rbtofe.geometry.points import nearest_node
from rbtofe.geometry.regions import Selector, select_nodes
from rbtofe.mechanics.nodal_loads import nodal_measure


@dataclass(frozen=True)
class Places:
    """A domain, the truss in it if there is one, and its thickness if it is 2D."""

    domain: Domain
    ground: Ground | None
    depth: float

    @property
    def nodes(self) -> Cells:
        """Those that have unknowns."""
        return self.ground or self.domain

    def nearest(self, point: Floats) -> Mask:
        """The local node that stands for a point."""
        if self.ground is not None:
            return self.ground.nearest(point)
        return self.domain.mark(nearest_node(self.domain, point))

    def select(self, selector: Selector) -> Mask:
        """The local nodes in a region."""
        if self.ground is not None:
            return self.ground.select(selector)
        return select_nodes(self.domain, selector)

    def shares(self, points: Floats) -> Floats:
        """The owned nodes' shares of a unit force at each of some points."""
        if self.ground is None:
            return nodal_measure(self.domain, Region(0, np.empty(0, int), points))
        counts = np.sum([self.ground.nearest(point) for point in points], axis=0, dtype=float)
        return counts[: self.ground.node_map.size_local]

    def carry(self, values: Floats) -> Floats:
        """An array on the owned nodes, from one on the mesh's."""
        return values if self.ground is None else self.ground.carry(values)
