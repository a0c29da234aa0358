"""Select parts of a domain by physical group or by coordinates. All of it is collective."""

from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.errors import InputError, describe_point, suggest
from rbtofe.geometry.domain import Domain, Region
from rbtofe.geometry.mesh_data import ENTITIES
from rbtofe.geometry.nodes import Cells
from rbtofe.geometry.points import nearest_node

# A group's name or number; the numbers of some entities; or ranges along axes, and shapes.
type Selector = str | Mapping[str, Any]
AXES = "xyz"
SHAPES = {"sphere": ("center", "radius"), "cylinder": ("start", "end", "radius")}
_INSET = 0.2  # in cell sizes: how far inside a shape a node has to lie for the shape to hold cells


def is_named(selector: Selector) -> bool:
    """Whether a selector names groups or entities, and not coordinates. Not collective."""
    return isinstance(selector, str) or any(key in ENTITIES.values() for key in selector)


def select_nodes(domain: Domain, selector: Selector) -> Mask:
    """A mask of the local nodes in a region, ghosts included."""
    if not is_named(selector):
        nodes = within(domain, selector, domain.coordinates)
        if not domain.comm.allreduce(int(nodes.sum())):
            raise nothing_there(domain)
        return nodes
    listed = [np.empty(0, int)]
    for region in find_group(domain.groups, selector):
        if region.points is not None:
            listed += [nearest_node(domain, point) for point in region.points]
        else:
            listed.append(domain.entity_nodes(region.dim, region.entities).ravel())
    return domain.mark(np.concatenate(listed))


def select_cells(domain: Domain, selector: Selector) -> Mask:
    """The owned cells in a region, or those that touch it if it is a point, edge or face."""
    region = select_region(domain, selector)
    if region.dim < domain.dim:
        return np.any(select_nodes(domain, selector)[domain.cell_nodes], axis=1)
    return np.isin(np.arange(len(domain.volumes)), region.entities)


def select_region(domain: Domain, selector: Selector) -> Region:
    """The entities of the highest dimension that a region holds.

    By coordinates, a cell counts if its centre is inside, and a face or an edge if all of it is.
    """
    if is_named(selector):
        return named_region(domain.groups, selector)
    assert not isinstance(selector, str)
    pinned = sum(ends[0] == ends[1] for key, ends in selector.items() if key in AXES)
    if SHAPES.keys() & selector.keys():
        # Straight cells bulge into a bore, so a shape has cells only if it has nodes well inside.
        deep = within(domain, selector, domain.coordinates, _INSET * domain.cell_size)
        pinned = max(pinned, not domain.comm.allreduce(int(deep.sum())))
    inside = within(domain, selector, domain.coordinates)
    for dim in range(domain.dim - pinned, -1, -1):
        if dim == domain.dim:
            chosen = within(domain, selector, domain.midpoints)
        else:
            domain.linked_mesh.topology.create_entities(dim)
            owned = np.arange(domain.linked_mesh.topology.index_map(dim).size_local)
            chosen = np.all(inside[domain.entity_nodes(dim, owned)], axis=1)
        if domain.comm.allreduce(int(chosen.sum())):
            return Region(dim, np.flatnonzero(chosen))
    raise nothing_there(domain)


def outer_facets(domain: Domain) -> Indices:
    """The owned facets on the boundary."""
    domain.linked_mesh.topology.create_connectivity(domain.dim - 1, domain.dim)
    return dolfinx.mesh.exterior_facet_indices(domain.linked_mesh.topology)


def named_region(
    groups: Mapping[str, list[Region | None]], name: Selector, preferred: int | None = None
) -> Region:
    """A group's region of the `preferred` dimension if it has one, and else of its highest."""
    return max(find_group(groups, name), key=lambda region: (region.dim == preferred, region.dim))


def find_group(groups: Mapping[str, list[Region | None]], name: Selector) -> list[Region]:
    """The regions of a physical group, one for each dimension; or one of numbered entities."""
    if not isinstance(name, str):
        ((kind, numbers),) = name.items()
        keys = [f"{kind} {number}" for number in numbers]
        if missing := [key for key in keys if key not in groups]:
            raise InputError(
                f"the geometry has no {missing[0]}. `rbtofe check` lists and draws them."
            )
        parts = [find_group(groups, key)[0] for key in keys]
        return [Region(parts[0].dim, np.unique(np.concatenate([part.entities for part in parts])))]
    alike = [other for other in groups if other.lower() == name.lower()]
    if name not in groups and len(alike) != 1:
        names = [other for other in groups if not other.split()[-1].isdigit()] or groups
        raise InputError(
            f"there is no physical group {name!r}. {suggest(name, names)} "
            "Coordinates, such as { x = 0 }, also select a region."
        )
    regions = groups[name if name in groups else alike[0]]
    if name.isdigit() and len(regions) > 1:
        raise InputError(f"groups of several dimensions have the number {name}. Use a name.")
    if any(region is None for region in regions):
        raise InputError(
            f"the physical group {name!r} is not part of the cells' mesh. "
            "Embed it in the surface or volume, or join them with BooleanFragments."
        )
    return [region for region in regions if region is not None]


def within(domain: Cells, selector: Selector, points: Floats, inset: float = 0.0) -> Mask:
    """Which points lie in all ranges and shapes, by `inset` for a radius. Not collective."""
    assert not isinstance(selector, str)
    inside = np.ones(len(points), dtype=bool)
    slack = domain.tolerance
    for key, value in selector.items():
        if key in SHAPES:
            *places, radius = (np.array(value[name]) for name in SHAPES[key])
            if any(len(place) != domain.dim for place in places):
                raise InputError(f"the {key} needs {domain.dim} coordinates for each point.")
            offsets = points - places[0]
            axis = places[-1] - places[0]
            if length := np.linalg.norm(axis):
                along = offsets @ axis / length
                inside &= (along >= -slack) & (along <= length + slack)
                offsets = offsets - np.outer(along, axis / length)
            inside &= np.linalg.norm(offsets, axis=1) <= radius + slack - inset
        elif AXES.index(key) >= domain.dim:
            raise InputError("the domain is 2D, and has no z.")
        else:
            along = points[:, AXES.index(key)]
            inside &= (along >= value[0] - slack) & (along <= value[1] + slack)
    return inside


def nothing_there(domain: Domain) -> InputError:
    """The error for a region that holds nothing. Not collective."""
    return InputError(
        f"no node lies there. The mesh spans {describe_point(domain.lower)} to "
        f"{describe_point(domain.upper)}, in cells of about {domain.cell_size:.3g}. "
        "Correct the coordinates, or give a range such as { x = [0, 0.1] }."
    )
