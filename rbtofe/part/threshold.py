"""A part that consists of the design's cells above a threshold. All of it is collective.

The search runs over the growth: the part's volume over the design's. It steps through a list of
growths until it has one that meets the limits beside one that does not, and then bisects. Each
growth that gives a new threshold costs a set of solves.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.errors import SolverError
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.nodes import Nodes
from rbtofe.geometry.pieces import faces_of, joined_to
from rbtofe.model import Model
from rbtofe.part.bisection import bisect
from rbtofe.part.feasibility import FeasibilityCheck, Part
from rbtofe.part.mending import Candidate, mend
from rbtofe.structures.elastic import ElasticStructure
from rbtofe.structures.structure import volume
from rbtofe.verification.check import CHECK_RTOL


@dataclass(frozen=True)
class ThresholdSettings:
    """The search. Its steps widen with the distance from 1, where most answers lie.

    Attributes:
        growths: Those that are tried first. More need not help, as with stress at an edge.
        savings: The growths that are tried for the lightest part, if the design's volume will do.
        thinnings: The growths that are tried if none above 1 will do, and material can do harm.
        halvings: Of the last bracket of growths. Each costs solves, and saves half as much.
        max_logit: A threshold is sought in ln(t / (1 − t)) up to this size, since a sharp design's
            densities crowd at 0 and 1. It comes within 2e-12 of both.
        logit_halvings: Of that range. They cost no solve, and leave 3e-6 of a logit.
    """

    growths: tuple[float, ...] = (1.0, 1.005, 1.01, 1.02, 1.05, 1.1, 1.2, 1.4, 2.0, 4.0, 1e9)
    savings: tuple[float, ...] = (0.99, 0.96, 0.9, 0.8, 0.6)
    thinnings: tuple[float, ...] = (0.997, 0.99, 0.98, 0.96, 0.9)
    halvings: int = 4
    max_logit: float = 27
    logit_halvings: int = 24


SETTINGS = ThresholdSettings()


@dataclass(frozen=True)
class CellThreshold:
    """The `Cut` of a continuum, which leaves no loose pieces.

    For the lightest design, the threshold is the highest that meets every target. Else, and where
    none does, it keeps the design's volume as far as the targets allow. Pieces that hang on by a
    corner or an edge alone count as loose, unless the part needs them.

    The first part is taken that meets the targets within the volume of the design rounded up, in
    which every cell that is not void is solid. If a threshold alone needs more, single cells are
    changed. Hinges are tried only if the part still needs more than one further layer of cells all
    round, since the cells cannot resolve a smaller saving.

    Attributes:
        may_mend: Whether single cells may be changed at all.
        slack: The factor on the solver's residual for the parts that are tried. The chosen one is
            solved in full.
    """

    may_mend: bool
    slack: float = 1.0

    def apply(
        self,
        model: Model[ElasticStructure],
        density: Floats,
        check: FeasibilityCheck,
        lightest: bool,
        prefer_joints: bool,
    ) -> Part:
        """See `Cut`."""
        structure, domain = model.structure, model.structure.domain
        assert isinstance(domain, Domain)
        material = ~model.void_energy().cells(density)
        rounded_up = volume(structure, np.where(material, 1, density))
        with_layer = volume(structure, 1.0 * _with_neighbours(domain, material))
        by_faces, by_nodes = (
            _ThresholdSearch(model, density, links, check) for links in (faces_of(domain), domain)
        )
        may_mend = self.may_mend and model.design.rules is None  # a single cell could break a rule
        found: list[tuple[float, Part]] = []  # the volume is infinite if a target is missed

        def candidates() -> Iterator[tuple[Part, bool]]:
            yield by_faces.search(lightest)
            if may_mend:
                yield by_faces.mend(rounded_up, lightest)
            if min(size for size, _ in found) <= with_layer:
                return
            part, met = by_nodes.search(lightest)
            yield replace(part, hinged=True), met
            if may_mend:
                part, met = by_nodes.mend(rounded_up, lightest)
                yield replace(part, hinged=by_faces.drops(part)), met

        with structure.solver.loosened(self.slack):
            for part, met in candidates():
                found.append((volume(structure, part.solid) if met else np.inf, part))
                if found[-1][0] <= rounded_up or (met and prefer_joints):
                    break
        return min(found, key=lambda each: each[0])[1]


def _with_neighbours(domain: Domain, cells: Mask) -> Mask:
    """The owned cells that share a node with any of `cells`, on any rank."""
    return domain.mark(domain.cell_nodes[cells].ravel())[domain.cell_nodes].any(axis=1)


class _ThresholdSearch:
    """Searches over the volume that a threshold leaves, which is smooth in a sharp design too.

    A cell counts as joined to a support through the `links` that it has in common with others:
    their faces, or their nodes.
    """

    def __init__(
        self, model: Model[ElasticStructure], density: Floats, links: Nodes, check: FeasibilityCheck
    ) -> None:
        self._model, self._density, self._links, self._check = model, density, links, check
        body = model.structure.body
        self._held = body.supports.held[body.centres.nodes].any(axis=1)
        self._filled = volume(model.structure, density)
        self._excesses: dict[float, float] = {}  # of each threshold that was solved
        # A hinge can leave a mechanism, which only a limit on the compliance is sure to notice.
        self._void = None if model.is_compliance_limited(at_mean=True) else model.void_energy()

    def _threshold(self, growth: float) -> float:
        """The highest threshold that leaves `growth` times the design's volume, or the lowest."""
        wanted = growth * self._filled * (1 - 1e-12)

        def enough(logit: float) -> bool:
            return volume(self._model.structure, 1.0 * (self._density >= expit(logit))) >= wanted

        most = SETTINGS.max_logit
        return float(expit(bisect(enough, -most, most, SETTINGS.logit_halvings)))

    def _cut(self, threshold: float, final: bool = False, cells: Mask | None = None) -> Part:
        """The part above a threshold, or of the given cells; solved accurately if `final`."""
        structure = self._model.structure
        above = self._density >= threshold
        analysis = None
        solid = joined_to(self._links, above if cells is None else cells, self._held)
        if structure.comm.allreduce(int(solid.sum())) and structure.carries(solid):
            with suppress(SolverError):
                solved = self._model.analyze(
                    1.0 * solid, CHECK_RTOL if final else None, exact=final
                )
                analysis = None if self._void and self._void.carries_load(solved) else solved
        changed = 0 if cells is None else structure.comm.allreduce(int(np.sum(cells != above)))
        return Part(threshold, 1.0 * solid, 1.0 * solid, analysis, changed=changed)

    def _excess(self, growth: float) -> float:
        threshold = self._threshold(growth)
        if threshold not in self._excesses:
            constraints = self._check.evaluate(self._cut(threshold))
            self._excesses[threshold] = self._check.excess(constraints)
        return self._excesses[threshold]

    def _passes(self, growth: float) -> bool:
        return self._excess(growth) == 0

    def search(self, lightest: bool) -> tuple[Part, bool]:
        """The part, and whether it meets every target."""
        growth = next(filter(self._passes, SETTINGS.growths), None)
        failing = 1.0
        if growth is not None and growth > 1:
            failing = SETTINGS.growths[SETTINGS.growths.index(growth) - 1]
        elif growth is None and not all(limit.monotone for limit in self._model.limits):
            growth = next(filter(self._passes, SETTINGS.thinnings), None)
        elif growth is not None and lightest:
            failing = next((less for less in SETTINGS.savings if not self._passes(less)), 0.0)
            growth = min(each for each in (1, *SETTINGS.savings) if each > failing)
        if growth is None:
            chosen = next((each for each in SETTINGS.growths if self._excess(each) < np.inf), 1.0)
        else:
            chosen = bisect(self._passes, growth, failing, SETTINGS.halvings)
        return self._cut(self._threshold(chosen), final=True), growth is not None

    def drops(self, part: Part) -> bool:
        """Whether some cells of a part would count as loose."""
        solid = part.solid > 0
        loose = solid & ~joined_to(self._links, solid, self._held)
        return bool(self._links.comm.allreduce(int(loose.sum())))

    def mend(self, allowed: float, lightest: bool) -> tuple[Part, bool]:
        """The searched part that is least over in volume and limits, changed cell by cell.

        For the `lightest` part, idle cells are taken out until its volume is down to `allowed`.
        """

        def cost(threshold: float) -> float:
            size = volume(self._model.structure, 1.0 * (self._density >= threshold))
            return size / self._filled + self._excesses[threshold]

        threshold = min(self._excesses, key=cost)

        def evaluate(cells: Mask) -> Candidate:
            part = self._cut(threshold, cells=cells)
            constraints = self._check.evaluate(part)
            return Candidate(part.solid > 0, constraints, self._check.excess(constraints))

        cells = mend(self._model, self._density >= threshold, evaluate, allowed, shed=lightest)
        return self._cut(threshold, final=True, cells=cells), cells is not None
