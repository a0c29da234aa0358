"""A design on a lattice of equal bricks, solved on bricks of twice the side. Collective.

A coarse brick holds up to 2^dim cells, and has the modulus of their mean density. With the
interpolation P from the coarse nodes to the fine ones, the coarse loads are Pᵀ f, and P u stands
for the displacements. So the design, its maps and its gradients all stay on the fine cells.
"""

from dataclasses import replace

import dolfinx
import numpy as np
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.exchange import number_shared, row_owners
from rbtofe.common.parallel import Comm, total
from rbtofe.geometry.centres import Centres
from rbtofe.geometry.nodes import Cells, Nodes
from rbtofe.solvers.kernels.elements import Springs, create_elements
from rbtofe.solvers.linear import SolverSettings
from rbtofe.structures.continuum import Continuum
from rbtofe.structures.elastic import ElasticAnalysis, ElasticStructure
from rbtofe.structures.supports import Supports


class CoarseGrid:
    """Solves the designs of a structure approximately, at a fraction of the cost.

    Each rank has the coarse bricks of its own cells. Ranks that share a brick each add their part
    of its stiffness. A coarse unknown is held if any held fine one is interpolated from it. The
    solves have the slack of the structure's own solver, and count among its solves.

    Args:
        structure: One whose cells are its elements, with no oblique or moving supports.
        spacing: The sides of its cells.
    """

    def __init__(self, structure: ElasticStructure, spacing: Floats) -> None:
        self._structure, body = structure, structure.body
        comm, dim, lower = structure.comm, body.nodes.dim, body.cells.lower
        places = np.round((body.nodes.coordinates - lower) / spacing).astype(np.int64)
        shape = tuple(np.round((body.cells.upper - lower) / spacing).astype(int) // 2 + 2)
        strides = np.array(np.ravel_multi_index(tuple(np.eye(dim, dtype=int)), shape))
        first = places[body.elements.cell_nodes[0]]
        corners = first - first.min(axis=0)  # in the order of the elements' matrices
        cell_places = np.floor((body.cells.midpoints - lower) / spacing).astype(np.int64)

        def points(keys: Indices) -> Floats:
            return lower + 2 * spacing * np.column_stack(np.unravel_index(keys, shape))

        bricks, brick_map = _distribute(comm, cell_places // 2 @ strides)
        keys, node_map = _distribute(comm, bricks[:, None] + corners @ strides)
        brick_nodes = _positions(keys, bricks[:, None] + corners @ strides)
        self._brick_of = _positions(bricks, cell_places // 2 @ strides)
        self._bricks = Nodes(comm, brick_map, points(bricks) + spacing, brick_nodes[:0])
        self._nodes = nodes = Cells(comm, node_map, points(keys), brick_nodes)
        self._shares = np.broadcast_to(body.shares, len(cell_places)) / len(corners)
        self._own_shares = np.bincount(self._brick_of, self._shares)
        self._brick_shares = self._bricks.accumulate(self._own_shares)
        nodes.volumes = self._own_shares * (2 * spacing).prod()

        parents = _positions(keys, np.column_stack([(places + c) // 2 @ strides for c in corners]))
        starts = np.arange(0, parents.size + 1, len(corners))
        entries = (np.full(parents.size, 1 / len(corners)), parents.ravel(), starts)
        self._prolongation = sparse.csr_array(entries, shape=(len(places), len(keys)))
        self._prolongation.sum_duplicates()
        self._restriction = self._prolongation[: body.nodes.node_map.size_local].T

        fixed = nodes.accumulate(self._prolongation.T @ (1.0 * body.supports.fixed)) > 0
        springs = body.supports.springs
        if springs is not None:
            offsets = places[springs.cell_nodes] - cell_places[springs.cells, None] // 2 * 2
            springs = self._coarse_springs(springs, offsets / 2, corners)
        matrix = 2.0 ** (dim - 2) * body.elements.matrix(body.elements.shape_of[0])
        full = matrix.reshape(1, len(corners), dim, len(corners), dim)
        coarse = replace(
            body,
            nodes=nodes,
            cells=nodes,
            centres=Centres.uncut(nodes.coordinates, brick_nodes),
            elements=create_elements(
                full.__getitem__, 1, np.zeros(len(bricks), np.int32), brick_nodes
            ),
            supports=Supports(fixed, springs=springs),
            shares=self._own_shares,
        )
        method = "multigrid" if structure.solver.method == "multigrid" else "auto"
        settings = SolverSettings(method, structure.settings.rtol)
        self._coarse = Continuum(coarse, structure.loads[:, :0], settings)
        self._coarse.solver.clock = structure.clock

    def _coarse_springs(self, springs: Springs, within: Floats, corners: Indices) -> Springs:
        """Pᵀ S P, given where in its brick each node of a spring lies, from 0 to 1."""
        bricks, rows = np.unique(self._brick_of[springs.cells], return_inverse=True)
        count, dim = corners.shape
        values = np.prod(1 - np.abs(within[:, :, None] - corners), axis=3)
        full = np.zeros((len(bricks), count * dim, count * dim))
        for row, shape, weights in zip(rows, springs.shape_of, values, strict=True):
            interpolation = np.kron(weights, np.eye(dim))
            full[row] += interpolation.T @ springs.matrix(shape) @ interpolation
        shape_of, nodes = np.arange(len(bricks), dtype=np.int32), self._nodes.cell_nodes[bricks]
        matrices = full.reshape(len(bricks), count, dim, count, dim)
        halves = create_elements(matrices.__getitem__, len(bricks), shape_of, nodes).halves
        return Springs(halves, shape_of, nodes, bricks, 1 / self._own_shares[bricks])

    def _moduli(self, density: Floats) -> Floats:
        """This rank's part of each brick's modulus."""
        sums = self._bricks.accumulate(np.bincount(self._brick_of, self._shares * density))
        interpolation = self._structure.body.interpolation
        return self._own_shares * interpolation.value(sums / self._brick_shares)

    def blur(self, density: Floats) -> float:
        """The share of a design's stiffness that is lost by averaging its density over the bricks.

        It is 0 for a uniform design, and grows as members and borders get as fine as the bricks.
        """
        fine = self._shares @ self._structure.body.interpolation.value(density)
        sums = total(self._structure.comm, [self._moduli(density).sum(), fine])
        return float(1 - sums[0] / sums[1])

    def analyze(self, density: Floats) -> ElasticAnalysis:
        """The design as the coarse bricks have it, without stresses or modes."""
        structure, nodes = self._structure, self._nodes
        body, loads = structure.body, structure.load_basis(density)
        shape = (-1, nodes.dim, len(loads))
        forces = nodes.accumulate(self._restriction @ loads.T.reshape(-1, nodes.dim * len(loads)))
        forces = forces[: nodes.node_map.size_local].reshape(shape)
        own, fine = self._coarse.solver, structure.solver
        own.slack, own.iterations = fine.slack, 0
        solved, flexibility = self._coarse.solve(self._moduli(density), forces, None, 1.0, "loads")
        fine.solves += len(loads)
        fine.iterations += own.iterations
        displacements = (self._prolongation @ solved.reshape(len(solved), -1)).reshape(shape)
        moduli = body.shares * body.interpolation.value(density)
        return ElasticAnalysis(
            structure, density, moduli, 1.0, flexibility, displacements, None, False
        )

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._coarse.destroy()


def _distribute(comm: Comm, keys: Indices) -> tuple[Indices, dolfinx.common.IndexMap]:
    """The distinct keys with this rank's own first, and their map. Ranks may share keys."""
    keys = np.unique(keys)
    numbers, owned = number_shared(comm, keys)
    count, ghosts = int(owned.sum()), numbers[~owned].astype(np.int64)
    owners = row_owners(comm, count, ghosts).astype(np.int32)
    index_map = dolfinx.common.IndexMap(comm, count, ghosts, owners, 1)
    return np.append(keys[owned], keys[~owned]), index_map


def _positions(keys: Indices, wanted: Indices) -> Indices:
    """Where each of the `wanted` stands among the distinct keys. Not collective."""
    table = np.zeros(np.ptp(keys) + 1, np.int32)
    table[keys - keys.min()] = np.arange(len(keys))
    return table[wanted - keys.min()]
