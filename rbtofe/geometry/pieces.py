"""Find the connected pieces of a distributed mesh."""

import numpy as np
from scipy import sparse

from rbtofe.common.arrays import Indices, Mask
from rbtofe.common.parallel import offset
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.nodes import Nodes


def _components(count: int, first: Indices, second: Indices) -> tuple[int, Indices]:
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return sparse.csgraph.connected_components(links, directed=False)


def label_pieces(domain: Nodes) -> tuple[int, Indices]:
    """The number of pieces that share no node, and each local node's piece. Collective."""
    comm, cells, owned = domain.comm, domain.cell_nodes, domain.node_map.size_local
    hubs = np.repeat(cells[:, 0], cells.shape[1])
    count, labels = _components(len(domain.coordinates), hubs, cells.ravel())
    labels = labels + offset(comm, count)
    # A ghost node ties its local piece to the piece that its owner sees.
    at_owner = domain.with_ghosts(labels[:owned].astype(float)).astype(int)
    ties = np.concatenate(comm.allgather(np.unique(np.column_stack([labels, at_owner]), axis=0)))
    pieces, merged = _components(comm.allreduce(count), ties[:, 0], ties[:, 1])
    return pieces, merged[labels]


def joined_to(domain: Domain, cells: Mask, seeds: Mask) -> Mask:
    """Those of `cells` that reach one of `seeds` through the faces of others. Collective."""
    topology, count = domain.mesh.topology, len(cells)
    topology.create_connectivity(domain.dim, domain.dim - 1)
    links = topology.connectivity(domain.dim, domain.dim - 1)
    rows, face_map = (
        links.array[: links.offsets[count]].reshape(count, -1),
        topology.index_map(domain.dim - 1),
    )
    size = face_map.size_local + face_map.num_ghosts
    faces, own = Nodes(domain.comm, face_map, np.empty((size, 0)), rows), rows[cells]
    labels = _components(size, np.repeat(own[:, 0], own.shape[1]), own.ravel())[1][rows[:, 0]]
    reached, before = cells & seeds, -1
    while (now := domain.comm.allreduce(int(reached.sum()))) > before:
        touched = cells & faces.mark(rows[reached].ravel())[rows].any(axis=1)
        reached, before = cells & np.isin(labels, labels[touched]), now
    return reached
