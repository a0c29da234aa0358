"""Mesh a part, solve it with quadratic elements, and refine it. All of it is collective."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import InputError, SolverError
from rbtofe.common.messages import muted
from rbtofe.common.parallel import Comm, from_root, inform, memory
from rbtofe.design.lattice import lattice_spacing
from rbtofe.design.rules import Rules
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.selection import Selection
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import Simplices, edges_of, measures
from rbtofe.model import Model
from rbtofe.part.contour import Contour
from rbtofe.part.fitted_part import FITTED_RTOL, FittedPart
from rbtofe.part.level_set import LevelSet
from rbtofe.part.meshing import SIZES, RegionLayout, cut_part
from rbtofe.part.placement import faces_under, placed_on
from rbtofe.responses.response import SolvedPart
from rbtofe.structures.elastic import ElasticStructure
from rbtofe.structures.fitted import FittedMesh, curved_points
from rbtofe.structures.recovery import NodalStressRecovery
from rbtofe.verification.mesh_error import estimate_errors
from rbtofe.verification.utilization import DesignCriteria

_SIMPLICES_PER_CUBE = {2: 2.3, 3: 5}  # about so many of Gmsh's fill a square or cube of their size


@dataclass(frozen=True)
class RefinementSettings:
    """How far a part's mesh is refined, and what it may cost.

    Attributes:
        max_refinements: The cap on refinements, after which the smallest cells are 256 times finer.
        rough_error: The mesh error that is small enough for a part that only steers the optimizer.
        diverging_error: An error that stays above this under refinement is at a crack or a neck.
        progress: The factor by which a refinement has to lower such an error.
        max_stalls: The refinements in a row that may fail to, since one may only move the peak.
        max_growth: By dimension, the factor by which the cells may multiply. 3D solves cost more.
        cheap_cells: A mesh may always grow to this many cells, whatever it began with.
        max_background_cells: The most cells that one process is asked to cut a part from.
        bytes_per_cell: The memory to allow for a quadratic cell and its part of the solver.
        timeout: The seconds that Gmsh or Mmg get for a small design, since either can hang.
        timeout_cells: The design cells for which they get as many seconds again.
    """

    max_refinements: int = 8
    rough_error: float = 0.1
    diverging_error: float = 0.1
    progress: float = 0.9
    max_stalls: int = 2
    max_growth: Mapping[int, int] = field(default_factory=lambda: {2: 30, 3: 3})
    cheap_cells: int = 100_000
    max_background_cells: int = 10_000_000
    bytes_per_cell: int = 25_000
    timeout: float = 120
    timeout_cells: int = 50_000


SETTINGS = RefinementSettings()


class Geometry(Protocol):
    """What a problem knows of the part that is to be cut. Calls are collective."""

    @property
    def comm(self) -> Comm:
        """The communicator of the problem."""

    @property
    def size(self) -> float:
        """The length that the design's features and the part's mesh are scaled by."""

    @property
    def blur(self) -> float:
        """The smoothing of the level set; see `LevelSet`."""

    @property
    def immersed(self) -> Shape | None:
        """The true shape, if the optimizer's cells are bricks that were laid over it."""

    def fill(self, size: float, timeout: float) -> tuple[Shape, Simplices]:
        """The true shape, and cells of about that size in it; replicated."""

    def layout(self, shape: Shape) -> RegionLayout:
        """The regions of that shape that are acted on."""

    def voids(self, shape: Shape) -> list[Selection]:
        """The regions of that shape that stay empty."""

    def model(self, mesh: FittedMesh) -> tuple[Model[ElasticStructure], NodalStressRecovery]:
        """The problem on a mesh of the part."""


