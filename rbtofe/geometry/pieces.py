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


def _join(count: int, cells: Indices) -> tuple[int, Indices]:
    """The components of `count` nodes, as cells join them."""
    return _components(count, np.repeat(cells[:, 0], cells.shape[1]), cells.ravel())


def label_pieces(domain: Nodes) -> tuple[int, Indices]:
    """The number of pieces that share no node, and each local node's piece. Collective."""
    comm = domain.comm
    cells = domain.cell_nodes
    owned = domain.node_map.size_local
    count, labels = _join(len(domain.coordinates), cells)
    labels = labels + offset(comm, count)
    # A ghost node ties its local piece to the piece that its owner sees.
    at_owner = domain.with_ghosts(labels[:owned].astype(float)).astype(int)
    pairs = np.column_stack([labels[owned:], at_owner[owned:]])
    ties = np.concatenate(comm.allgather(np.unique(pairs, axis=0)))
    pieces, merged = _components(comm.allreduce(count), ties[:, 0], ties[:, 1])
    return pieces, merged[labels]


def faces_of(domain: Domain) -> Nodes:
    """The cells with their faces in the place of nodes. Collective."""
    topology = domain.linked_mesh.topology
    count = len(domain.volumes)
    side = domain.dim - 1
    topology.create_connectivity(domain.dim, side)
    links = topology.connectivity(domain.dim, side)
    face_map = topology.index_map(side)
    places = np.empty((face_map.size_local + face_map.num_ghosts, 0))
    sides = domain.dim + 1 if domain.cell_nodes.shape[1] == domain.dim + 1 else 2 * domain.dim
    return Nodes(
        domain.comm, face_map, places, links.array[: links.offsets[count]].reshape(count, sides)
    )


def joined_to(links: Nodes, cells: Mask, seeds: Mask) -> Mask:
    """A mask of the `cells` that reach one of `seeds` through cells sharing a node. Collective."""
    rows = links.cell_nodes
    labels = _join(len(links.coordinates), rows[cells])[1][rows[:, 0]]
    reached = cells & seeds
    before = -1
    while (count := links.comm.allreduce(int(reached.sum()))) > before:
        touched = cells & links.mark(rows[reached].ravel())[rows].any(axis=1)
        reached = cells & np.isin(labels, labels[touched])
        before = count
    return reached
