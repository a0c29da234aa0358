"""Measure how much of a design's strain energy lies in void.

Void keeps a little stiffness, so that every design can be solved. A load that rests on void then
gives finite responses, which may satisfy a limit although no part could carry that load.
"""

from mpi4py import MPI

import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.parallel import total
from rbtofe.mechanics.limits import Limit
from rbtofe.mechanics.loads import Loading
from rbtofe.mechanics.measures import Compliance
from rbtofe.mechanics.responses import LinearResponse
from rbtofe.mechanics.structure import State
from rbtofe.optimization.model import Model

# A load that rests on void puts nearly all of its strain energy there, and a sound design
# under one percent, so the line between them is drawn in the middle.
MOST_VOID_ENERGY = 0.5
# Of the solid's modulus. At the usual penalty of 3 this is a density of 0.1, which is the lowest
# level at which the surface of a part is cut.
_VOID_MODULUS = 1e-3
_VOID_AREA = 1e-4  # of a truss's largest area: thinner bars are left out of every extracted truss
_SAMPLES = 256  # of the variables, which give mean squares to about 10%


def typical_points(model: Model) -> Floats:
    """A fixed sample of the random variables, as rows. Not collective."""
    variables = model.variables
    if not len(variables):
        return variables.mean[None]
    u = np.random.default_rng(0).standard_normal((_SAMPLES, len(variables)))
    return variables.to_physical(u)


def load_moments(model: Model) -> list[Floats]:
    """E[b bᵀ] for the load b of each case, in which loads of zero mean count. Not collective."""
    x = typical_points(model)
    loads = (case.loading.value(x) for case in model.compliances)
    return [each.T @ each / len(x) for each in loads]


def softening_to_bound(limit: Limit, state: State, x: Floats) -> float:
    """A limit's bound over the root mean square of its response, or 0 if either is zero.

    Responses grow about in proportion to the compliance, so this is the factor by which the design
    could be softened evenly before the response had the size of the bound. Not collective.
    """
    size = float(np.sqrt(np.mean(limit.response(state, x) ** 2)))
    return abs(limit.bound.mean) / size if size else 0.0


def is_compliance_limited(model: Model, at_mean: bool = False) -> bool:
    """Whether upper limits on the compliance hold every load in every case. Not collective.

    Args:
        model: The model.
        at_mean: Whether all limits are held at the mean, whatever their targets.
    """
    system, mean = model.system, model.variables.mean[None]
    members: tuple[str, ...] = ()
    in_series: list[str] = []
    if system is not None:
        members = system.event.names
        alone = system.event.margin(1 - np.eye(len(members))) <= 0
        in_series = [name for name, fails in zip(members, alone, strict=True) if fails]

    def holds(limit: Limit, loading: Loading) -> bool:
        if limit.sign < 0 or not any(_is_compliance(each, loading) for each in limit.responses):
            return False
        if not at_mean and (limit.target is not None or limit.name in members):
            return limit.target is not None or limit.name in in_series
        # The mean load stands for all others only if they are multiples of it.
        return len(loading.factors) == 1 and bool(loading.value(mean).any())

    return all(
        any(holds(limit, case.loading) for limit in model.limits) for case in model.compliances
    )


def _is_compliance(response: object, loading: Loading) -> bool:
    return (
        isinstance(response, LinearResponse)
        and isinstance(response.measure, Compliance)
        and response.loading is loading
    )


def uniform_sizes(model: Model) -> tuple[float, float]:
    """The sizes of the uniform trusses that reach the loosest and the tightest bound. Collective.

    Bars can have any size, so these give a truss the scale that the solid gives a continuum.
    """
    assert model.sizes is not None
    state, x = model.analyze(model.design.fill(1.0)), typical_points(model)
    sizes, needed = [], []
    for limit in model.limits:
        if softening := softening_to_bound(limit, state, x):
            sizes.append(1 / softening)
            if limit.sign * limit.bound.mean > 0 < np.max(limit.sign * limit.response(state, x)):
                needed.append(1 / softening)
    least = min(sizes, default=1.0)
    ends = np.clip([least, max(needed, default=least)], model.sizes.least or 0, model.sizes.most)
    return model.structure.comm.bcast((float(ends[0]), float(ends[1])))


class Void:
    """Finds the void in the designs of one model. All calls are collective."""

    def __init__(self, model: Model) -> None:
        self._model, self._moments = model, load_moments(model)
        # Where no compliance limit keeps the bars thick, all of them can fade together.
        fades = model.sizes is not None and not is_compliance_limited(model)
        self._least_scale = uniform_sizes(model)[0] if fades else 0.0

    def cells(self, density: Floats) -> Mask:
        """The owned cells or bars that are void."""
        structure = self._model.structure
        if self._model.sizes is None:
            return density**structure.penalty < _VOID_MODULUS
        largest = float(total(structure.comm, density.max(initial=0), MPI.MAX))
        return density < _VOID_AREA * max(largest, self._least_scale)

    def energy_share(self, state: State) -> float:
        """The share of the expected strain energy that lies in void, in the worst load case."""
        comm, void = self._model.structure.comm, self.cells(state.density)
        if not self._moments or not comm.allreduce(bool(void.any())):
            return 0.0
        energies = map(state.energies, self._moments)
        inside, whole = total(comm, [(each[void].sum(), each.sum()) for each in energies]).T
        shares = np.divide(inside, whole, np.zeros(len(whole)), where=whole > 0)
        return float(comm.bcast(np.clip(shares.max(), 0, 1)))

    def carries_load(self, state: State) -> bool:
        """Whether the void takes most of the strain energy of some load case."""
        return self.energy_share(state) > MOST_VOID_ENERGY
