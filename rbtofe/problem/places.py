"""Where supports and loads act: on a mesh's or a truss's nodes, or on a true shape. Collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.errors import InputError
from rbtofe.common.parallel import total
from rbtofe.geometry.domain import Domain, Region
from rbtofe.geometry.ground import Ground
from rbtofe.geometry.nodes import Cells
from rbtofe.geometry.points import nearest_node
from rbtofe.geometry.regions import AXES, Selector, outer_facets, select_nodes, select_region
from rbtofe.geometry.selection import Selection, select
from rbtofe.mechanics.nodal_loads import nodal_measure, unit_pressure
from rbtofe.structures.quadrature import Discretization, Quadrature

type Profile = Mapping[str, Sequence[float]] | None
type Places = MeshPlaces | ShapePlaces


@dataclass(frozen=True)
class MeshPlaces:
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

    def kind(self, selector: Selector | None, boundary: bool = False) -> tuple[int, bool]:
        """A region's dimension, and whether it is made of outer faces."""
        domain, region = self.domain, self._region(selector, boundary)
        if region.dim != domain.dim - 1:
            return region.dim, False
        inner = np.setdiff1d(region.entities, outer_facets(domain))
        return region.dim, not domain.comm.allreduce(len(inner))

    def shares(self, points: Floats) -> Floats:
        """The owned nodes' shares of a unit force at each of some points."""
        if self.ground is None:
            return nodal_measure(self.domain, Region(0, np.empty(0, int), points))
        counts = np.sum([self.ground.nearest(point) for point in points], axis=0, dtype=float)
        return counts[: self.ground.node_map.size_local]

    def measure(
        self, selector: Selector | None, profile: Profile, boundary: bool = False
    ) -> Floats:
        """The owned nodes' parts of a region's length, area or volume, times a profile."""
        region = self._region(selector, boundary)
        if region.points is not None and not profile:
            return self.shares(region.points)
        return self._spread(nodal_measure(self.domain, region), profile)

    def pressure(self, selector: Selector | None, profile: Profile) -> Floats:
        """The forces on the owned nodes of a unit pressure on outer faces, times a profile."""
        return self._spread(unit_pressure(self.domain, self._region(selector, True)), profile)

    def _region(self, selector: Selector | None, boundary: bool) -> Region:
        if selector is None:
            return Region(self.domain.dim, np.arange(len(self.domain.volumes)))
        return select_region(self.domain, selector, boundary=boundary)

    def _spread(self, values: Floats, profile: Profile) -> Floats:
        points = self.domain.coordinates[: len(values)]
        acting = values.any(axis=tuple(range(1, values.ndim)))
        weighted = (values.T * _factors(self.domain, profile, points, points[acting])).T
        return weighted if self.ground is None else self.ground.carry(weighted)


@dataclass(frozen=True)
class ShapePlaces:
    """Elements whose loads come from the true shape. The calls are those of `MeshPlaces`."""

    elements: Discretization
    depth: float
    _regions: dict[str, Selection] = field(default_factory=dict)

    @property
    def nodes(self) -> Cells:
        """See `MeshPlaces`."""
        return self.elements.nodes

    def region(self, selector: Selector | None, boundary: bool = False) -> Selection:
        """It on the shape; replicated."""
        if (key := repr((selector, boundary))) not in self._regions:
            self._regions[key] = select(self.elements.shape, self.elements.size, selector, boundary)
        return self._regions[key]

    def points(self, points: Floats) -> Selection:
        """The region that some points are."""
        if points.shape[1] != self.nodes.dim:
            raise InputError(
                f"the point has {points.shape[1]} coordinates, but the domain is {self.nodes.dim}D."
            )
        return Selection(self.elements.shape, self.elements.size, 0, points=points)

    def kind(self, selector: Selector | None, boundary: bool = False) -> tuple[int, bool]:
        """See `MeshPlaces`."""
        region = self.region(selector, boundary)
        return region.dim, region.on_boundary

    def shares(self, points: Floats) -> Floats:
        """See `MeshPlaces`."""
        rule = self.elements.quadrature(self.points(points))
        return self._spread(rule, rule.weights, None)

    def measure(
        self, selector: Selector | None, profile: Profile, boundary: bool = False
    ) -> Floats:
        """See `MeshPlaces`."""
        rule = self.elements.quadrature(self.region(selector, boundary))
        return self._spread(rule, rule.weights, profile)

    def pressure(self, selector: Selector | None, profile: Profile) -> Floats:
        """See `MeshPlaces`."""
        if not (region := self.region(selector, True)).on_boundary:
            raise InputError("a pressure needs a region on the boundary, and this one lies inside.")
        rule = self.elements.quadrature(region)
        assert rule.areas is not None
        return self._spread(rule, -rule.areas, profile)

    def _spread(self, rule: Quadrature, amounts: Floats, profile: Profile) -> Floats:
        if not self.nodes.comm.allreduce(len(amounts)):
            raise InputError("no material lies there. Correct the coordinates.")
        values = rule.values * _factors(self.nodes, profile, rule.points, rule.span)[:, None]
        return self.nodes.add_up(rule.nodes, np.einsum("pn,p...->pn...", values, amounts))


def _factors(nodes: Cells, profile: Profile, points: Floats, span: Floats) -> Floats:
    """A profile's values at some points, where it stretches as far as all ranks' `span`."""
    weights = np.ones(len(points))
    for axis, factors in (profile or {}).items():
        if (index := AXES.index(axis)) >= nodes.dim:
            raise InputError("the domain is 2D, so a profile has no z.")
        ends = [np.max(sign * span[:, index], initial=-np.inf) for sign in (-1, 1)]
        low, high = total(nodes.comm, ends, MPI.MAX) * [-1, 1]
        if high - low <= nodes.tolerance:
            raise InputError(f"the region has no extent along {axis}, so no profile along it.")
        weights *= np.interp(points[:, index], np.linspace(low, high, len(factors)), factors)
    return weights
