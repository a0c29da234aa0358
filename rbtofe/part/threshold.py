"""A part that is judged on the design's own cells or bars: those above a threshold. Collective."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from scipy.special import expit

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import total
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.nodes import Nodes
from rbtofe.geometry.pieces import faces_of, joined_to
from rbtofe.mechanics.elastic import Elastic
from rbtofe.mechanics.structure import State, volume
from rbtofe.optimization.model import Constraint, Model, Term
from rbtofe.optimization.void import Void, is_compliance_limited
from rbtofe.part.mending import Trial, mend
from rbtofe.verification.check import CHECK_RTOL

_CUTOFFS = (1e-2, 1e-3, 1e-4)
_GHOST = 1e-11  # of the largest area: what a cut bar keeps, so that a hinge can be solved for
# The volumes that are tried, over the design's. More need not help, as with stress at an edge.
_GROWTHS = (1.0, 1.005, 1.01, 1.02, 1.028, 1.05, 1.1, 1.2, 1.4, 2.0, 4.0, 1e9)
_SAVINGS = (0.99, 0.96, 0.9, 0.8, 0.6)
_THINNINGS = (0.997, 0.99, 0.98, 0.96, 0.9)  # where material can do harm
_HALVINGS = 4
_DEAR = 1.028
_SOFTEST = 2


@dataclass(frozen=True)
class Part:
    """What is left of a design.

    Attributes:
        threshold: The density below which cells went; for bars, a share of the largest area.
        solid: 1 on the owned cells that stay, and 0 on the others.
        density: Theirs.
        state: It, solved; None if it does not carry the loads.
        hinged: Whether it needs pieces that hang on by a corner or an edge alone.
        changed: The cells that were put back or taken out after the threshold.
    """

    threshold: float
    solid: Floats
    density: Floats
    state: State | None
    hinged: bool = False
    changed: int = 0


@dataclass(frozen=True)
class Judge:
    """Holds a part to the main constraint of every limit.

    Each probability has to be below its target by the factor exp(`caution`). A part that is
    much softer than the `design` has lost a member, even if a lower limit likes that.
    """

    comm: MPI.Intracomm
    constraints: Sequence[Constraint]
    caution: float = 0.0
    design: State | None = None

    def terms(self, part: Part) -> list[Term] | None:
        """Those of the constraints; None if the part does not carry the loads."""
        if part.state is None:
            return None
        try:  # under a random field, the part is solved only here
            if self.design is not None:
                own, before = (np.diag(each.flexibility) for each in (part.state, self.design))
                if self.comm.bcast(np.any(own > _SOFTEST * before)):
                    return None
            held = (each.function for each in self.constraints if each.limit)
            return [function.evaluate(part.state, False) for function in held]
        except SolverError:
            return None

    def excess(self, terms: Sequence[Term] | None) -> float:
        """The sum of what they miss by."""
        if terms is None:
            return np.inf
        gaps = (term.value + self.caution * term.steepness - term.tolerance for term in terms)
        return float(self.comm.bcast(sum(max(gap, 0) for gap in gaps)))

    def meets(self, part: Part) -> bool:
        """Whether it carries the loads and misses nothing."""
        return self.excess(self.terms(part)) == 0


def cut_cells(
    model: Model[Elastic],
    density: Floats,
    lightest: bool,
    judge: Judge,
    may_mend: bool,
    sturdy: bool = False,
) -> Part:
    """A part of 0 and 1 without loose pieces, which meets every target if any threshold does.

    If `lightest`, the threshold is the highest that does. Else, and where none does, it keeps the
    design's volume as far as the targets allow. Pieces that hang on by a corner or an edge alone
    count as loose, unless the part needs them. If `may_mend`, and a threshold alone is dear, single
    cells are changed. If `sturdy`, neither hinges nor changed cells are used only to save volume.
    """
    domain, filled = model.structure.domain, volume(model.structure, density)
    assert isinstance(domain, Domain)
    whole, loose = (_Cutter(model, density, links, judge) for links in (faces_of(domain), domain))

    def candidates() -> Iterator[tuple[Part, bool]]:
        yield whole.search(lightest)
        part, met = loose.search(lightest)
        yield replace(part, hinged=True), met
        if may_mend:
            part, met = loose.mend()
            yield replace(part, hinged=whole.drops(part)), met

    found = []
    for part, met in candidates():
        found.append((volume(model.structure, part.solid) if met else np.inf, part))
        if found[-1][0] <= _DEAR * filled or (met and sturdy):
            break
    return min(found, key=lambda each: each[0])[1]


class _Cutter:
    """Searches over the volume that a threshold leaves, which is smooth in a sharp design too."""

    def __init__(self, model: Model[Elastic], density: Floats, links: Nodes, judge: Judge) -> None:
        self._model, self._density, self._links, self._judge = model, density, links, judge
        body = model.structure.body
        self._held = body.supports.held[body.centres.nodes].any(axis=1)
        self._filled, self._excesses = volume(model.structure, density), dict[float, float]()
        # A hinge can leave a mechanism, which only a limit on the compliance is sure to notice.
        self._void = None if is_compliance_limited(model, at_mean=True) else Void(model)

    def _threshold(self, growth: float) -> float:
        """The highest that leaves `growth` times the design's volume, or else all there is."""
        wanted = growth * self._filled * (1 - 1e-12)

        def enough(logit: float) -> bool:
            return volume(self._model.structure, 1.0 * (self._density >= expit(logit))) >= wanted

        return float(expit(_bisect(enough, -27, 27, 24)))

    def _cut(self, threshold: float, final: bool = False, cells: Mask | None = None) -> Part:
        structure, state, above = self._model.structure, None, self._density >= threshold
        solid = joined_to(self._links, above if cells is None else cells, self._held)
        if structure.comm.allreduce(int(solid.sum())) and structure.carries(solid):
            with suppress(SolverError):
                solved = self._model.analyze(
                    1.0 * solid, CHECK_RTOL if final else None, exact=final
                )
                state = None if self._void and self._void.carries_load(solved) else solved
        changed = 0 if cells is None else structure.comm.allreduce(int(np.sum(cells != above)))
        return Part(threshold, 1.0 * solid, 1.0 * solid, state, changed=changed)

    def _excess(self, growth: float) -> float:
        threshold = self._threshold(growth)
        if threshold not in self._excesses:
            self._excesses[threshold] = self._judge.excess(self._judge.terms(self._cut(threshold)))
        return self._excesses[threshold]

    def _passes(self, growth: float) -> bool:
        return self._excess(growth) == 0

    def search(self, lightest: bool) -> tuple[Part, bool]:
        """The part, and whether it meets every target."""
        growth, failing = next(filter(self._passes, _GROWTHS), None), 1.0
        if growth is not None and growth > 1:
            failing = _GROWTHS[_GROWTHS.index(growth) - 1]
        elif growth is None and not all(limit.monotone for limit in self._model.limits):
            growth = next(filter(self._passes, _THINNINGS), None)
        elif growth is not None and lightest:
            failing = next((less for less in _SAVINGS if not self._passes(less)), 0.0)
            growth = min(each for each in (1, *_SAVINGS) if each > failing)
        if growth is None:
            chosen = next((each for each in _GROWTHS if self._excess(each) < np.inf), 1.0)
        else:
            chosen = _bisect(self._passes, growth, failing, _HALVINGS)
        return self._cut(self._threshold(chosen), final=True), growth is not None

    def drops(self, part: Part) -> bool:
        """Whether some cells of a part would count as loose."""
        solid = part.solid > 0
        loose = solid & ~joined_to(self._links, solid, self._held)
        return bool(self._links.comm.allreduce(int(loose.sum())))

    def mend(self) -> tuple[Part, bool]:
        """The searched part that is least over in volume and limits, changed cell by cell."""

        def cost(threshold: float) -> float:
            size = volume(self._model.structure, 1.0 * (self._density >= threshold))
            return size / self._filled + self._excesses[threshold]

        threshold = min(self._excesses, key=cost)

        def judged(cells: Mask) -> Trial:
            part = self._cut(threshold, cells=cells)
            terms = self._judge.terms(part)
            return Trial(part.solid > 0, terms, self._judge.excess(terms))

        cells = mend(self._model, self._density >= threshold, judged, _DEAR * self._filled)
        return self._cut(threshold, final=True, cells=cells), cells is not None


