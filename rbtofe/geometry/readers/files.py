"""Read a mesh file by its suffix. Nothing here is collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from rbtofe.common.errors import InputError
from rbtofe.geometry.mesh_data import MeshData
from rbtofe.geometry.readers.abaqus import read_abaqus
from rbtofe.geometry.readers.conversion import stray_elements, to_mesh_data
from rbtofe.geometry.readers.elements import FileMesh
from rbtofe.geometry.readers.nastran import read_nastran
from rbtofe.geometry.readers.tagged import read_vtu, read_with_meshio
from rbtofe.geometry.readers.universal import read_universal

# The others need a process of their own, since h5py and VTK clash with PETSc.
TEXT_SUFFIXES = (".inp", ".bdf", ".nas", ".unv")
_READERS: dict[str, Callable[[Path], FileMesh]] = {
    ".inp": read_abaqus,
    ".bdf": read_nastran,
    ".nas": read_nastran,
    ".unv": read_universal,
    ".vtu": read_vtu,
    ".med": partial(read_with_meshio, form="med"),
    ".xdmf": partial(read_with_meshio, form="xdmf"),
    ".msh": partial(read_with_meshio, form="ansys"),  # what meshio writes by default
}


def read_mesh(path: Path) -> MeshData:
    """The whole mesh, with a group for each set."""
    try:
        mesh = _READERS[path.suffix.lower()](path)
    except InputError:
        raise
    except (ArithmeticError, AssertionError, LookupError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"it is not a whole {path.suffix.lower()} file ({type(error).__name__}: {error}). "
            "Export it again."
        ) from None
    return to_mesh_data(replace(mesh, notes=mesh.notes + stray_elements(mesh)))
