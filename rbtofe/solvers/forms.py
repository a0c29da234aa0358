"""Element matrices from a UFL form, by calling the kernel that FFCx compiles for it.

DOLFINx assembles global matrices, and does not hand out those of single cells.
"""

from dataclasses import dataclass
from typing import Self

import dolfinx
import numpy as np
import ufl

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import aligned_zeros
from rbtofe.solvers.compiler import compile_form
from rbtofe.solvers.kernels.elements import ElementMatrices, create_elements, to_halves

_CHUNK = 8192  # cells at a time, which bounds the temporary arrays
_MOVED_CHUNK = 512  # cells whose full matrices stay in the cache
_SAME_SHAPE = 1e-9  # relative difference in the corners of cells that share a matrix
_BRICK_TOLERANCE = 1e-6  # relative distance of a brick's corners from its bounding box's


class FormKernel:
    """Evaluates a symmetric bilinear form on cells of any shape, at the degree of their geometry.

    The form is one cell integral that does not depend on position, with constants but no
    coefficients, and at most three unknowns at a node. Compiling it is collective. Cells that
    differ only by a translation have one shape, and share a matrix.

    Attributes:
        cell_nodes: The local nodes of the owned cells, with every brick oriented alike.
        shape_of: Each cell's index into `outlines`.
        outlines: Each shape's nodes relative to its first, of shape (shapes, nodes, 3).
    """

    def __init__(self, form: ufl.Form) -> None:
        self._form = compiled = compile_form(form)
        points = compiled.mesh.geometry.x
        owned = compiled.mesh.topology.index_map(compiled.mesh.topology.dim).size_local
        cells = compiled.mesh.geometry.dofmaps[0][:owned]
        self.cell_nodes, self.shape_of, self.outlines = _classify(points, cells, 3)

    def __call__(self, outlines: Floats) -> Floats:
        """The full matrices of cells with corners of shape (cells, corners, 3)."""
        ffi = self._form.module.ffi
        count, corners, _ = outlines.shape
        block = self._form.function_spaces[0].dofmap.bs
        null = ffi.NULL
        tabulate = self._form.ufcx_form.form_integrals[0].tabulate_tensor_float64
        full = np.zeros((count, corners, block, corners, block))
        arrays = (full, dolfinx.fem.pack_constants(self._form), np.ascontiguousarray(outlines))
        out, constants, geometry = (ffi.from_buffer("double[]", array) for array in arrays)
        for cell in range(count):
            place = geometry + cell * 3 * corners
            tabulate(out + cell * (corners * block) ** 2, null, constants, place, null, null, null)
        return full

    def elements(self) -> ElementMatrices:
        """The matrices of the mesh's own cells, with every rectangle oriented alike as well.

        Rectangles keep their corners in `cell_nodes`, by which stored designs number the subcells.
        """
        mesh = self._form.mesh
        cells, shape_of, outlines = self.cell_nodes, self.shape_of, self.outlines
        if mesh.geometry.dim == 2 and cells.shape[1] == 4:
            cells, shape_of, outlines = _classify(mesh.geometry.x, cells, 2)
        return create_elements(lambda part: self(outlines[part]), len(outlines), shape_of, cells)


@dataclass(frozen=True)
class MovingElements(ElementMatrices):
    """The matrices of cells whose nodes move. They change in place, so that a solver can stay.

    Attributes:
        kernel: Evaluates them.
    """

    kernel: FormKernel
    varies = True

    @classmethod
    def create(cls, kernel: FormKernel, coordinates: Floats) -> Self:
        """For the local nodes at those coordinates. Not collective."""
        count = len(kernel.cell_nodes)
        shape = to_halves(kernel(kernel.outlines[:0])).shape[1:]
        halves = aligned_zeros((count, *shape), np.float64)
        elements = cls(halves, np.arange(count, dtype=np.int32), kernel.cell_nodes, kernel)
        elements.move(coordinates)
        return elements

    def move(self, coordinates: Floats) -> None:
        """Make them those of other coordinates. Not collective."""
        points = np.pad(coordinates, ((0, 0), (0, 3 - coordinates.shape[1])))
        for start in range(0, len(self.halves), _MOVED_CHUNK):
            rows = slice(start, start + _MOVED_CHUNK)
            self.halves[rows] = to_halves(self.kernel(_outlines(points, self.cell_nodes[rows])))


