"""Supports from their tables. All of it is collective."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.errors import InputError, naming
from rbtofe.common.parallel import total
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.regions import AXES, Selector, select_region
from rbtofe.mechanics.nodal_loads import unit_pressure
from rbtofe.mechanics.supports import Supports, require_held
from rbtofe.problem.places import Places
from rbtofe.problem.schema import SupportTable


def held_nodes(places: Places, key: str, table: SupportTable) -> Mask:
    """The local nodes of one support."""
    with naming(f"{key}.{'at' if table.on is None else 'on'}"):
        return places.nearest(np.array(table.at)) if table.on is None else places.select(table.on)


def build_supports(places: Places, tables: Sequence[SupportTable]) -> Supports:
    """All supports together, refused if they leave a rigid motion."""
    dim = places.nodes.dim
    projections = np.zeros((len(places.nodes.coordinates), dim, dim), np.float64)
    for index, table in enumerate(tables):
        key = f"support[{index}]"
        if dim == 2 and "z" in (table.fix or ()):
            raise InputError(f"{key}.fix: the domain is 2D, and has no z.")
        nodes = held_nodes(places, key, table)
        if table.kind == "clamp" or (table.kind == "pin" and (table.on is None or places.ground)):
            projections[nodes] += np.diag([axis in (table.fix or AXES) for axis in AXES[:dim]])
            continue
        with naming(f"{key}.kind"):
            if table.on is None or places.ground is not None:
                raise InputError('a roller needs a face of a continuum. Use fix, such as ["y"].')
            normals = _normals(places.domain, table.on)
            if table.kind == "roller":
                projections += normals[:, :, None] * normals[:, None]
            else:
                ways = _ways_round(places.domain, normals)
                projections += (
                    np.eye(dim) * ways.any(axis=1)[:, None, None] - ways[:, :, None] * ways[:, None]
                )
    supports = Supports.holding(projections)
    with naming("support"):
        require_held(places.nodes, supports)
    return supports


def _normals(domain: Domain, selector: Selector) -> Floats:
    """Unit normals at the local nodes of some faces, and zero elsewhere."""
    region = select_region(domain, selector, boundary=True)
    if region.dim != domain.dim - 1:
        raise InputError("it needs faces, or in 2D edges, and this region has none.")
    pushes = domain.with_ghosts(unit_pressure(domain, region))
    return pushes / np.maximum(np.linalg.norm(pushes, axis=1, keepdims=True), 1e-300)


def _ways_round(domain: Domain, normals: Floats) -> Floats:
    """Unit vectors round the cylinder that the nodes with a normal lie on."""
    on = normals.any(axis=1)
    local = np.pad(domain.coordinates[on], ((0, 0), (0, 3 - domain.dim)))
    owned = np.flatnonzero(on) < domain.node_map.size_local
    points = np.concatenate(domain.comm.allgather(local[owned]))
    padded = np.pad(normals[on][owned], ((0, 0), (0, 3 - domain.dim)))
    frame, middle = np.linalg.eigh(total(domain.comm, padded.T @ padded))[1], points.mean(axis=0)
    size = np.abs(points - middle).max()

    def misfits(tilt_and_shift: Floats) -> Floats:
        axis, centre = _axis(frame, middle, size, tilt_and_shift)
        radii = np.linalg.norm(np.cross(points - centre, axis), axis=1)
        return (radii - radii.mean()) / size

    flat = (points - middle) @ frame[:, 1:] / size
    circle = np.linalg.lstsq(
        np.column_stack([2 * flat, np.ones(len(flat))]), np.sum(flat**2, axis=1)
    )[0]
    fit = optimize.least_squares(misfits, [0, 0, *circle[:2]], xtol=1e-14, ftol=1e-14, gtol=1e-14)
    if (
        np.abs(fit.fun).max() > 0.02
        or np.linalg.norm(fit.x[2:]) > 20
        or np.ptp(flat, axis=0).min() < 1e-3
    ):
        raise InputError('a pin needs a bore or another round face. Use "clamp" or "roller".')
    axis, centre = domain.comm.bcast(
        _axis(frame, middle, size, fit.x * [*[domain.dim == 3] * 2, 1, 1])
    )
    ways = np.zeros(normals.shape)
    around = np.cross(axis, local - centre)[:, : domain.dim]
    ways[on] = around / np.linalg.norm(around, axis=1, keepdims=True)
    return ways


def _axis(frame: Floats, middle: Floats, size: float, values: Floats) -> tuple[Floats, Floats]:
    """The unit axis and a point on it, tilted and shifted from the frame's first."""
    axis = frame @ np.append(1, values[:2])
    return axis / np.linalg.norm(axis), middle + size * frame[:, 1:] @ values[2:]
