"""The maps from design variables to density, from their table. All of it is collective."""

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.errors import InputError, naming
from rbtofe.common.parallel import warn
from rbtofe.design.cone import ConeFilter
from rbtofe.design.helmholtz import HelmholtzFilter
from rbtofe.design.maps import Chain, DesignMap, PassiveRegions
from rbtofe.design.projection import Heaviside
from rbtofe.design.symmetry import Orbits
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.regions import Selector, is_named, select_cells
from rbtofe.geometry.subdivision import Subdivision
from rbtofe.problem.places import Places
from rbtofe.problem.schema import DesignTable


def build_design(
    places: Places, cut: Subdivision | None, table: DesignTable, acted_on: Floats
) -> PassiveRegions:
    """The filter between its symmetries, the projection, and the passive regions.

    Args:
        places: The mesh or the truss.
        cut: The density cells, if they are finer than the elements.
        table: The user's.
        acted_on: This rank's points of supports and loads, which a skin lies about.
    """
    domain = places.domain if cut is None else cut.fine
    cells = places.ground or domain
    orbits: list[DesignMap] = []
    if table.mirror or max(table.repeat.values(), default=1) > 1:
        with naming("design"):
            orbits.append(Orbits(cells, table.mirror, table.repeat))

    def held(key: str) -> Mask:
        chosen = np.zeros(len(cells.volumes), dtype=bool)
        for index, selector in enumerate(getattr(table, key)):
            with naming(f"design.{key}[{index}]"):
                chosen |= density_cells(places, cut, selector)
        return Chain(*orbits).forward(chosen.astype(float)) > 0

    solid, void = held("solid"), held("void")
    if table.skin is not None:
        tree = spatial.KDTree(np.concatenate(cells.comm.allgather(acted_on)))
        near = tree.query(cells.midpoints, distance_upper_bound=table.skin)[0] < np.inf
        touching = tree.query(cells.coordinates, distance_upper_bound=cells.tolerance)[0] < np.inf
        near |= touching[cells.cell_nodes].any(axis=1)
        solid |= ~void & (Chain(*orbits).forward(1.0 * near) > 0)
    if shared := cells.comm.allreduce(int(np.sum(solid & void))):
        images = ", or are images of such" * bool(orbits)
        raise InputError(
            f"design.void: {shared} of its cells are in design.solid too{images}. Part them."
        )
    if places.ground is not None:
        return PassiveRegions(Chain(*orbits), solid, void)
    projection = Heaviside() if table.projection else None
    # A filter keeps a mirror symmetry, but near the ends it breaks a repetition.
    smoothing = _build_filter(domain, places.domain.cell_size, table)
    return PassiveRegions(Chain(*orbits, smoothing, *orbits), solid, void, projection)


def density_cells(places: Places, cut: Subdivision | None, selector: Selector) -> Mask:
    """The owned ones in a region."""
    if cut is not None and is_named(selector):
        return select_cells(places.domain, selector)[cut.parents]
    return select_cells(places.domain if cut is None else cut.fine, selector)


def _build_filter(domain: Domain, element: float, table: DesignTable) -> DesignMap:
    radius = table.filter_radius
    if radius is None:
        radius = max(2 * domain.cell_size, 1.25 * element)
    if table.resolution > 1 and radius < 0.999 * element:
        warn(
            domain.comm,
            f"design.filter_radius: {radius:g} is below the element size {element:.3g}. An element "
            "cannot deform across finer gaps, so it reports stiffness that is not there, and the "
            "probability is too low. Use one element or more.",
        )
    elif radius <= 1.001 * domain.cell_size:
        warn(
            domain.comm,
            f"design.filter_radius: {radius:g} does not exceed the cell size "
            f"{domain.cell_size:.3g}. Expect checkerboards, whose stiffness is not real. "
            "Use 1.5 cells or more.",
        )
    create = ConeFilter if table.filter == "cone" else HelmholtzFilter
    with naming("design.filter_radius"):
        return create(domain, max(radius, 1e-6 * domain.cell_size))
