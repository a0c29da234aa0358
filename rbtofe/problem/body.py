"""The mesh or the truss of a problem file, and its elements. All of it is collective."""

from pathlib import Path

from rbtofe.common.errors import InputError, naming
from rbtofe.common.parallel import Comm, memory
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.ground import Ground, bar_steps
from rbtofe.geometry.sources import create_box, read_domain
from rbtofe.geometry.subdivision import Subdivision, subdivide
from rbtofe.mechanics.bars import bar_elements
from rbtofe.mechanics.elasticity import elasticity_form
from rbtofe.problem.places import Places
from rbtofe.problem.schema import ProblemFile
from rbtofe.solvers.elements import ElementMatrices
from rbtofe.solvers.forms import FormKernel
from rbtofe.solvers.subcells import Subcells


def build_places(comm: Comm, spec: ProblemFile, folder: Path) -> Places:
    """Mesh the domain, and lay any truss over it; `folder` anchors relative paths."""
    domain, truss = _build_domain(comm, spec, folder), spec.truss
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


def _build_domain(comm: Comm, spec: ProblemFile, folder: Path) -> Domain:
    table = spec.domain
    if table.box is None:
        with naming("domain.geometry"):
            path = folder / str(table.geometry)
            return read_domain(comm, path, table.size, table.parameters, table.refine)
    if spec.truss is None:
        with naming("domain.cells"):
            return create_box(comm, table.box, table.cells or (), table.cell_type, table.refine)
    with naming("truss.nodes"):
        _require_counts(spec.truss.nodes, len(table.box))
        bar_steps(spec.truss.nodes, spec.truss.level or max(spec.truss.nodes), memory(comm))
        # Twice as fine as the truss, so that there are cells for every rank.
        return create_box(comm, table.box, [2 * (count - 1) for count in spec.truss.nodes])


def build_elements(places: Places, spec: ProblemFile) -> tuple[ElementMatrices, Subdivision | None]:
    """The stiffness at modulus 1, and the density cells if they are finer than the elements."""
    if places.ground is not None:
        return bar_elements(places.ground), None
    domain, parts = places.domain, spec.design.resolution
    form = elasticity_form(domain.mesh, spec.material.poisson, spec.domain.plane, places.depth)
    kernel = FormKernel(form)
    if parts == 1:
        return kernel.elements(), None
    with naming("design.resolution"):
        cut = subdivide(domain, kernel.cell_nodes, parts)
    return Subcells.create(kernel, cut.shares, cut.children), cut
