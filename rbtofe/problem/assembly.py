"""Join a body, its loads and its limits into a model. All of it is collective."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np
from scipy import linalg

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError
from rbtofe.design.maps import PassiveRegions
from rbtofe.mechanics.elastic import Body, Elastic
from rbtofe.mechanics.loads import Basis, Factor, Loading, Pattern
from rbtofe.mechanics.measures import Compliance, Measure
from rbtofe.mechanics.realizations import Realizations, count_directions
from rbtofe.mechanics.responses import LinearResponse, Response
from rbtofe.mechanics.stress import StressReader
from rbtofe.mechanics.weight import Weight
from rbtofe.optimization.model import Model, Sizes
from rbtofe.problem.limits import build_limit, build_system
from rbtofe.problem.schema import Settings
from rbtofe.problem.variables import Variables
from rbtofe.solvers.linear import SolverSettings

_TYPICAL_LOADS = 256


class Assembly:
    """The load basis of some patterns and of each limit's probes, and what is built on it.

    Attributes:
        probes: Each limit's, as rows of coordinates in the basis.
        gauges: Those that the responses need.
    """

    def __init__(
        self,
        body: Body,
        variables: Variables,
        patterns: Sequence[Pattern],
        probes: Mapping[str, Sequence[Floats]],
    ) -> None:
        self._body, self._variables, nodes = body, variables, body.nodes
        plain, weights = (
            [p for p in _merged(patterns) if p.is_weight == kind] for kind in (False, True)
        )
        forces = [
            *(each.forces for each in plain),
            *(f for group in probes.values() for f in group),
        ]
        self._basis = Basis(nodes.comm, body.supports.plain[: nodes.node_map.size_local], forces)
        self._pulls = Basis(
            MPI.COMM_SELF, np.zeros((1, nodes.dim), bool), [p.forces for p in weights]
        )
        rows = self._basis.coordinates
        rows = linalg.block_diag(rows, self._pulls.coordinates) if weights else rows
        loads = np.delete(rows, np.s_[len(plain) : len(forces)], axis=0)
        self._loadings = _loadings([*plain, *weights], loads)
        ends = len(plain) + np.cumsum([0, *map(len, probes.values())])
        self.probes = {name: rows[ends[at] : ends[at + 1]] for at, name in enumerate(probes)}
        self._size, self.gauges = rows.shape[1], list[StressReader]()
        self._field = variables.expand_field(body.cells, self._size)

    def linear(self, measure: Measure, loading: Loading) -> LinearResponse:
        """A measure in one load case."""
        return LinearResponse(
            measure, loading, self._variables.modulus, len(self._pulls.vectors) > 0
        )

    def typical_loads(self) -> Floats:
        """Those of every case, at samples that reach far into the tails."""
        variables = self._variables.vector
        x = variables.mean[None]
        if len(variables):
            u = np.random.default_rng(0).standard_normal((_TYPICAL_LOADS, len(variables)))
            x = variables.to_physical(u * np.sqrt(1 + 9 / len(variables)))
        return np.concatenate([loading.value(x) for loading in self._loadings.values()])

    def model(
        self,
        spec: Settings,
        responses: Mapping[str, Callable[[Loading], Response]],
        design: PassiveRegions,
        sizes: Sizes | None = None,
    ) -> Model[Elastic]:
        """The model, given each limit's response to a load case."""
        body, variables, weight = self._body, self._variables, None
        limits = tuple(
            build_limit(name, table, responses[name], self._loadings, variables)
            for name, table in spec.limit.items()
        )
        system = build_system(spec.system, limits, variables.vector)
        if len(directions := self._pulls.vectors):
            volumes, penalty = body.thickness * body.cells.volumes, body.law.penalty
            weight = Weight(
                body.nodes, body.centres, volumes, directions, penalty, 0.1 * (penalty > 1)
            )
        options = {key.lstrip("-"): value for key, value in spec.solver.petsc.items()}
        settings = SolverSettings(
            "direct" if sizes else spec.solver.method, spec.solver.rtol, options
        )
        structure = Elastic(body, self._basis.vectors, settings, weight, self.gauges)
        variables.warn(structure.comm)
        compliances = tuple(map(partial(self.linear, Compliance()), self._loadings.values()))
        field = None
        if self._field is not None:
            field = Realizations(structure, self._field, count_directions(self._field, self._size))
        return Model(structure, design, variables.vector, limits, compliances, system, sizes, field)


def _merged(patterns: Sequence[Pattern]) -> list[Pattern]:
    """Add up the patterns that always act together."""
    sums: dict[tuple[Factor, str | None, bool], Floats] = {}
    for pattern in patterns:
        key = (pattern.factor, pattern.case, pattern.is_weight)
        sums[key] = sums.get(key, 0) + pattern.forces
    return [Pattern(forces, *key) for key, forces in sums.items()]


def _loadings(patterns: Sequence[Pattern], coordinates: Floats) -> dict[str | None, Loading]:
    cases: list[str | None] = [*dict.fromkeys(p.case for p in patterns if p.case is not None)]
    loadings: dict[str | None, Loading] = {}
    for case in cases or [None]:
        acting = [index for index, pattern in enumerate(patterns) if pattern.case in (None, case)]
        if not coordinates[acting].any():
            where = "" if case is None else f" in case {case!r}"
            raise InputError(f"load: no load acts{where}. Each is zero, or lies on a support.")
        factors = tuple(patterns[index].factor for index in acting)
        loadings[case] = Loading(factors, coordinates[acting])
    return loadings
