"""Element matrices from a UFL form, stored once for each distinct cell shape."""

from dataclasses import dataclass

import dolfinx
import numba
import numpy as np
import ufl

from rbtofe.common.arrays import Floats, Indices


@dataclass(frozen=True)
class ElementMatrices:
    """The matrices k_e of the owned cells.

    Attributes:
        matrices: One for each shape, with rows ordered by node, then by component.
        shape_of: Each cell's index into `matrices`.
        cell_nodes: Each cell's local nodes.
    """

    matrices: Floats
    shape_of: Indices
    cell_nodes: Indices

    @property
    def block(self) -> int:
        """The unknowns at each node."""
        return self.matrices.shape[1] // self.cell_nodes.shape[1]

    def energies(self, fields: Floats, weights: Floats) -> Floats:
        """Σ_ij W_ij u_iᵀ k_e u_j in each cell, for ghosted fields of shape (nodes, block, k)."""
        # In the eigenbasis of W the double sum is a single one, often of one or two terms.
        scales = np.sqrt(np.abs(weights).max(axis=0) + np.abs(weights).max(axis=1))
        scales[scales == 0] = 1
        values, axes = np.linalg.eigh((weights + weights.T) / 2 / np.outer(scales, scales))
        energy = np.zeros(len(self.shape_of))
        for value, axis in zip(values, axes.T, strict=True):
            if abs(value) > 1e-15 * np.abs(values).max():
                field = fields @ (scales * axis)
                _add_energy(self.matrices, self.shape_of, self.cell_nodes, field, value, energy)
        return energy


@numba.njit(cache=True, fastmath=True)
def _add_energy(
    matrices: Floats, shape_of: Indices, cells: Indices, field: Floats, weight: float, out: Floats
) -> None:
    block, size = field.shape[1], matrices.shape[1]
    local = np.empty(size)
    for cell in range(len(cells)):
        for corner in range(cells.shape[1]):
            for axis in range(block):
                local[corner * block + axis] = field[cells[cell, corner], axis]
        matrix, energy = matrices[shape_of[cell]], 0.0
        for row in range(size):
            force = 0.0
            for column in range(size):
                force += matrix[row, column] * local[column]
            energy += force * local[row]
        out[cell] += weight * energy


def tabulate_elements(form: ufl.Form) -> ElementMatrices:
    """Evaluate a bilinear form on first-order Lagrange elements, cell by cell. Collective.

    The form is one cell integral that does not depend on position, with constants but no
    coefficients.
    """
    compiled = dolfinx.fem.form(form, jit_options={"timeout": 120})
    space = compiled.function_spaces[0]
    cell_nodes, points = compiled.mesh.geometry.dofmaps[0], compiled.mesh.geometry.x
    corners = points[cell_nodes] - points[cell_nodes[:, :1]]
    outline = corners.reshape(len(corners), 3 * corners.shape[1])
    rounded = np.round(outline / (1e-9 * np.abs(outline).max(initial=1e-300))).astype(np.int64)
    _, first, shape_of = np.unique(
        rounded.view(f"V{8 * rounded.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    # Shapes in the order of their first cell keep the passes over cells sequential in memory.
    first, shape_of = np.sort(first), np.argsort(np.argsort(first))[shape_of]

    size = cell_nodes.shape[1] * space.dofmap.bs
    matrices = np.zeros((len(first), size, size))
    ffi, kernel = compiled.module.ffi, compiled.ufcx_form.form_integrals[0].tabulate_tensor_float64
    constants = ffi.from_buffer("double[]", dolfinx.fem.pack_constants(compiled))
    out, geometry = ffi.from_buffer("double[]", matrices), ffi.from_buffer("double[]", outline)
    null = ffi.NULL
    for shape, cell in enumerate(first.tolist()):
        place = geometry + cell * outline.shape[1]
        kernel(out + shape * size**2, null, constants, place, null, null, null)
    return ElementMatrices(matrices, shape_of.astype(np.int32), cell_nodes)
