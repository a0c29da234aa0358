"""From a design to what is built: its cells or bars above a threshold. All of it is collective."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import total
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.pieces import joined_to
from rbtofe.mechanics.elastic import Elastic
from rbtofe.mechanics.structure import State, volume
from rbtofe.optimization.model import Constraint, Model
from rbtofe.optimization.verification import CHECK_RTOL

_CUTOFFS = (1e-2, 1e-3, 1e-4)
_GHOST = 1e-11  # of the largest area: what a cut bar keeps, so that a hinge can be solved for
_HALVINGS = 9


@dataclass(frozen=True)
class Part:
    """What is left of a design.

    Attributes:
        threshold: The density below which cells went; for bars, a share of the largest area.
        solid: 1 on the owned cells that stay, and 0 on the others.
        density: Theirs.
        state: It, solved; None if it does not carry the loads.
    """

    threshold: float
    solid: Floats
    density: Floats
    state: State | None


def meeting(comm: MPI.Intracomm, constraints: Sequence[Constraint]) -> Callable[[Part], bool]:
    """The test of whether a part holds the main constraint of every limit."""

    def meets(part: Part) -> bool:
        if part.state is None:
            return False
        terms = (each.function.evaluate(part.state, False) for each in constraints if each.limit)
        return all(comm.bcast(term.value <= term.tolerance) for term in terms)

    return meets


def cut_cells(
    model: Model[Elastic], density: Floats, lightest: bool, meets: Callable[[Part], bool]
) -> Part:
    """A part of 0 and 1 without loose pieces, which meets every target if any threshold does.

    If `lightest`, the threshold is the highest that does. Else, and where none does, it keeps the
    design's volume as far as the targets allow.
    """
    structure, domain, body = model.structure, model.structure.domain, model.structure.body
    assert isinstance(domain, Domain)
    held = body.supports.fixed.any(axis=1)[body.centres.nodes].any(axis=1)
    verdicts: dict[int, bool] = {}

    def cut(threshold: float, rtol: float | None = None) -> Part:
        solid, state = joined_to(domain, density >= threshold, held), None
        if structure.comm.allreduce(int(solid.sum())) and structure.carries(solid):
            with suppress(SolverError):
                state = model.analyze(1.0 * solid, rtol)
        return Part(threshold, 1.0 * solid, 1.0 * solid, state)

    def passes(threshold: float) -> bool:
        count = structure.comm.allreduce(int(np.sum(density >= threshold)))
        if count not in verdicts:
            verdicts[count] = meets(cut(threshold))
        return verdicts[count]

    def highest(test: Callable[[float], bool], low: float, high: float, halvings: int) -> float:
        for _ in range(halvings):
            middle = (low + high) / 2
            low, high = (middle, high) if test(middle) else (low, middle)
        return low

    filled = volume(structure, density) * (1 - 1e-12)
    even = highest(lambda t: volume(structure, 1.0 * (density >= t)) >= filled, 1e-6, 1, 20)
    if passes(even):
        return cut(highest(passes, even, 1, _HALVINGS) if lightest else even, CHECK_RTOL)
    # More material need not help, as with a stress at a jagged edge, so all of the range is tried.
    tries = [
        *(even + (1 - even) * np.array([0.6, 0.3])),
        *(even * np.array([0.8, 0.6, 0.4, 0.2, 0.05, 0.002])),
    ]
    for above, threshold in zip([1, tries[0], even, *tries[2:]], tries, strict=False):
        if passes(threshold):
            return cut(highest(passes, threshold, above, _HALVINGS - 2), CHECK_RTOL)
    return cut(even, CHECK_RTOL)


def cut_bars(
    truss: Elastic, density: Floats, cutoff: float | None, meets: Callable[[Part], bool]
) -> Part:
    """The truss without its thin bars; by default as many go as leave every target met."""
    largest, parts = float(total(truss.comm, density.max(), MPI.MAX)), []
    for share in _CUTOFFS if cutoff is None else (cutoff,):
        kept = density >= share * largest
        left = np.where(kept, density, _GHOST * largest)
        parts.append(Part(share, kept.astype(float), kept * density, _carrying(truss, left, kept)))
        if meets(parts[-1]):
            return parts[-1]
    return next((part for part in reversed(parts) if part.state is not None), parts[0])


def _carrying(truss: Elastic, density: Floats, kept: np.ndarray) -> State | None:
    """The solved truss, unless some load pattern has to strain the bars that are gone."""
    try:
        state = truss.analyze(density, CHECK_RTOL)
    except SolverError:
        return None
    shares = np.diag(1 / np.abs(np.diag(state.flexibility)))
    in_ghosts = -total(truss.comm, np.sum((density * state.design_gradient(shares))[~kept]))
    return state if in_ghosts < 0.01 else None
