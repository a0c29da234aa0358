"""Build the model that a problem file describes. All of it is collective."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.errors import InputError, naming, suggest
from rbtofe.common.parallel import Comm, warn
from rbtofe.design.cone import ConeFilter
from rbtofe.design.helmholtz import HelmholtzFilter
from rbtofe.design.maps import PassiveRegions
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.regions import select_cells
from rbtofe.geometry.sources import create_box, read_domain
from rbtofe.mechanics.elasticity import elasticity_form
from rbtofe.mechanics.limits import Limit
from rbtofe.mechanics.loads import Basis, Factor, Loading, Pattern
from rbtofe.mechanics.measures import Compliance, Displacement, DisplacementMagnitude, Measure
from rbtofe.mechanics.responses import Response
from rbtofe.mechanics.structure import Structure
from rbtofe.optimization.model import Model
from rbtofe.problem.boundary import build_patterns, build_probes, build_supports
from rbtofe.problem.schema import DesignTable, DomainTable, LimitTable, ProblemFile
from rbtofe.problem.variables import Variables
from rbtofe.solvers.linear import SolverSettings


def build_model(comm: Comm, spec: ProblemFile, folder: Path) -> Model:
    """Mesh the domain and set up everything on it; `folder` anchors relative paths."""
    variables = Variables(spec)
    domain = _build_domain(comm, spec.domain, folder)
    fixed = build_supports(domain, spec.support)
    depth = thickness(domain, spec)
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
        _build_limit(name, table, _measure(name, probes[name], probe_rows), loadings, variables)
        for name, table in spec.limit.items()
    )
    design = _build_design(domain, spec.design)
    form = elasticity_form(domain.mesh, spec.material.poisson, spec.domain.plane, depth)
    options = {key.lstrip("-"): value for key, value in spec.solver.petsc.items()}
    settings = SolverSettings(spec.solver.method, spec.solver.rtol, options)
    structure = Structure(domain, form, fixed, basis.vectors, spec.design.penalty, settings)
    variables.warn(comm)
    compliances = tuple(Response(Compliance(), one, variables.modulus) for one in loadings.values())
    return Model(structure, design, variables.vector, limits, compliances)


def thickness(domain: Domain, spec: ProblemFile) -> float:
    """The factor from the mesh's measure to a volume."""
    return spec.domain.thickness if domain.dim == 2 else 1.0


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


def _measure(name: str, probes: Sequence[Floats], rows: Iterator[Floats]) -> Measure:
    if not probes:
        return Compliance()
    own = np.array([next(rows) for _ in probes])
    if not own.any():
        raise InputError(f"limit.{name}: this displacement is held by a support. Move the point.")
    return Displacement(own[0]) if len(own) == 1 else DisplacementMagnitude(own)


def _build_limit(
    name: str,
    table: LimitTable,
    measure: Measure,
    loadings: dict[str | None, Loading],
    variables: Variables,
) -> Limit:
    if table.case is not None and table.case not in loadings:
        hint = suggest(table.case, filter(None, loadings))
        raise InputError(f"limit.{name}.case: no load has the case {table.case!r}. {hint}")
    side = "max" if table.min is None else "min"
    bound = variables.quantity(getattr(table, side))
    if bound.mean <= 0 and not isinstance(measure, Displacement):
        raise InputError(f"limit.{name}.{side}: must be positive, as this response always is.")
    target = table.pf if table.beta is None else float(special.ndtr(-table.beta))
    if target is not None and not len(variables.vector):
        raise InputError(
            f"limit.{name}.{'beta' if table.pf is None else 'pf'}: nothing in the problem is "
            "random. Remove this key, or use a [random.NAME] variable in a load or the material."
        )
    cases = [one for case, one in loadings.items() if table.case in (None, case)]
    responses = tuple(Response(measure, loading, variables.modulus) for loading in cases)
    return Limit(name, responses, bound, 1.0 if side == "max" else -1.0, target)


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
