"""Build the model that a problem file describes. All of it is collective."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.errors import InputError, naming
from rbtofe.common.parallel import Comm, warn
from rbtofe.design.cone import ConeFilter
from rbtofe.design.helmholtz import HelmholtzFilter
from rbtofe.design.maps import PassiveRegions
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.regions import select_cells
from rbtofe.geometry.sources import create_box, read_domain
from rbtofe.mechanics.continuum import Continuum
from rbtofe.mechanics.elasticity import elasticity_form
from rbtofe.mechanics.loads import Basis, Factor, Loading, Pattern
from rbtofe.mechanics.measures import Compliance
from rbtofe.mechanics.responses import LinearResponse
from rbtofe.optimization.model import Model
from rbtofe.problem.boundary import build_patterns, build_probes, build_supports
from rbtofe.problem.limits import build_limit, build_measure, build_system
from rbtofe.problem.schema import DesignTable, DomainTable, ProblemFile
from rbtofe.problem.variables import Variables
from rbtofe.solvers.linear import SolverSettings


def build_model(comm: Comm, spec: ProblemFile, folder: Path) -> Model:
    """Mesh the domain and set up everything on it; `folder` anchors relative paths."""
    variables = Variables(spec)
    domain = _build_domain(comm, spec.domain, folder)
    fixed = build_supports(domain, spec.support)
    depth = spec.domain.thickness if domain.dim == 2 else 1.0
    patterns = _merged(
        [
            pattern
            for index, table in enumerate(spec.load)
            for pattern in build_patterns(domain, f"load[{index}]", table, variables, depth)
        ]
    )
    probes = {name: build_probes(domain, f"limit.{name}", t) for name, t in spec.limit.items()}
    forces = [pattern.forces for pattern in patterns]
    forces += [probe for group in probes.values() for probe in group]
    basis = Basis(comm, fixed[: domain.node_map.size_local], forces)
    loadings = _loadings(patterns, basis.coordinates[: len(patterns)])
    probe_rows = iter(basis.coordinates[len(patterns) :])
    limits = tuple(
        build_limit(name, table, build_measure(name, probes[name], probe_rows), loadings, variables)
        for name, table in spec.limit.items()
    )
    system = build_system(spec.system, limits, variables.vector)
    design = _build_design(domain, spec.design)
    form = elasticity_form(domain.mesh, spec.material.poisson, spec.domain.plane, depth)
    options = {key.lstrip("-"): value for key, value in spec.solver.petsc.items()}
    settings = SolverSettings(spec.solver.method, spec.solver.rtol, options)
    structure = Continuum(domain, form, fixed, basis.vectors, spec.design.penalty, settings, depth)
    variables.warn(comm)
    compliances = tuple(
        LinearResponse(Compliance(), one, variables.modulus) for one in loadings.values()
    )
    return Model(structure, design, variables.vector, limits, compliances, system)


def _build_domain(comm: Comm, table: DomainTable, folder: Path) -> Domain:
    if table.geometry is not None:
        with naming("domain.geometry"):
            path = folder / table.geometry
            return read_domain(comm, path, table.size, table.parameters, table.refine)
    with naming("domain.cells"):
        return create_box(comm, table.box or (), table.cells or (), table.cell_type, table.refine)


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


def _build_design(domain: Domain, table: DesignTable) -> PassiveRegions:
    def cells(key: str) -> Mask:
        chosen = np.zeros(len(domain.volumes), dtype=bool)
        for index, selector in enumerate(getattr(table, key)):
            with naming(f"design.{key}[{index}]"):
                chosen |= select_cells(domain, selector)
        return chosen

    solid, void = cells("solid"), cells("void")
    if shared := domain.comm.allreduce(int(np.sum(solid & void))):
        raise InputError(f"design.void: {shared} of its cells are in design.solid too. Part them.")
    radius = 2 * domain.cell_size if table.filter_radius is None else table.filter_radius
    if radius <= 1.001 * domain.cell_size:
        warn(
            domain.comm,
            f"design.filter_radius: {radius:g} does not exceed the cell size "
            f"{domain.cell_size:.3g}. Expect checkerboards, whose stiffness is not real. "
            "Use 1.5 cells or more.",
        )
    create = ConeFilter if table.filter == "cone" else HelmholtzFilter
    with naming("design.filter_radius"):
        return PassiveRegions(create(domain, max(radius, 1e-6 * domain.cell_size)), solid, void)
