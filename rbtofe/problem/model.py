"""Build the model that a problem file describes. All of it is collective."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError, SolverError
from rbtofe.common.parallel import Comm
from rbtofe.mechanics.elastic import Elastic
from rbtofe.mechanics.elasticity import Law
from rbtofe.mechanics.loads import Basis, Factor, Loading, Pattern
from rbtofe.mechanics.measures import Compliance
from rbtofe.mechanics.realizations import Realizations, count_directions
from rbtofe.mechanics.responses import LinearResponse
from rbtofe.optimization.model import Model, Sizes
from rbtofe.problem.body import build_elements, build_places
from rbtofe.problem.boundary import build_patterns, build_probes, build_supports
from rbtofe.problem.design import build_design
from rbtofe.problem.limits import build_limit, build_measure, build_system
from rbtofe.problem.schema import ProblemFile
from rbtofe.problem.variables import Variables
from rbtofe.solvers.linear import SolverSettings


def build_model(comm: Comm, spec: ProblemFile, folder: Path) -> Model[Elastic]:
    """Mesh the domain and set up everything on it; `folder` anchors relative paths."""
    variables, places = Variables(spec), build_places(comm, spec, folder)
    nodes, fixed = places.nodes, build_supports(places, spec.support)
    patterns = _merged(
        [
            pattern
            for index, table in enumerate(spec.load)
            for pattern in build_patterns(places, f"load[{index}]", table, variables)
        ]
    )
    probes = {name: build_probes(places, f"limit.{name}", t) for name, t in spec.limit.items()}
    forces = [pattern.forces for pattern in patterns]
    forces += [probe for group in probes.values() for probe in group]
    basis = Basis(comm, fixed[: nodes.node_map.size_local], forces)
    loadings = _loadings(patterns, basis.coordinates[: len(patterns)])
    elements, cut = build_elements(places, spec)
    cells = nodes if cut is None else cut.fine
    field = variables.expand_field(cells, len(basis.vectors))
    probe_rows = iter(basis.coordinates[len(patterns) :])
    limits = tuple(
        build_limit(name, table, build_measure(name, probes[name], probe_rows), loadings, variables)
        for name, table in spec.limit.items()
    )
    system = build_system(spec.system, limits, variables.vector)
    design = build_design(places, cut, spec.design)
    options = {key.lstrip("-"): value for key, value in spec.solver.petsc.items()}
    settings, sizes = SolverSettings(spec.solver.method, spec.solver.rtol, options), None
    if spec.truss is None or places.ground is None:
        law = Law(spec.design.penalty)
        structure = Elastic(
            nodes, cells, elements, fixed, basis.vectors, law, settings, places.depth
        )
    else:
        settings = replace(settings, method="direct")
        structure = Elastic(nodes, nodes, elements, fixed, basis.vectors, Law(1, 0), settings)
        areas = (spec.truss.min_area, spec.truss.max_area)
        sizes = Sizes(*(area and area / places.ground.section for area in areas))
        _require_rigid(structure)
    variables.warn(comm)
    compliances = tuple(
        LinearResponse(Compliance(), one, variables.modulus) for one in loadings.values()
    )
    under = field and Realizations(structure, field, count_directions(field, len(basis.vectors)))
    return Model(structure, design, variables.vector, limits, compliances, system, sizes, under)


def _require_rigid(truss: Elastic) -> None:
    try:
        state = truss.analyze(np.ones(len(truss.volumes)))
        # The work of the loads is the bars' energy, unless rounding alone held a free motion.
        energy = -truss.comm.allreduce(state.design_gradient(np.eye(len(state.flexibility))).sum())
        rigid = abs(energy - np.trace(state.flexibility)) < 1e-4 * energy
    except SolverError:
        rigid = False
    if not rigid:
        raise InputError(
            "truss: even with all its bars it is a mechanism. Use more nodes or a higher level, "
            "so that every part of the domain is at least two nodes thick."
        )


def _merged(patterns: Sequence[Pattern]) -> list[Pattern]:
    """Add up the patterns that always act together."""
    sums: dict[tuple[Factor, str | None], Floats] = {}
    for pattern in patterns:
        key = (pattern.factor, pattern.case)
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
