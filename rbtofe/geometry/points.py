"""Find a point in the mesh, with the same result on any number of ranks. Collective."""

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import InputError, describe_point
from rbtofe.common.parallel import warn
from rbtofe.geometry.cell_measures import bound_cells
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.reference import pull_back

# In cell sizes: a point on a curved boundary lies a little outside the straight cells.
_MARGIN = 0.1
_DIGITS = 8  # kept in a comparison, so that rounding does not choose between cells or nodes


def locate_point(domain: Domain, point: Floats) -> tuple[Indices, Floats]:
    """The local nodes of the cell that holds a point, and their shape functions there.

    Both are empty on all ranks but one.
    """
    if len(point) != domain.dim:
        raise InputError(
            f"the point has {len(point)} coordinates, but the domain is {domain.dim}D."
        )
    low, high = bound_cells(domain.coordinates, domain.cell_nodes)
    margin = _MARGIN * (high - low)
    near = np.flatnonzero(np.all((low - margin <= point) & (point <= high + margin), axis=1))
    offer = (np.inf, 0, domain.comm.rank)
    best = 0
    if len(near):
        values, outside = pull_back(domain.coordinates[domain.cell_nodes[near]], point)
        outside = outside.round(_DIGITS)
        order = domain.cell_numbers[near]
        best = np.lexsort((order, outside))[0]
        offer = (outside[best], order[best], domain.comm.rank)
    distance, _, rank = min(domain.comm.allgather(offer))
    if distance > _MARGIN:
        raise InputError(
            f"the point {describe_point(point)} lies outside the mesh, which spans "
            f"{describe_point(domain.lower)} to {describe_point(domain.upper)}."
        )
    if rank != domain.comm.rank:
        return np.empty(0, int), np.empty(0)
    return domain.cell_nodes[near[best]], values[best]


def nearest_node(domain: Domain, point: Floats) -> Indices:
    """The local index of the node that stands for a point, on one rank; empty on the others."""
    nodes, weights = locate_point(domain, point)
    node = nodes[np.argsort(-weights.round(_DIGITS), kind="stable")[:1]]
    place = np.array(domain.comm.allreduce(domain.coordinates[node].tolist())[0])
    if np.linalg.norm(place - point) > domain.tolerance:
        warn(
            domain.comm,
            f"no node lies at {describe_point(point)}; "
            f"the nearest one, at {describe_point(place)}, stands in for it.",
        )
    return node
