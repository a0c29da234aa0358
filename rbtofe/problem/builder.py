"""Join a body, its loads and its limits into a model. All of it is collective."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

from mpi4py import MPI

import numpy as np
from scipy import linalg, special

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError
from rbtofe.design.maps import Parametrization
from rbtofe.geometry.regions import Selector
from rbtofe.model import Model
from rbtofe.problem.bars import TrussBuilder
from rbtofe.problem.eigenproblems import BodyEigenproblems
from rbtofe.problem.limits import build_limit, build_system, system_event
from rbtofe.problem.schema import Settings
from rbtofe.problem.variables import Variables
from rbtofe.responses.compliance import Compliance
from rbtofe.responses.limit import Limit
from rbtofe.responses.linear import LinearResponse
from rbtofe.responses.response import Quantity
from rbtofe.responses.table import BoundTable, ResponseContext
from rbtofe.solvers.linear import SolverSettings
from rbtofe.structures.analysis import StressRecovery
from rbtofe.structures.body import Body
from rbtofe.structures.continuum import Continuum
from rbtofe.structures.elastic import ElasticStructure
from rbtofe.structures.loads import Factor, LoadBasis, Loading, Pattern
from rbtofe.structures.modes import Eigenproblem
from rbtofe.structures.motion import Motion, SupportMotions
from rbtofe.structures.offset import SurfaceOffset
from rbtofe.structures.weight import SelfWeight
from rbtofe.uncertainty.exact import ExactUncertainty
from rbtofe.uncertainty.field import FieldUncertainty
from rbtofe.uncertainty.manufacturing.error import LocalError, SurfaceError, UniformError
from rbtofe.uncertainty.manufacturing.uncertainty import ManufacturingUncertainty
from rbtofe.uncertainty.protocols import Uncertainty
from rbtofe.uncertainty.surrogate import FieldSolver, count_directions

# From a limit's key, a region and an averaging length, the stress recovery on these elements.
type RecoverStress = Callable[[str, Selector | None, float | None], StressRecovery]

_TYPICAL_LOADS = 256  # more follow the largest stress more closely, and slow each stress recovery
_TAIL_VARIANCE = 9  # added to the sum of the variances, so that the typical loads reach β = 3


class ModelBuilder:
    """Forms the load basis of some patterns and of each limit's probes, and builds a `Model` on it.

    Self-weight follows the density, so its directions have a basis of their own. The k coordinates
    of a load are those in the basis of the fixed forces, then those in the weights' basis, and
    then one for each motion of the supports.

    Args:
        body: The elements and supports.
        variables: The random variables. A random field's leading coordinates are added to them.
        patterns: All load patterns.
        probes: By the name of each limit, the forces whose work its response needs.
        payloads: The masses that the body carries.
        motions: The prescribed displacements.

    Attributes:
        field: The random field of the modulus or the error on the body's cells, if there is one.
    """

    def __init__(
        self,
        body: Body,
        variables: Variables,
        patterns: Sequence[Pattern],
        probes: Mapping[str, Sequence[Floats]],
        payloads: Sequence[Pattern] = (),
        motions: Sequence[Motion] = (),
    ) -> None:
        if motions:
            moved = SupportMotions.create(body.nodes, body.elements, motions)
            body = replace(body, supports=replace(body.supports, motions=moved))
        self._body, self._variables, self._payloads = body, variables, _merged(payloads)
        nodes = body.nodes
        merged = _merged(patterns)
        fixed_loads = [pattern for pattern in merged if not pattern.is_weight]
        weights = [pattern for pattern in merged if pattern.is_weight]
        forces = [pattern.forces for pattern in fixed_loads]
        forces += [probe for group in probes.values() for probe in group]
        supported = body.supports.fixed_unrotated[: nodes.node_map.size_local]
        if motions:
            # A load on a support does nothing, but a probe there reads the support's motion.
            forces[: len(fixed_loads)] = [np.where(supported, 0, p.forces) for p in fixed_loads]
            supported = supported & ~moved.liftings[: len(supported)].any(axis=2)
        self._basis = LoadBasis(nodes.comm, supported, forces)
        self._weight_basis = LoadBasis(
            MPI.COMM_SELF, np.zeros((1, nodes.dim), bool), [pattern.forces for pattern in weights]
        )
        # The rows are the fixed loads, then the probes, the weights and the motions.
        rows = self._basis.coordinates
        rows = linalg.block_diag(rows, self._weight_basis.coordinates) if weights else rows
        if motions:
            rows = linalg.block_diag(rows, np.diag([motion.size for motion in motions]))
        loads = np.delete(rows, np.s_[len(fixed_loads) : len(forces)], axis=0)
        self._loadings = _loadings([*fixed_loads, *weights, *motions], loads)
        ends = len(fixed_loads) + np.cumsum([0, *map(len, probes.values())])
        self._probes = {name: rows[ends[at] : ends[at + 1]] for at, name in enumerate(probes)}
        self._size = rows.shape[1]
        self.field = variables.expand_field(body.cells, self._size)

    def typical_loads(self) -> Floats:
        """The loads b of every case, at fixed samples that reach far into the tails.

        The n standard normal variables are widened, so that E|u|² is n + `_TAIL_VARIANCE`. The
        result has the shape (cases × samples, k), and is replicated.
        """
        variables = self._variables.vector
        x = variables.mean[None]
        if len(variables):
            u = np.random.default_rng(0).standard_normal((_TYPICAL_LOADS, len(variables)))
            x = variables.to_physical(u * np.sqrt(1 + _TAIL_VARIANCE / len(variables)))
        return np.concatenate([loading.value(x) for loading in self._loadings.values()])

    def model(
        self,
        spec: Settings,
        design: Parametrization,
        recover_stress: RecoverStress | None = None,
        create_offset: Callable[[ElasticStructure], SurfaceOffset] | None = None,
        is_judged: bool = True,
    ) -> Model[ElasticStructure]:
        """The model with the problem's limits.

        Args:
            spec: The problem.
            design: The design maps.
            recover_stress: What a limit on the stress needs.
            create_offset: What a manufacturing error needs.
            is_judged: Whether the verdict rests on this model, and not on a part that is cut later.
        """
        variables = self._variables
        recoveries: list[StressRecovery] = []
        modulus = variables.modulus
        has_weight = len(self._weight_basis.vectors) > 0 or self._body.supports.motions is not None

        def recover(key: str, region: Selector | None, averaging: float | None) -> StressRecovery:
            assert recover_stress is not None
            recoveries.append(recover_stress(key, region, averaging))
            return recoveries[-1]

        loadings = [*self._loadings.values()]
        eigenproblems = BodyEigenproblems(self._body, variables, self._payloads, loadings)
        has_field = self.field is not None
        truss = None if spec.truss is None else TrussBuilder(self._body, spec, design, has_field)
        limits = []
        for name, table in spec.limit.items():
            key = f"limit.{name}"
            probes = self._probes[name]
            context = ResponseContext(
                key,
                probes,
                variables.vector,
                modulus,
                has_weight,
                partial(recover, key),
                eigenproblems,
                _index(spec, name, table),
            )
            limits.append(build_limit(name, table, context, self._loadings, variables, truss))
        system = build_system(spec.system, limits, variables.vector)
        structure = self._structure(spec, recoveries, eigenproblems.asked, truss)
        variables.warn(structure.comm)
        compliances = tuple(
            LinearResponse(Compliance(), loading, modulus, has_weight) for loading in loadings
        )
        error = None
        uncertainty: Uncertainty
        if variables.error is None:
            uncertainty = self._uncertainty(structure)
        else:
            assert create_offset is not None
            error = self._surface_error(
                structure, create_offset(structure), variables.error, limits
            )
            uncertainty = ManufacturingUncertainty(structure, error, compliances, is_judged)
        return Model(
            structure,
            design if truss is None else truss.design,
            uncertainty,
            tuple(limits),
            compliances,
            system,
            variables.mass_density,
            modulus,
            tuple(self._payloads),
            tuple(case for case in self._loadings if case is not None),
            error,
        )

    def _structure(
        self,
        spec: Settings,
        recoveries: list[StressRecovery],
        eigenproblems: list[Eigenproblem],
        truss: TrussBuilder | None,
    ) -> ElasticStructure:
        body = self._body
        weight = None
        if len(directions := self._weight_basis.vectors):
            volumes = body.thickness * body.cells.volumes
            weight = SelfWeight(body.nodes, body.centres, volumes, directions, body.interpolation)
        options = {key.lstrip("-"): value for key, value in spec.solver.petsc.items()}
        settings = SolverSettings(
            spec.solver.method, spec.solver.rtol, options, spec.solver.states_rtol
        )
        arguments = (body, self._basis.vectors, settings, weight, recoveries, eigenproblems)
        return Continuum(*arguments) if truss is None else truss.structure(*arguments)

    def _surface_error(
        self,
        structure: ElasticStructure,
        offset: SurfaceOffset,
        error: Quantity,
        limits: list[Limit],
    ) -> SurfaceError:
        variables, field = self._variables.vector, self.field
        comm, mean = structure.comm, error.mean
        if field is None:
            name = None if error.index is None else variables.names[error.index]
            return UniformError(comm, name, offset, variables, error.index, mean, tuple(limits))
        if offset.sites is not structure.domain.midpoints:
            field = field.at(offset.sites)
        column = len(variables) - 1
        return LocalError(comm, field.name, offset, variables, column, mean, tuple(limits), field)

    def _uncertainty(self, structure: ElasticStructure) -> Uncertainty:
        variables = self._variables.vector
        if self.field is None:
            return ExactUncertainty(structure, variables)
        leading = count_directions(self.field, self._size)
        return FieldUncertainty(FieldSolver(structure, self.field, leading), variables)


def _index(spec: Settings, name: str, table: BoundTable) -> float:
    """The reliability index at which a limit is held, and at least 1; 0 if that is at the mean."""
    target = table.target
    if spec.system is not None and name in system_event(spec.system, [*spec.limit]).names:
        target = target or spec.system.target
    if not target or spec.optimize.method == "deterministic":
        return 0.0
    return max(abs(float(special.ndtri(target))), 1.0)


def _merged(patterns: Sequence[Pattern]) -> list[Pattern]:
    """Add up the patterns that always act together."""
    groups: dict[tuple[Factor, str | None, bool], list[Pattern]] = {}
    for pattern in patterns:
        groups.setdefault((pattern.factor, pattern.case, pattern.is_weight), []).append(pattern)
    return [
        Pattern(reduce(np.add, (p.forces for p in group)), *key, sum((p.arms for p in group), ()))
        for key, group in groups.items()
    ]


def _loadings(
    patterns: Sequence[Pattern | Motion], coordinates: Floats
) -> dict[str | None, Loading]:
    """The load of each case, by its name; under None if the problem names no cases."""
    cases: list[str | None] = [*dict.fromkeys(p.case for p in patterns if p.case is not None)]
    loadings: dict[str | None, Loading] = {}
    for case in cases or [None] * bool(patterns):
        acting = [index for index, pattern in enumerate(patterns) if pattern.case in (None, case)]
        if not coordinates[acting].any():
            where = "" if case is None else f" in case {case!r}"
            raise InputError(f"load: no load acts{where}. Each is zero, or lies on a support.")
        factors = tuple(patterns[index].factor for index in acting)
        chosen = enumerate(patterns[index] for index in acting)
        arms = {at: each.arms for at, each in chosen if isinstance(each, Pattern) and each.arms}
        loadings[case] = Loading(factors, coordinates[acting], arms)
    return loadings