def tabulate_elements(form: ufl.Form) -> ElementMatrices:
    """The matrices of a form that `FormKernel` takes. Collective."""
    return FormKernel(form).elements()


def _outlines(points: Floats, cells: Indices) -> Floats:
    corners = points.take(cells, axis=0)
    return corners - corners[:, :1]


def _classify(points: Floats, cells: Indices, dim: int) -> tuple[Indices, Indices, Floats]:
    """The cells, with boxes of that dimension aligned; the shape of each; the shapes' outlines."""
    if _are_translates(points, cells):
        cells = _align_translates(points[:, :dim], cells)
        first, shape_of = np.arange(len(cells[:1])), np.zeros(len(cells), np.int32)
    else:
        cells = _align_bricks(points[:, :dim], cells)
        first, shape_of = _find_shapes(points, cells)
    return cells, shape_of, _outlines(points, cells[first])


def _align_bricks(points: Floats, cells: Indices) -> Indices:
    """Count the corners of every box along x, y and z, whichever way the mesher turned it."""
    cells = cells.copy()
    if cells.shape[1] != 2 ** points.shape[1]:
        return cells
    for start in range(0, len(cells), _CHUNK):
        chunk = cells[start : start + _CHUNK]
        corners = points[chunk]
        low, high = corners.min(axis=1, keepdims=True), corners.max(axis=1, keepdims=True)
        places = (corners - low) / (high - low)
        bricks = np.all(np.abs(places - places.round()) < _BRICK_TOLERANCE, axis=(1, 2))
        order = np.argsort(places[bricks].round() @ [1, 2, 4][: points.shape[1]], axis=1)
        chunk[bricks] = np.take_along_axis(chunk[bricks], order, axis=1)
    return cells


def _align_translates(points: Floats, cells: Indices) -> Indices:
    """As `_align_bricks`, for cells that are all turned as the first is."""
    corners = np.arange(cells.shape[1])
    order = _align_bricks(points[cells[0]], corners[None])[0] if len(cells) else corners
    return np.require(
        cells if (order == corners).all() else cells[:, order], requirements=["C", "W"]
    )


def _are_translates(points: Floats, cells: Indices) -> bool:
    """Whether each cell is the first one moved, corner for corner."""
    first = _outlines(points, cells[:1])
    return all(
        np.abs(_outlines(points, cells[start : start + _CHUNK]) - first).max()
        <= _SAME_SHAPE * np.abs(first).max()
        for start in range(0, len(cells), _CHUNK)
    )


def _find_shapes(points: Floats, cells: Indices) -> tuple[Indices, Indices]:
    """The first cell of each shape, and each cell's shape."""
    chunks = [cells[start : start + _CHUNK] for start in range(0, len(cells), _CHUNK)]
    size = np.abs(_outlines(points, cells[:1])).max(initial=0)
    if _are_translates(points, cells):
        return np.arange(len(cells[:1])), np.zeros(len(cells), np.int32)
    rounded = np.concatenate(
        [
            np.round(_outlines(points, chunk)[:, 1:] / (_SAME_SHAPE * size)).astype(int)
            for chunk in chunks
        ]
    ).reshape(len(cells), -1)
    _, first, shape_of = np.unique(
        rounded.view(f"V{8 * rounded.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    # Shapes in the order of their first cell keep the passes over cells sequential in memory.
    return np.sort(first), np.argsort(np.argsort(first))[shape_of].astype(np.int32)
