"""Build the model that a problem describes. All of it is collective."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from rbtofe.common.errors import InputError, SolverError, naming
from rbtofe.common.parallel import Comm
from rbtofe.mechanics.elastic import Elastic
from rbtofe.mechanics.loads import Loading
from rbtofe.mechanics.responses import Response
from rbtofe.mechanics.stress import Gauge, Stress
from rbtofe.optimization.model import Model, Sizes
from rbtofe.problem.assembly import Assembly
from rbtofe.problem.body import build_body, build_places
from rbtofe.problem.boundary import build_patterns, build_probes
from rbtofe.problem.design import build_design, density_cells
from rbtofe.problem.forms import FormsProblem, model_from_forms
from rbtofe.problem.limits import build_measure
from rbtofe.problem.places import Places
from rbtofe.problem.schema import ProblemFile, Settings
from rbtofe.problem.variables import Variables


def build_model(comm: Comm, spec: Settings, folder: Path) -> Model[Elastic]:
    """Mesh the domain and set up everything on it; `folder` anchors relative paths."""
    if isinstance(spec, FormsProblem):
        return model_from_forms(spec)
    assert isinstance(spec, ProblemFile)
    return model_on(build_places(comm, spec, folder), spec)


def model_on(places: Places, spec: ProblemFile) -> Model[Elastic]:
    """The model of a problem file whose domain is meshed."""
    variables, nodes, (body, cut) = Variables(spec), places.nodes, build_body(places, spec)
    patterns, acted_on = [], body.supports.fixed[: nodes.node_map.size_local].any(axis=1)
    for index, table in enumerate(spec.load):
        for pattern in build_patterns(places, f"load[{index}]", table, variables):
            patterns.append(pattern)
            if table.body is None and table.weight is None:
                acted_on |= pattern.forces.any(axis=1)
    probes = {name: build_probes(places, f"limit.{name}", t) for name, t in spec.limit.items()}
    assembly = Assembly(body, variables, patterns, probes)
    responses: dict[str, Callable[[Loading], Response]] = {}
    for name, limit in spec.limit.items():
        if limit.response != "stress":
            responses[name] = partial(assembly.linear, build_measure(name, assembly.probes[name]))
            continue
        with naming(f"limit.{name}.on"):
            cells = (
                body.cells.volumes > 0 if limit.on is None else density_cells(places, cut, limit.on)
            )
        poisson = spec.material.poisson
        contraction = poisson / (1 - poisson) * (spec.domain.plane == "stress")
        gauge = Gauge(
            nodes.comm,
            body.centres,
            np.flatnonzero(cells),
            poisson,
            contraction,
            assembly.typical_loads(),
        )
        responses[name] = partial(Stress, gauge, len(assembly.gauges))
        assembly.gauges.append(gauge)
    design = build_design(places, cut, spec.design, nodes.coordinates[: len(acted_on)][acted_on])
    if spec.truss is None or places.ground is None:
        return assembly.model(spec, responses, design)
    areas = (spec.truss.min_area, spec.truss.max_area)
    model = assembly.model(
        spec, responses, design, Sizes(*(a and a / places.ground.section for a in areas))
    )
    _require_rigid(model.structure)
    return model


def _require_rigid(truss: Elastic) -> None:
    try:
        state = truss.analyze(np.ones(len(truss.volumes)))
        # The work of the loads is the bars' energy, unless rounding alone held a free motion.
        energy = truss.comm.allreduce(state.energies(np.eye(len(state.flexibility))).sum())
        rigid = abs(energy - np.trace(state.flexibility)) < 1e-4 * energy
    except SolverError:
        rigid = False
    if not rigid:
        raise InputError(
            "truss: even with all its bars it is a mechanism. Use more nodes or a higher level, "
            "so that every part of the domain is at least two nodes thick."
        )
