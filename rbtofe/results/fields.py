"""A design as DOLFINx functions and XDMF, or gathered on one rank. All of it is collective."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.nodes import Cells, Nodes
from rbtofe.results.whole import WholeDesign


def cell_function(domain: Domain, values: Floats, name: str = "density") -> dolfinx.fem.Function:
    """A piecewise constant function from values on the owned cells."""
    space = dolfinx.fem.functionspace(domain.mesh, ("DG", 0))
    function = dolfinx.fem.Function(space, name=name)
    function.x.array[space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def nodal_function(nodes: Nodes, space: Any, values: Floats) -> dolfinx.fem.Function:
    """A function from ghosted values at a space's nodes, or without one at a mesh's own."""
    places = nodes.cell_nodes
    if space is None:
        assert isinstance(nodes, Domain)
        space = dolfinx.fem.functionspace(nodes.mesh, ("Lagrange", 1, (nodes.dim,)))
        places = space.dofmap.list[: len(places)]
    function = dolfinx.fem.Function(space, name="displacement")
    rows = function.x.array.reshape(-1, values.shape[1])
    rows[places] = values[nodes.cell_nodes]
    function.x.scatter_forward()
    return function


def write_xdmf(path: Path, domain: Domain, fields: Mapping[str, Floats]) -> None:
    """Write the mesh and its cell data in parallel."""
    with dolfinx.io.XDMFFile(domain.comm, path, "w") as file:
        file.write_mesh(domain.mesh)
        for name, values in fields.items():
            file.write_function(cell_function(domain, values, name))


def gather_design(cells: Cells, fields: Mapping[str, Floats]) -> WholeDesign | None:
    """The design on rank 0, with its cells in an order that does not depend on the ranks."""
    owned, numbers = cells.node_map.size_local, np.arange(len(cells.coordinates))
    shape, points = "interval", np.pad(cells.coordinates, ((0, 0), (0, 3 - cells.dim)))
    if isinstance(cells, Domain):
        geometry = cells.mesh.geometry
        shape, points = cells.mesh.topology.cell_name(), geometry.x
        numbers = geometry.input_global_indices
    own = (numbers[:owned], points[:owned], cells.cell_numbers, numbers[cells.cell_nodes])
    parts = cells.comm.gather((*own, *fields.values()))
    if parts is None:
        return None
    nodes, points, order, rows, *values = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(order)
    return WholeDesign(
        shape,
        points[np.argsort(nodes)],
        np.searchsorted(np.sort(nodes), rows[order]),
        {name: each[order] for name, each in zip(fields, values, strict=True)},
    )
