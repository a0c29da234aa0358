"""The mesh or the truss of a problem file, and its elements. All of it is collective."""

from pathlib import Path
from typing import Any

from rbtofe.common.errors import InputError, naming
from rbtofe.common.parallel import Comm, memory
from rbtofe.geometry.centres import Centres
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.ground import Ground, bar_steps
from rbtofe.geometry.regions import is_named
from rbtofe.geometry.sources import create_box, read_domain
from rbtofe.geometry.subdivision import Subdivision, subdivide
from rbtofe.mechanics.bars import bar_elements
from rbtofe.mechanics.elastic import Body
from rbtofe.mechanics.elasticity import Law, elasticity_form
from rbtofe.problem.places import Places
from rbtofe.problem.schema import ProblemFile
from rbtofe.problem.supports import build_supports
from rbtofe.solvers.forms import FormKernel
from rbtofe.solvers.subcells import Subcells


def build_places(comm: Comm, spec: ProblemFile, folder: Path, numbered: bool = False) -> Places:
    """Mesh the domain, and lay any truss over it; `folder` anchors relative paths.

    The geometry's own faces and bodies are groups if `numbered`, or if a region names one.
    """
    tables: tuple[Any, ...] = (*spec.support, *spec.load, *spec.limit.values())
    regions = (*(table.on for table in tables), *spec.design.solid, *spec.design.void)
    numbered |= any(isinstance(each, dict) and is_named(each) for each in regions)
    domain, truss = _build_domain(comm, spec, folder, numbered), spec.truss
    depth = spec.domain.thickness if domain.dim == 2 else 1.0
    if truss is None:
        return Places(domain, None, depth)
    with naming("truss.nodes"):
        _require_counts(truss.nodes, domain.dim)
        return Places(
            domain, Ground(domain, truss.nodes, truss.level or max(truss.nodes), depth), depth
        )


def _require_counts(nodes: tuple[int, ...], dim: int) -> None:
    if len(nodes) != dim:
        raise InputError(f"gives {len(nodes)} counts, but the domain is {dim}D.")


def _build_domain(comm: Comm, spec: ProblemFile, folder: Path, numbered: bool) -> Domain:
    table = spec.domain
    if table.box is None:
        with naming("domain.geometry"):
            path = folder / str(table.geometry)
            return read_domain(comm, path, table.size, table.parameters, table.refine, numbered)
    if spec.truss is None:
        with naming("domain.cells"):
            return create_box(comm, table.box, table.cells or (), table.cell_type, table.refine)
    with naming("truss.nodes"):
        _require_counts(spec.truss.nodes, len(table.box))
        bar_steps(spec.truss.nodes, spec.truss.level or max(spec.truss.nodes), memory(comm))
        # Twice as fine as the truss, so that there are cells for every rank.
        return create_box(comm, table.box, [2 * (count - 1) for count in spec.truss.nodes])


def build_body(places: Places, spec: ProblemFile) -> tuple[Body, Subdivision | None]:
    """The elements and supports, and the density cells if they are finer than the elements."""
    nodes, supports = places.nodes, build_supports(places, spec.support)
    centres = Centres.uncut(nodes.coordinates, nodes.cell_nodes)
    if places.ground is not None:
        return Body(nodes, nodes, centres, bar_elements(places.ground), supports, Law(1, 0)), None
    domain, law = places.domain, Law(spec.design.penalty)
    form = elasticity_form(domain.mesh, spec.material.poisson, spec.domain.plane, places.depth)
    kernel = FormKernel(form)
    if spec.design.resolution == 1:
        return Body(nodes, nodes, centres, kernel.elements(), supports, law, places.depth), None
    with naming("design.resolution"):
        cut = subdivide(domain, kernel.cell_nodes, spec.design.resolution)
    centres = Centres(nodes.coordinates, kernel.cell_nodes, cut.children, cut.shares)
    elements = Subcells.create(kernel, cut.shares, cut.children)
    return Body(nodes, cut.fine, centres, elements, supports, law, places.depth), cut
