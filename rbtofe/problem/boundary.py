"""Load patterns and displacement probes from their tables. All of it is collective."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError, naming
from rbtofe.common.parallel import total
from rbtofe.geometry.nodes import Cells
from rbtofe.geometry.regions import AXES, Selector
from rbtofe.mechanics.loads import Factor, Pattern, turning_parts
from rbtofe.mechanics.nodal_loads import spread_moment
from rbtofe.problem.places import Places, Profile
from rbtofe.problem.resultants import resultant_factor
from rbtofe.problem.schema import LimitTable, LoadTable
from rbtofe.problem.variables import Variables


def build_patterns(
    places: Places, key: str, table: LoadTable, variables: Variables
) -> list[Pattern]:
    """One load as patterns: a single one, or three if its angle is random."""
    domain = places.nodes
    forces, scale = _nodal_forces(places, key, table), variables.quantity(table.scale)
    forces = forces * resultant_factor(places, key, table)
    if scale.index is None:
        forces = scale.mean * forces
    pattern = partial(Pattern, case=table.case, is_weight=table.weight is not None)
    if table.angle is None:
        return [pattern(forces, Factor(scale.index))]

    stated = table.axis or "z"
    axis = np.eye(3)[AXES.index(stated)] if isinstance(stated, str) else np.array(stated)
    if len(axis) != 3 or not axis.any() or (domain.dim == 2 and axis[:2].any()):
        raise InputError(f"{key}.axis: needs 3 components, not all zero; in 2D it is along z.")
    steady, cosine, sine = turning_parts(forces, axis)
    angle = variables.quantity(table.angle)
    if angle.index is None:
        turn = np.radians(angle.mean)
        turned = steady + np.cos(turn) * cosine + np.sin(turn) * sine
        return [pattern(turned, Factor(scale.index))]
    return [
        pattern(cosine, Factor(scale.index, angle.index)),
        pattern(sine, Factor(scale.index, angle.index, lag=90)),
        pattern(steady, Factor(scale.index)),
    ]


def build_probes(places: Places, key: str, table: LimitTable) -> list[Floats]:
    """The unit loads whose work is a limit's displacement: along its direction, or each axis."""
    if table.response != "displacement":
        return []
    domain = places.nodes
    directions: Floats = np.eye(domain.dim)
    if table.direction is not None:
        direction = _vector(domain, f"{key}.direction", table.direction)
        if not direction.any():
            raise InputError(f"{key}.direction: is zero. Leave it out to limit the magnitude.")
        directions = direction[None] / np.linalg.norm(direction)
    shares = _shares(places, key, table.at, table.on, None)
    return [np.outer(shares, direction) for direction in directions]


def _vector(domain: Cells, key: str, components: Sequence[float]) -> Floats:
    if len(components) != domain.dim:
        hint = " A 3D problem needs a Volume in its geometry." if domain.dim == 2 else ""
        raise InputError(
            f"{key}: has {len(components)} components, but the mesh is {domain.dim}D.{hint}"
        )
    return np.array(components)


def _shares(
    places: Places, key: str, at: Sequence[float] | None, on: Selector | None, profile: Profile
) -> Floats:
    """Nodal weights that sum to 1, spread over a point or a region."""
    with naming(f"{key}.{'at' if on is None else 'on'}"):
        measure = places.shares(np.array([at])) if on is None else places.measure(on, profile)
    net, gross = total(places.nodes.comm, [measure.sum(), np.abs(measure).sum()])
    if abs(net) <= 1e-9 * gross:
        raise InputError(f"{key}.profile: sums to zero, so it has no total. Give a traction.")
    return measure / net


def _nodal_forces(places: Places, key: str, table: LoadTable) -> Floats:
    domain = places.nodes
    if table.weight is not None:
        return _vector(domain, f"{key}.weight", table.weight)[None]
    if table.moment is not None:
        moment = np.array([0, 0, table.moment] if np.ndim(table.moment) == 0 else table.moment)
        if len(moment) != 3 or (np.ndim(table.moment) == 0) != (domain.dim == 2):
            raise InputError(f"{key}.moment: is one number in 2D, and three in 3D.")
        shares = _shares(places, key, None, table.on, table.profile)
        with naming(f"{key}.on"):
            return spread_moment(places.nodes, shares, moment)
    if table.force is not None:
        force = _vector(domain, f"{key}.force", table.force)
        return np.outer(_shares(places, key, table.at, table.on, table.profile), force)
    kind = "body" if table.body else "traction" if table.traction else "pressure"
    dim = domain.dim - (kind != "body")
    with naming(f"{key}.on"):
        found = places.kind(table.on, table.acts_on_faces)[0]
        if found != dim:
            shapes = ("points", "edges", "faces", "a volume")
            raise InputError(
                f"a {kind} load acts on {shapes[dim]}, but this selects {shapes[found]}. "
                "Change the region, or give the total as force."
            )
        if table.pressure is not None:
            return places.depth * table.pressure * places.pressure(table.on, table.profile)
        measure = places.measure(table.on, table.profile, table.acts_on_faces)
    return places.depth * np.outer(measure, _vector(domain, f"{key}.{kind}", getattr(table, kind)))