class PartAnalyzer:
    """Meshes and solves parts, and keeps the solver of the last one.

    Meshes of `Simplices` are replicated. Whatever goes wrong is raised as a `SolverError`.

    Args:
        geometry: The problem's geometry.
        cells: The cells that the design lives on.
        criteria: Where the limits have to hold.
        tolerance: The relative mesh error to aim for.
    """

    def __init__(
        self, geometry: Geometry, cells: Domain, criteria: DesignCriteria, tolerance: float
    ) -> None:
        self._geometry, self._cells = geometry, cells
        self.comm = geometry.comm
        self._criteria, self._tolerance = criteria, tolerance
        self.timeout = SETTINGS.timeout * (1 + cells.cell_count / SETTINGS.timeout_cells)
        self._filled: dict[float, tuple[Shape, Simplices, RegionLayout]] = {}
        self._last: FittedPart | None = None

    @property
    def uncut_size(self) -> float:
        """The size of the cells of a part that fills its geometry."""
        rule = SIZES[self._cells.dim]
        diagonal = np.linalg.norm(self._cells.upper - self._cells.lower)
        return min(self._geometry.size * rule.uncut, float(diagonal) / rule.along_diagonal)

    @property
    def shape(self) -> Shape:
        """The shape that parts are cut from."""
        return self._fill(cut=True)[0]

    def _fill(self, cut: bool) -> tuple[Shape, Simplices, RegionLayout]:
        """The geometry, its mesh for a part that is `cut` or is not, and its regions."""
        size = self._geometry.size * SIZES[self._cells.dim].background if cut else self.uncut_size
        if size not in self._filled:
            count = (
                self._cells.volume / size**self._cells.dim * _SIMPLICES_PER_CUBE[self._cells.dim]
            )
            if count > SETTINGS.max_background_cells:
                raise SolverError(
                    f"one process would have to cut it from {count:.2g} cells. Raise "
                    "design.min_size, or set verify.fitted = false"
                )
            inform(self.comm, "part: filling the geometry with cells")
            with _as_failure():
                shape, background = self._geometry.fill(size, self.timeout)
                self._filled[size] = shape, background, self._geometry.layout(shape)
        return self._filled[size]

    def _unfilled(self) -> tuple[Shape, RegionLayout]:
        """The geometry and its regions, for a part that brings its own mesh."""
        if (shape := self._geometry.immersed) is None:
            return self._fill(cut=False)[::2]
        with _as_failure():
            return shape, self._geometry.layout(shape)

    def uncut(self) -> tuple[Contour, Simplices]:
        """The surface and the mesh of the part that fills its geometry."""
        contour = Contour(self._fill(cut=False)[0])
        return contour, self._mesh(contour, cut=False)

    def contour(self, values: Floats, level: float, rules: Rules | None = None) -> Contour:
        """The surface on which some values on the design's owned cells pass a level.

        If the values obey some `rules`, so does the surface.
        """
        shape = self.shape
        voids = [void.beyond for void in self._geometry.voids(shape)]
        if (design := self._gathered(values, rules)) is None:
            return Contour(shape, None, level)
        return Contour(shape, LevelSet(*design, self._geometry.blur, voids, rules), level)

    def drafted(self, values: Floats, rules: Rules | None) -> Floats:
        """Some values on the design's owned cells, with what a `contour` adds to suit any dies."""
        if rules is None or not rules.dies:
            return values
        design = self._gathered(values, rules)

        def find() -> Floats:
            assert design is not None
            return LevelSet(*design, self._geometry.blur).draft_at(design[0], rules)

        return values + from_root(self.comm, find)[self._cells.cell_numbers]

    def _gathered(
        self, values: Floats, rules: Rules | None
    ) -> tuple[Floats, Floats, float, Floats | None] | None:
        """On rank 0, the first arguments of a `LevelSet`, in the order of the cells' numbers."""
        cells = self._cells
        centres, spacing = cells.midpoints, lattice_spacing(cells)
        if rules is not None:  # the simplices of a brick then share their value
            spacing = rules.spacing
            centres = cells.lower + ((centres - cells.lower) // spacing + 0.5) * spacing
        if (parts := self.comm.gather((cells.cell_numbers, centres, values))) is None:
            return None
        numbers, centres, all_values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(numbers)
        return centres[order], all_values[order], cells.cell_size, spacing

    def cut(self, contour: Contour) -> Simplices:
        """The mesh of the part within a contour; replicated."""
        inform(self.comm, "part: cutting and meshing it")
        return self._mesh(contour, cut=True)

    def _mesh(self, contour: Contour, cut: bool) -> Simplices:
        (_, background, layout) = self._fill(cut)
        size = self._geometry.size
        return self._on_root(lambda: cut_part(contour, background, layout, size, self.timeout))

    def _on_root(self, meshing: Callable[[], Simplices]) -> Simplices:
        """Mesh on rank 0, so that no accident of a part's geometry loses the run that found it."""
        try:
            return from_root(self.comm, meshing)
        except (ArithmeticError, LookupError, MemoryError, ValueError) as error:
            raise SolverError(f"meshing it failed: {error!r}") from None

    def stored(self, points: Floats, cells: Indices) -> tuple[Contour, Simplices]:
        """A part that was meshed before, on this problem's faces and regions."""
        shape, layout = self._unfilled()
        size = self._geometry.size
        blank = Simplices(points, cells, np.zeros(len(cells), int), cells[:0, 1:], cells[:0, 0])
        mesh = blank.upright().keeping(np.ones(len(cells), bool))
        return Contour(shape), self._on_root(lambda: placed_on(shape, mesh, layout.regions, size))

    def given(self, part_shape: Shape, mesh: Simplices) -> tuple[Contour, Simplices]:
        """A part with a shape of its own, whose mesh then follows this problem's regions."""
        shape, layout = self._unfilled()
        size = self._geometry.size

        def place() -> Simplices:
            placed = placed_on(shape, mesh, layout.regions, size)
            centres = placed.points[placed.facets].mean(axis=1)
            return Contour(part_shape).settled(replace(placed, faces=part_shape.faces_at(centres)))

        return Contour(part_shape, domain=shape), self._on_root(place)

    def elements(self, contour: Contour, mesh: Simplices) -> FittedMesh:
        """Quadratic elements on a mesh, whose facets get the faces of the problem's geometry."""
        part_shape = contour.shape
        shape = contour.domain or contour.shape
        size = self._geometry.size
        # A cut part is built from its STL file, whose facets are flat.
        points = (
            from_root(self.comm, lambda: curved_points(part_shape, mesh))
            if mesh.faces.all()
            else None
        )
        if contour.domain is not None:
            under = from_root(self.comm, lambda: faces_under(shape, mesh, size))
            mesh = replace(mesh, faces=np.where(under > 0, under, len(shape.sides) + mesh.faces))
        return FittedMesh(self.comm, shape, size, mesh, points)

    def moved(self, contour: Contour, mesh: Simplices, level: float) -> tuple[Contour, Simplices]:
        """The same mesh with its cut surface at a nearby level."""
        contour = replace(contour, level=level)
        return contour, self._on_root(lambda: contour.settled(mesh))

    def solve(self, contour: Contour, mesh: Simplices, rough: bool = False) -> FittedPart:
        """The part solved on that mesh, and then refined by `converged`."""
        return self.converged(self._solve(contour, mesh), rough)

    def converged(self, part: FittedPart, rough: bool = False) -> FittedPart:
        """The part, refined until each error is within the tolerance or the mesh is too large.

        Each round halves the cells that the limits' error estimates mark. A `rough` part has only
        to steer the optimizer, and so stops at a larger error.
        """
        stalls = 0
        affordable = max(
            SETTINGS.max_growth[part.mesh.dim] * part.mesh.cell_count, SETTINGS.cheap_cells
        )
        most = min(affordable, memory(self.comm) / SETTINGS.bytes_per_cell)
        for _ in range(SETTINGS.max_refinements):
            coarse = np.concatenate([np.empty(0, int), *(e.coarse for e in part.errors.values())])
            if not len(coarse) or (rough and part.error < SETTINGS.rough_error):
                break
            mesh = self.refined(part, coarse)
            if len(mesh.cells) > most:
                break
            before = part.error
            part = self._solve(part.contour, mesh)
            stalled = part.error > max(SETTINGS.progress * before, SETTINGS.diverging_error)
            stalls = stalls + 1 if stalled else 0
            if stalls == SETTINGS.max_stalls:
                break
        return part

    def refined(self, part: FittedPart, cells: Indices) -> Simplices:
        """The part's mesh with every edge of some cells halved."""
        mesh = part.mesh.gathered
        if part.contour.domain is not None:
            centres = mesh.points[mesh.facets].mean(axis=1)
            mesh = replace(mesh, faces=part.contour.shape.faces_at(centres))
        return self._on_root(lambda: part.contour.refined(mesh, edges_of(mesh.cells[cells])))

    def _solve(self, contour: Contour, mesh: Simplices) -> FittedPart:
        comm = self.comm
        count = len(mesh.cells)
        if count * SETTINGS.bytes_per_cell > memory(comm):
            raise SolverError(f"its {count:,} quadratic cells would not fit in memory")
        if count < comm.size or measures(mesh.points, mesh.cells).min() <= 0:
            raise SolverError("its mesh has flat cells, or fewer than there are ranks")
        self.destroy()
        with _as_failure(), muted():
            fitted = self.elements(contour, mesh)
            model, recovery = self._geometry.model(fitted)
            analysis = model.structure.analyze(
                np.ones(len(fitted.volumes)), FITTED_RTOL, exact=True
            )
            utilizations = self._criteria.utilizations(model, analysis)
        errors = estimate_errors(
            model, SolvedPart(analysis, recovery, self._tolerance), utilizations
        )
        self._last = part = FittedPart(
            contour, fitted, model, recovery, analysis, utilizations, errors
        )
        inform(comm, _describe(part))
        return part

    def is_current(self, part: FittedPart) -> bool:
        """Whether a part is the last one solved, whose solver still exists. Not collective."""
        return part is self._last

    def destroy(self) -> None:
        """Free the solver of the last part."""
        if self._last is not None:
            self._last.model.destroy()
            self._last = None


def _describe(part: FittedPart) -> str:
    """The line that the terminal shows for a solved part."""
    line = f"part: {part.model.structure.unknowns:,} unknowns  volume {part.volume:.6g}"
    if part.utilizations:
        line += "  utilization ± mesh error:"
    for name, utilization in part.utilizations.items():
        line += f"  {name} {utilization.ratio:.3f}"
        if name in part.errors:
            line += f" ± {part.errors[name].relative:.3f}"
    return line


@contextmanager
def _as_failure() -> Iterator[None]:
    """The problem was sound on the optimizer's cells, so a refusal here is the part's fault."""
    try:
        yield
    except InputError as error:
        raise SolverError(str(error).rstrip(".")) from None
