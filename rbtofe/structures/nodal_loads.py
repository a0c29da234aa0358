"""Consistent nodal forces. Every function is collective, and returns an array on owned nodes."""

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError
from rbtofe.common.parallel import total
from rbtofe.geometry.domain import Domain, Region
from rbtofe.geometry.nodes import Nodes
from rbtofe.geometry.points import locate_point
from rbtofe.geometry.reference import nodal_integrals

_NO_INERTIA = 1e-9  # of the largest principal inertia: less is rounding, as about a line's own axis
_NO_EXTENT = 1e-20  # of the squared distance from the origin: a region that small is one point
_MOMENT_RTOL = 1e-6  # the share of a moment that may lie along an axis without inertia


def nodal_measure(domain: Domain, region: Region) -> Floats:
    """∫ N_i over a region: each node's part of its length, area or volume; a point counts as 1."""
    if region.points is not None:
        nodes, shape_values = zip(
            *(locate_point(domain, point) for point in region.points), strict=True
        )
        return domain.add_up(np.concatenate(nodes), np.concatenate(shape_values))
    rows = domain.entity_nodes(region.dim, region.entities)
    return domain.add_up(rows, nodal_integrals(region.dim, domain.coordinates[rows])[0])


def unit_pressure(domain: Domain, region: Region) -> Floats:
    """The forces −∫ N n dS of a unit pressure that pushes on outer facets."""
    rows = domain.entity_nodes(region.dim, region.entities)
    corners = domain.coordinates[rows]
    _, normal_integrals = nodal_integrals(region.dim, corners)
    cells = domain.linked_mesh.topology.connectivity(region.dim, domain.dim)
    inwards = domain.midpoints[cells.array[cells.offsets[region.entities]]] - corners.mean(axis=1)
    signs = np.sign(np.einsum("fnd,fd->f", normal_integrals, inwards))
    return domain.add_up(rows, signs[:, None, None] * normal_integrals)


def spread_moment(
    nodes: Nodes, shares: Floats, moment: Floats, firsts: Floats | None = None
) -> Floats:
    """Forces with a given moment M and no resultant, of shape (owned nodes, dim).

    They are f_i = ω × a_i, like the bending and torsion stresses of a beam. The `shares` w_i sum to
    1 over all ranks, r_i is a node's arm from their centroid, and a_i = w_i r_i. ω solves J ω = M
    for the inertia tensor J = Σ (a_i · r_i I − a_i r_iᵀ). M has three components, also in 2D.

    Quadratic elements need the consistent a_i = ∫ N_i r / ∫ 1 as `firsts`, or else the stress
    ripples from node to node.
    """
    levers, inertia = _inertia(nodes, shares, firsts)
    rotation = np.linalg.pinv(inertia, rtol=_NO_INERTIA) @ moment
    if np.linalg.norm(inertia @ rotation - moment) > _MOMENT_RTOL * np.linalg.norm(moment):
        raise InputError("this region has no lever arm for the moment. Use a larger one.")
    return np.cross(rotation, levers)[:, : nodes.dim]


def mean_rotation(nodes: Nodes, shares: Floats, firsts: Floats | None = None) -> Floats:
    """The forces whose work is a region's rotation about each axis, of shape (3, nodes, dim).

    They are those of `spread_moment` for a unit moment, or zero where there is no lever arm.
    """
    levers, inertia = _inertia(nodes, shares, firsts)
    rotations = np.linalg.pinv(inertia, rtol=_NO_INERTIA).T
    return np.cross(rotations[:, None], levers)[:, :, : nodes.dim]


def _inertia(nodes: Nodes, shares: Floats, firsts: Floats | None) -> tuple[Floats, Floats]:
    """The a_i of the owned nodes in three dimensions, and J; zero for a single point."""
    rest = ((0, 0), (0, 3 - nodes.dim))
    points = np.pad(nodes.coordinates[: len(shares)], rest)
    arms = points - total(nodes.comm, shares @ points)
    levers = shares[:, None] * arms if firsts is None else np.pad(firsts, rest)
    second_moments = total(nodes.comm, levers.T @ arms)
    is_point = np.trace(second_moments) < _NO_EXTENT * total(nodes.comm, shares @ points**2).sum()
    return levers, (np.trace(second_moments) * np.eye(3) - second_moments) * (not is_point)
