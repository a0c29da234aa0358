"""Write a design as VTU and XDMF. All of it is collective."""

from pathlib import Path

import dolfinx
import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.isolated import call_isolated
from rbtofe.common.parallel import on_root
from rbtofe.geometry.domain import Domain


def density_function(domain: Domain, density: Floats) -> dolfinx.fem.Function:
    """A piecewise constant function from values on the owned cells."""
    space = dolfinx.fem.functionspace(domain.mesh, ("DG", 0))
    function = dolfinx.fem.Function(space, name="density")
    function.x.array[space.dofmap.list[:, 0]] = density
    return function


def write_xdmf(path: Path, function: dolfinx.fem.Function) -> None:
    """Write the mesh and the density in parallel."""
    mesh = function.function_space.mesh
    with dolfinx.io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        file.write_function(function)


def write_vtu(path: Path, domain: Domain, density: Floats) -> None:
    """Gather the design and write it, in an order that does not depend on the ranks."""
    mesh, owned = domain.mesh, domain.node_map.size_local
    numbers = mesh.geometry.input_global_indices
    parts = domain.comm.gather(
        (
            numbers[:owned],
            mesh.geometry.x[:owned],
            mesh.topology.original_cell_index,
            numbers[domain.cell_nodes],
            density,
        )
    )

    def write() -> None:
        nodes, points, order, cells, values = map(np.concatenate, zip(*parts or (), strict=True))
        order = np.argsort(order)
        grid = (points[np.argsort(nodes)], np.searchsorted(np.sort(nodes), cells[order]))
        call_isolated(
            "rbtofe.results.vtk",
            "write_design",
            path,
            mesh.topology.cell_name(),
            *grid,
            values[order],
        )

    on_root(domain.comm, write)
