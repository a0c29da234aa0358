"""Write design.vtu and part.vtu, in VTK's XML format. Nothing here is collective.

VTK itself takes a process of its own and seconds to load, and meshio writes no field data.
"""

import base64
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.results.folder import atomically
from rbtofe.structures.gathered import ROUND_ORDER, GatheredDesign, GatheredPart

FORMAT = 1
# VTK's number for the type, and its order. It goes round a face; DOLFINx counts along the axes.
_CELLS = {
    "interval": (3, [0, 1]),
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
QUADRATIC_CELLS = {2: 22, 3: 24}  # by dimension: VTK's quadratic triangle and tetrahedron
_BLOCK = 2**20  # bytes that are compressed together

type Arrays = Mapping[str, np.ndarray]


def vtk_cells(design: GatheredDesign) -> tuple[int, Indices]:
    """VTK's number for the design's type of cell, and the cells with their nodes in its order."""
    shape, points, cells = design.shape, design.points, design.cells
    kind, order = _CELLS[shape]
    if shape in ("tetrahedron", "hexahedron"):
        # DOLFINx takes cells of either handedness; VTK gives left-handed ones a negative volume.
        third = 3 if shape == "tetrahedron" else 4  # the corner along the third axis
        mirrored = [0, 2, 1, 3] if shape == "tetrahedron" else [4, 5, 6, 7, 0, 1, 2, 3]
        a, b, c = points[cells[:, [1, 2, third]].T] - points[cells[:, 0]]
        left_handed = np.einsum("cd,cd->c", np.cross(a, b), c) < 0
        cells = np.where(left_handed[:, None], cells[:, mirrored], cells)
    return kind, cells[:, order]


def write_design_vtu(path: Path, design: GatheredDesign) -> None:
    """Write design.vtu, whole or not at all."""
    _write(path, design.points, *vtk_cells(design), {}, design.fields, {})


def write_part_vtu(path: Path, part: GatheredPart) -> None:
    """Write part.vtu with each load step's displacement and stress, whole or not at all.

    A mode is a displacement whose largest is 1. Its frequency or factor is in the field data.
    """
    dim = part.points.shape[1]

    def spatial(rows: Floats) -> Floats:
        return np.pad(rows, ((0, 0), (0, 3 - dim)))

    on_points, numbers = {}, {}
    for step in part.steps:
        on_points[f"displacement: {step.name}"] = spatial(step.displacements).astype(np.float32)
        on_points[f"von Mises stress: {step.name}"] = step.von_mises.astype(np.float32)
    for mode in (each.mode for each in part.modes):
        on_points[mode.title] = spatial(mode.shape).astype(np.float32)
        numbers[f"{mode.quantity}: {mode.name}"] = np.array([mode.value])
    cells = part.cells[:, ROUND_ORDER[dim]]
    _write(path, spatial(part.points), QUADRATIC_CELLS[dim], cells, on_points, {}, numbers)


def _write(
    path: Path,
    points: Floats,
    kind: int,
    cells: Indices,
    on_points: Arrays,
    on_cells: Arrays,
    numbers: Arrays,
) -> None:
    count, corners = cells.shape
    index = np.int32 if cells.size < 2**31 else np.int64
    topology = {
        "connectivity": cells.astype(index).ravel(),
        "offsets": corners * np.arange(1, count + 1, dtype=index),
        "types": np.full(count, kind, np.uint8),
    }
    with atomically(path) as partial, partial.open("w", encoding="ascii") as file:
        file.write(
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
            'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
            "<UnstructuredGrid>\n"
        )
        _write_section(file, "FieldData", {**numbers, "rbtofe_format": np.array([FORMAT])})
        file.write(f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n')
        _write_section(file, "PointData", on_points, shows_first=True)
        _write_section(file, "CellData", on_cells, shows_first=True)
        _write_section(file, "Points", {"Points": points})
        _write_section(file, "Cells", topology)
        file.write("</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _write_section(file: IO[str], tag: str, arrays: Arrays, shows_first: bool = False) -> None:
    """Write named arrays. With `shows_first`, a viewer colours by the first as it opens them."""
    named = {_array_name(name): values for name, values in arrays.items()}
    shown = f' Scalars="{next(iter(named))}"' if shows_first and named else ""
    file.write(f"<{tag}{shown}>\n")
    for name, values in named.items():
        kind = values.dtype.name.capitalize().replace("Ui", "UI")
        components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
        file.write(
            f'<DataArray type="{kind}" Name="{name}" NumberOfTuples="{len(values)}"{components} '
            f'format="binary">\n{_encode(values)}\n</DataArray>\n'
        )
    file.write(f"</{tag}>\n")


def _encode(values: np.ndarray) -> str:
    """An array as compressed blocks in base 64, after a header with their sizes."""
    data = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    blocks = [zlib.compress(data[at : at + _BLOCK], 1) for at in range(0, len(data), _BLOCK)]
    last = len(data) - _BLOCK * (len(blocks) - 1)
    header = np.array([len(blocks), _BLOCK, last, *map(len, blocks)], "<u8").tobytes()
    return (base64.b64encode(header) + base64.b64encode(b"".join(blocks))).decode()


def _array_name(text: str) -> str:
    """The text without the characters that VTK would not read back."""
    return "".join(char if char.isascii() and char not in '<>&"' else "_" for char in text)
