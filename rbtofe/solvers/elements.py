"""Element matrices from a UFL form, stored once for each distinct cell shape."""

from dataclasses import dataclass

import dolfinx
import numpy as np
import ufl
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import aligned_zeros, entry, kernel, load, store, zeros

_CHUNK = 8192
_SAME = 1e-9  # relative difference in the corners of cells that share a matrix


@dataclass(frozen=True)
class ElementMatrices:
    """The matrices k_e = H + Hᵀ of the owned cells.

    Attributes:
        halves: H for each shape. It has a block, stored by columns, for each pair of corners
            a ≤ b, in the order of `np.triu_indices`.
        shape_of: Each cell's index into `halves`.
        cell_nodes: Each cell's local nodes.
    """

    halves: Floats
    shape_of: Indices
    cell_nodes: Indices

    @property
    def block(self) -> int:
        """The unknowns at each node."""
        return self.halves.shape[2]

    def matrix(self, shape: int) -> Floats:
        """One k_e, with rows ordered by node, then by component."""
        corners = self.cell_nodes.shape[1]
        half = np.zeros((corners, corners, self.block, self.block))
        half[np.triu_indices(corners)] = self.halves[shape]
        square = half.transpose(0, 3, 1, 2).reshape(corners * self.block, -1)
        return square + square.T

    def energies(self, fields: Floats, weights: Floats) -> Floats:
        """Σ_ij W_ij u_iᵀ k_e u_j in each cell, for ghosted fields of shape (nodes, block, k)."""
        # In the eigenbasis of W the double sum is a single one, often of one or two terms.
        scales = np.sqrt(np.abs(weights).max(axis=0) + np.abs(weights).max(axis=1))
        scales[scales == 0] = 1
        values, axes = np.linalg.eigh((weights + weights.T) / 2 / np.outer(scales, scales))
        kept = np.flatnonzero(np.abs(values) > 1e-15 * np.abs(values).max())
        modes = aligned_zeros((len(kept), len(fields), 4), np.float64)
        for mode, axis in zip(modes, axes.T[kept], strict=True):
            mode[:, : self.block] = np.tensordot(fields, scales * axis, 1)
        components = tuple(range(self.block))  # a tuple's length is a constant to the compiler
        return _energies(
            self.halves, self.shape_of, self.cell_nodes, modes, values[kept], components
        )


@kernel
def _energies(
    halves: Floats,
    shape_of: Indices,
    cells: Indices,
    modes: Floats,
    weights: Floats,
    components: tuple[int, ...],
) -> Floats:
    corners, block, count = cells.shape[1], len(components), modes.shape[1]
    energies, lanes = np.empty(len(cells)), np.empty(4)
    for cell in range(len(cells)):
        energy = zeros(modes, 4)
        for k in range(len(modes)):
            column = np.int64(shape_of[cell]) * halves.shape[1] * block * block
            for a in range(corners):
                force = zeros(modes, 4)
                for b in range(a, corners):
                    place = 4 * (k * count + entry(cells, corners * cell + b))
                    part = load(halves, column, 4) * entry(modes, place)
                    for j in range(1, block):
                        part += load(halves, column + block * j, 4) * entry(modes, place + j)
                    force, column = force + part, column + block * block
                own = load(modes, 4 * (k * count + entry(cells, corners * cell + a)), 4)
                energy += force * own * weights[k]
        store(lanes, 0, energy)
        energies[cell] = 2 * (lanes[0] + lanes[1] + lanes[2])
    return energies


def node_pattern(cells: Indices, count: int) -> sparse.csr_array:
    """Which of `count` nodes share a cell. A negative entry of `cells` is no node."""
    present = cells >= 0
    starts = np.append(0, np.cumsum(present.sum(axis=1)))
    entries = (np.ones(starts[-1], dtype=bool), cells[present], starts)
    incidence = sparse.csr_array(entries, shape=(len(cells), count))
    pattern = incidence.T.tocsr() @ incidence
    pattern.sort_indices()
    return pattern


