"""A problem file on the part that is cut from its geometry. All of it is collective."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import naming
from rbtofe.common.messages import muted
from rbtofe.common.parallel import Comm, warn
from rbtofe.design.maps import Chain, Parametrization
from rbtofe.geometry.centres import Centres
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.mesh_shape import shape_of_mesh
from rbtofe.geometry.regions import AXES, Selector, is_named
from rbtofe.geometry.selecting import select
from rbtofe.geometry.selection import Selection
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.shape_sources import fill_geometry
from rbtofe.geometry.simplices import Simplices, area_vectors, unit
from rbtofe.model import Model
from rbtofe.part.fitted_part import FITTED_RTOL
from rbtofe.part.level_set import BLUR, BLUR_PER_RADIUS, STRESS_BLUR
from rbtofe.part.meshing import RegionLayout
from rbtofe.problem.builder import ModelBuilder
from rbtofe.problem.eigenproblems import build_payloads
from rbtofe.problem.loads import build_patterns
from rbtofe.problem.manufacturing import held_on_part
from rbtofe.problem.motions import build_motions
from rbtofe.problem.run_tables import SolverTable
from rbtofe.problem.schema import ProblemFile
from rbtofe.problem.structure_tables import LoadTable, SupportTable
from rbtofe.problem.supports import build_supports, held_region, holds_normal_alone
from rbtofe.problem.variables import Variables
from rbtofe.responses.table import Location
from rbtofe.solvers.forms import FormKernel
from rbtofe.structures.body import Body
from rbtofe.structures.elastic import ElasticStructure
from rbtofe.structures.elasticity import SimpInterpolation, elasticity_form, lame_constants
from rbtofe.structures.fitted import FittedMesh, gauss_rule
from rbtofe.structures.node_offset import NodeOffset
from rbtofe.structures.places import ShapePlaces
from rbtofe.structures.recovery import NodalStressRecovery
from rbtofe.structures.singularities import find_singularities
from rbtofe.structures.straight_elements import straight_elements
from rbtofe.structures.surface_stress import SurfaceStressRecovery
from rbtofe.uncertainty.random_field import RandomField

# Anchors are points that mark where the part has to stay. More of them find a smaller remnant of a
# region, and take longer to look up.
_VOLUME_ANCHORS_LOG2 = 10  # of the points that are tried in a volume
_MOST_FACE_ANCHORS = 200


@dataclass(frozen=True)
class PartGeometry:
    """The `Geometry` of a problem file.

    Attributes:
        spec: The problem.
        folder: The folder that relative paths start from.
        domain: The optimizer's elements, which are the geometry if there is no other.
        size: See `Geometry`.
        random_field: That of the modulus or the error on the optimizer's cells, if there is one.
        immersed: The shape that those cells are laid over, if they are bricks.
        given: Whether the user gives the part, which then need not have all of a loaded region.
    """

    spec: ProblemFile
    folder: Path
    domain: Domain
    size: float
    random_field: RandomField | None
    immersed: Shape | None
    given: bool
    _regions: dict[int, dict[str, Selection]] = field(default_factory=dict)

    @property
    def comm(self) -> Comm:
        """See `Geometry`."""
        return self.domain.comm

    @property
    def blur(self) -> float:
        """See `Geometry`."""
        design = self.spec.design
        radius = (design.filter_radius or 0) * design.resolution / self.domain.cell_size
        return max(STRESS_BLUR if self.spec.limits_stress else BLUR, BLUR_PER_RADIUS * radius)

    def fill(self, size: float, timeout: float) -> tuple[Shape, Simplices]:
        """See `Geometry`."""
        table = self.spec.domain
        filled = None
        # Refining leaves new nodes on the straight edges, and the file has the curved ones.
        if table.is_drawn or (table.refine and self.domain.curved_edges is not None):
            with muted():
                path = self.folder / str(table.geometry)
                filled = fill_geometry(self.comm, path, table.parameters, size, timeout)
        return filled or shape_of_mesh(self.domain)

    def _select(self, shape: Shape, selector: Selector | None, boundary: bool = False) -> Selection:
        known = self._regions.setdefault(id(shape), {})
        key = repr((selector, boundary))
        if key not in known:
            known[key] = select(shape, self.size, selector, boundary)
        return known[key]

    def _region(self, shape: Shape, table: SupportTable | LoadTable | Location) -> Selection:
        if table.at is not None:
            return Selection(shape, self.size, 0, points=np.array([table.at]))
        boundary = isinstance(table, SupportTable) and table.kind != "clamp"
        boundary |= isinstance(table, LoadTable) and table.acts_on_faces
        return self._select(shape, table.on, boundary)

    def layout(self, shape: Shape) -> RegionLayout:
        """See `Geometry`."""
        spec = self.spec
        locations = [location for limit in spec.limit.values() for location in limit.locations]
        supports, loads, probes = (
            [self._region(shape, table) for table in tables if table.on or table.at]
            for tables in (spec.support, spec.acting.values(), locations)
        )
        followed = [region for region in (*supports, *loads) if region.dim == shape.dim]
        followed += [region for region in (*supports, *loads, *probes) if region.on_boundary]
        # A stress often peaks on the border of its region, which therefore needs nodes.
        stressed = [
            self._region(shape, location) for location in locations if location.reads_stress
        ]
        followed += [region for region in stressed if region.borders and region.dim == shape.dim]
        anchored = loads + [region for region in probes if region.dim < shape.dim]
        return RegionLayout(
            followed, np.concatenate([*_anchors(anchored if loads else anchored + supports)])
        )

    def voids(self, shape: Shape) -> list[Selection]:
        """See `Geometry`. Named void regions are left to the cells."""
        regions = [
            self._select(shape, void) for void in self.spec.design.void if not is_named(void)
        ]
        return [region for region in regions if region.dim == shape.dim]

    def _places(self, mesh: FittedMesh) -> ShapePlaces:
        thickness = self.spec.domain.thickness if mesh.dim == 2 else 1.0
        return ShapePlaces(
            mesh, thickness, self._regions.setdefault(id(mesh.shape), {}), self.given
        )

    def require_found(self, mesh: FittedMesh) -> None:
        """Refuse a given part that its supports do not hold, or that lacks a load or a probe."""
        places = self._places(mesh)
        variables = Variables(self.spec, self.random_field)
        for index, support in enumerate(self.spec.support):
            if not len(mesh.members(held_region(places, key := f"support[{index}]", support))):
                warn(
                    self.comm,
                    f"{key}: the part has no face or material there, so it holds nothing.",
                )
        for index, load in enumerate(self.spec.load):
            build_patterns(places, f"load[{index}]", load, variables)
        build_payloads(places, self.spec, variables)
        for name, limit in self.spec.limit.items():
            limit.probes(places, f"limit.{name}")
        supports = build_supports(places, self.spec.support)
        build_motions(places, self.spec.support, supports, variables)

    def model(self, mesh: FittedMesh) -> tuple[Model[ElasticStructure], NodalStressRecovery]:
        """See `Geometry`."""
        spec = self.spec
        poisson = spec.material.poisson
        places = self._places(mesh)
        thickness = places.thickness
        variables = Variables(spec, self.random_field)
        recovery = NodalStressRecovery(mesh, poisson, spec.contraction)
        lame = lame_constants(poisson, mesh.dim, spec.domain.plane)

        @cache
        def kernel() -> FormKernel:
            return FormKernel(elasticity_form(mesh.mesh, poisson, spec.domain.plane, thickness))

        # A cell's weight goes to its nodes by the means of the quadratic shape functions.
        weights, values, _ = gauss_rule(mesh.dim, 2)
        centres = Centres.uncut(mesh.coordinates, mesh.cell_nodes)
        centres = replace(centres, shares=(weights @ values)[None, None])
        supports = build_supports(places, spec.support)
        body = Body(
            mesh,
            mesh,
            centres,
            kernel().elements() if mesh.curved else straight_elements(mesh, lame, thickness),
            supports,
            SimpInterpolation(penalty=1, floor=0),
            thickness,
            quadratic=True,
            lame=lame,
        )
        patterns = [
            pattern
            for index, table in enumerate(spec.load)
            for pattern in build_patterns(places, f"load[{index}]", table, variables)
        ]
        probes = {name: table.probes(places, f"limit.{name}") for name, table in spec.limit.items()}
        payloads = build_payloads(places, spec, variables)
        motions = build_motions(places, spec.support, supports, variables)
        builder = ModelBuilder(body, variables, patterns, probes, payloads, motions)
        no_passive = np.zeros(len(mesh.volumes), bool)
        model = builder.model(
            spec.model_copy(update={"solver": SolverTable(rtol=FITTED_RTOL)}),
            Parametrization(Chain(), no_passive, no_passive),
            partial(self._recover_stress, places, recovery, builder),
            lambda structure: NodeOffset(structure, mesh, kernel(), held_on_part(places, spec)),
        )
        return model, recovery

    def _recover_stress(
        self,
        places: ShapePlaces,
        recovery: NodalStressRecovery,
        builder: ModelBuilder,
        key: str,
        stressed: Selector | None,
        averaging: float | None,
    ) -> SurfaceStressRecovery:
        """A `RecoverStress` on the part, which averages at inner corners and supports' borders."""
        gathered = recovery.mesh.gathered
        held = []
        normals = unit(area_vectors(gathered.points, gathered.facets))
        for table in self.spec.support:
            region = held_region(places, "support", table)
            if region.dim == gathered.dim:
                nodes = recovery.mesh.members(region)
                facets = np.isin(gathered.facets, nodes).all(axis=1)
                held.append((facets, np.zeros(len(normals), bool)))
            elif region.on_boundary:
                facets = region.facets(gathered)
                held.append((facets, facets & holds_normal_alone(table, normals)))
        roofs = None
        if (rule := self.spec.design.overhang) and AXES.index(rule.axis) < gathered.dim:
            upwards = normals[:, AXES.index(rule.axis)] * (1 if rule.side == "+" else -1)
            roofs = (gathered.faces == 0) & (upwards < 0)
        with naming(f"{key}.on"):
            return SurfaceStressRecovery(
                recovery,
                places.region(stressed),
                find_singularities(gathered, held, roofs=roofs),
                averaging or float(f"{self.size:.2g}"),
                builder.typical_loads(),
            )


def _anchors(regions: list[Selection]) -> Iterator[Floats]:
    """Some points of each region, of shape (points, dim)."""
    for region in regions:
        if region.points is not None:
            yield region.points
        elif region.dim == region.shape.dim:
            yield region.samples(_VOLUME_ANCHORS_LOG2)[0]
        else:
            corners = region.corners()
            yield corners.mean(axis=1)[:: 1 + len(corners) // _MOST_FACE_ANCHORS]