def _bisect(test: Callable[[float], bool], passing: float, failing: float, halvings: int) -> float:
    for _ in range(halvings):
        middle = (passing + failing) / 2
        passing, failing = (middle, failing) if test(middle) else (passing, middle)
    return passing


def cut_bars(truss: Elastic, density: Floats, cutoff: float | None, judge: Judge) -> Part:
    """The truss without its thin bars; by default as many go as leave every target met."""
    largest, parts = float(total(truss.comm, density.max(), MPI.MAX)), []
    for share in _CUTOFFS if cutoff is None else (cutoff,):
        kept = density >= share * largest
        left = np.where(kept, density, _GHOST * largest)
        parts.append(Part(share, kept.astype(float), kept * density, _carrying(truss, left, kept)))
        if judge.meets(parts[-1]):
            return parts[-1]
    return next((part for part in reversed(parts) if part.state is not None), parts[0])


def _carrying(truss: Elastic, density: Floats, kept: Mask) -> State | None:
    """The solved truss, unless some load pattern has to strain the bars that are gone."""
    try:
        state = truss.analyze(density, CHECK_RTOL, exact=True)
    except SolverError:
        return None
    shares = np.diag(1 / np.abs(np.diag(state.flexibility)))
    in_ghosts = -total(truss.comm, np.sum((density * state.design_gradient(shares))[~kept]))
    return state if in_ghosts < 0.01 else None
