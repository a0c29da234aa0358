"""The distributed mesh, as the other layers see it."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import InputError, describe_point
from rbtofe.common.parallel import total
from rbtofe.geometry.cell_measures import cell_sides, measure_cells
from rbtofe.geometry.cell_numbers import number_cells
from rbtofe.geometry.mesh_data import REGULAR_SIMPLEX
from rbtofe.geometry.nodes import Cells
from rbtofe.geometry.reference import shape_functions

_FLAT = 1e-12  # of the cube of its extent: a cell with less volume is flat
_TANGLED = 0.9  # a cell is tangled where |∫ det J| is below this share of ∫ |det J|
_TIE_BREAK = 1e-3  # keeps the sample points of a simplex off its faces


@dataclass(frozen=True)
class Region:
    """Mesh entities of one dimension, or points anywhere.

    Attributes:
        dim: The dimension of the entities: 0 for points, 1 for edges, and so on.
        entities: Local indices of the owned entities.
        points: Replicated coordinates, which stand in for entities where `dim` is 0.
    """

    dim: int
    entities: Indices
    points: Floats | None = None


class Domain(Cells):
    """The owned cells of a first-order mesh. Constructing it is collective.

    Attributes:
        mesh: The DOLFINx mesh.
        groups: The regions under each physical group's name and number; None where the group
            is not part of the mesh.
        stated_volume: See `MeshData`.
        curved_edges: See `MeshData`.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self.mesh = mesh
        geometry = mesh.geometry
        cells = mesh.topology.index_map(mesh.topology.dim)
        points = geometry.x[:, : mesh.topology.dim]
        owned = slice(cells.size_local)
        super().__init__(mesh.comm, geometry.index_map(), points, geometry.dofmaps[0][owned])
        self.groups: dict[str, list[Region | None]] = {}
        self.stated_volume: float | None = None
        self.curved_edges: Floats | None = None
        self.cell_count = cells.size_global
        self.cell_numbers = number_cells(mesh)
        self.lower = total(self.comm, self.coordinates.min(axis=0, initial=np.inf), MPI.MIN)
        self.upper = total(self.comm, self.coordinates.max(axis=0, initial=-np.inf), MPI.MAX)

        self.midpoints, self.volumes, signed = measure_cells(self.coordinates, self.cell_nodes)
        extents = cell_sides(self.coordinates, self.cell_nodes).max(axis=1)
        self._refuse_flat_cells(extents, np.abs(signed))
        per_cube = REGULAR_SIMPLEX[self.dim] if self.cell_nodes.shape[1] == self.dim + 1 else 1
        mean_log = total(self.comm, np.log(self.volumes / per_cube).sum()) / self.cell_count
        self.cell_size = float(np.exp(mean_log / self.dim))
        self.volume = float(total(self.comm, self.volumes.sum()))

    def _refuse_flat_cells(self, extents: Floats, net_volumes: Floats) -> None:
        bad = (net_volumes <= _FLAT * extents**self.dim) | (net_volumes < _TANGLED * self.volumes)
        places = self.comm.allreduce(self.midpoints[bad][:1].tolist())
        if places:
            raise InputError(
                f"the mesh has flat or tangled cells ({self.comm.allreduce(int(bad.sum()))} in "
                f"all), one near {describe_point(np.array(places[0]))}. Mesh it again."
            )

    def sample_points(self) -> Floats:
        """Points that fill each owned cell evenly, of shape (cells, points, dim)."""
        corners = self.cell_nodes.shape[1]
        places = (np.indices((3,) * self.dim).reshape(self.dim, -1).T + 0.5) / 3
        if corners == self.dim + 1:  # sorting folds the cube into one of its simplices
            places = np.diff(
                np.sort(places + _TIE_BREAK * np.arange(self.dim), axis=1), axis=1, prepend=0
            )
        return shape_functions(self.dim, corners, places)[0] @ self.coordinates[self.cell_nodes]

    def entity_nodes(self, dim: int, entities: Indices) -> Indices:
        """A row of local nodes for each entity. Collective."""
        if dim == self.dim:
            return self.cell_nodes[entities]
        mesh = self.linked_mesh
        mesh.topology.create_connectivity(dim, self.dim)
        mesh.topology.create_connectivity(self.dim, dim)
        return dolfinx.mesh.entities_to_geometry(mesh, dim, entities.astype(np.int32))

    @cached_property
    def linked_mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh on which facets and edges are made, and which a `Region` counts them in."""
        return self.mesh

    def release_links(self) -> None:
        """Give back the memory of the facets and edges, if they can be made again as they were."""
