"""From a design to what is built: its cells or bars above a threshold. All of it is collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import total
from rbtofe.mechanics.elastic import Elastic
from rbtofe.mechanics.structure import State
from rbtofe.optimization.model import Constraint
from rbtofe.optimization.verification import CHECK_RTOL

_CUTOFFS = (1e-2, 1e-3, 1e-4)
_GHOST = 1e-11  # of the largest area: what a cut bar keeps, so that a hinge can be solved for
_ALLOWANCE = 0.01  # of a probability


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
        terms = (each.function.evaluate(part.state, True) for each in constraints if each.limit)
        return all(
            comm.bcast(term.value <= max(term.tolerance, _ALLOWANCE * term.steepness))
            for term in terms
        )

    return meets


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