@kernel
def find_slots(cells: Indices, starts: Indices, columns: Indices) -> Indices:
    """For each pair of a cell's nodes, the place of the second in the row of the first."""
    slots = np.zeros((len(cells), cells.shape[1], cells.shape[1]), np.int16)
    for cell in range(len(cells)):
        for a, node in enumerate(cells[cell]):
            if node >= 0:
                row = columns[starts[node] : starts[node + 1]]
                for b, other in enumerate(cells[cell]):
                    slots[cell, a, b] = np.searchsorted(row, other)
    return slots


def tabulate_elements(form: ufl.Form) -> ElementMatrices:
    """Evaluate a symmetric bilinear form on first-order Lagrange elements. Collective.

    The form is one cell integral that does not depend on position, with constants but no
    coefficients, and at most three unknowns at a node.
    """
    compiled = dolfinx.fem.form(form, jit_options={"timeout": 120})
    points, block = compiled.mesh.geometry.x, compiled.function_spaces[0].dofmap.bs
    cell_nodes = _align_bricks(points, compiled.mesh.geometry.dofmaps[0])
    first, shape_of = _find_shapes(points, cell_nodes)
    corners = cell_nodes.shape[1]
    rows, columns = np.triu_indices(corners)
    halves = aligned_zeros((len(first), len(rows), block, block), np.float64)

    ffi, tabulate = (
        compiled.module.ffi,
        compiled.ufcx_form.form_integrals[0].tabulate_tensor_float64,
    )
    constants, null = ffi.from_buffer("double[]", dolfinx.fem.pack_constants(compiled)), ffi.NULL
    for start in range(0, len(first), _CHUNK):
        outlines = _outlines(points, cell_nodes[first[start : start + _CHUNK]])
        full = np.zeros((len(outlines), corners, block, corners, block))
        out, geometry = ffi.from_buffer("double[]", full), ffi.from_buffer("double[]", outlines)
        for shape in range(len(full)):
            place = geometry + shape * 3 * corners
            tabulate(out + shape * (corners * block) ** 2, null, constants, place, null, null, null)
        halves[start : start + _CHUNK] = full.transpose(0, 1, 3, 4, 2)[:, rows, columns]
    for pair in np.flatnonzero(rows == columns):
        halves[:, pair] /= 2
    # Compiling now keeps it out of the first iteration's time.
    ElementMatrices(halves, shape_of[:0], cell_nodes[:0]).energies(
        np.ones((0, block, 1)), np.eye(1)
    )
    return ElementMatrices(halves, shape_of, cell_nodes)


def _outlines(points: Floats, cells: Indices) -> Floats:
    return points[cells] - points[cells[:, :1]]


def _align_bricks(points: Floats, cells: Indices) -> Indices:
    """Count the corners of every brick along x, y and z, whichever way the mesher turned it."""
    cells = cells.copy()
    if cells.shape[1] != 8:
        return cells
    for start in range(0, len(cells), _CHUNK):
        chunk = cells[start : start + _CHUNK]
        corners = points[chunk]
        low, high = corners.min(axis=1, keepdims=True), corners.max(axis=1, keepdims=True)
        places = (corners - low) / (high - low)
        bricks = np.all(np.abs(places - places.round()) < 1e-6, axis=(1, 2))
        order = np.argsort(places[bricks].round() @ [1, 2, 4], axis=1)
        chunk[bricks] = np.take_along_axis(chunk[bricks], order, axis=1)
    return cells


def _find_shapes(points: Floats, cells: Indices) -> tuple[Indices, Indices]:
    """The first cell of each shape, and each cell's shape."""
    chunks = [cells[start : start + _CHUNK] for start in range(0, len(cells), _CHUNK)]
    model = _outlines(points, cells[:1])
    size = np.abs(model).max(initial=0)
    if all(np.abs(_outlines(points, chunk) - model).max() <= _SAME * size for chunk in chunks):
        return np.arange(len(model)), np.zeros(len(cells), np.int32)
    rounded = np.concatenate(
        [np.round(_outlines(points, chunk)[:, 1:] / (_SAME * size)).astype(int) for chunk in chunks]
    ).reshape(len(cells), -1)
    _, first, shape_of = np.unique(
        rounded.view(f"V{8 * rounded.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    # Shapes in the order of their first cell keep the passes over cells sequential in memory.
    return np.sort(first), np.argsort(np.argsort(first))[shape_of].astype(np.int32)
