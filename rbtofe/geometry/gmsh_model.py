"""Open and mesh a .geo, .msh or CAD file. Runs in a process of its own, without MPI."""

import re
import resource
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import gmsh
import numpy as np

from rbtofe.common.errors import InputError, require_memory, suggest
from rbtofe.geometry.cad import open_cad
from rbtofe.geometry.geo_script import quiet_script, script_text
from rbtofe.geometry.gmsh_arrays import extract_mesh
from rbtofe.geometry.mesh_data import BYTES_PER_CELL, CAD_SUFFIXES, SIZE_REMEDY, MeshData


def read_gmsh(
    path: Path, size: float | None, parameters: Mapping[str, float], memory: float, numbered: bool
) -> MeshData:
    """The mesh in a .msh file, or the one that Gmsh makes of any other.

    Args:
        path: The file.
        size: The largest element size, in place of the script's own.
        parameters: Numbers that are defined before the script runs.
        memory: The bytes that the run may use.
        numbered: Whether each curve, surface and solid is a group too.
    """
    with opened(path, size, parameters, memory) as solids:
        dim = gmsh.model.getDimension()
        if path.suffix.lower() != ".msh" and not len(gmsh.model.mesh.getElementTypes(dim)):
            _generate(dim, memory)
        return extract_mesh(numbered, solids)


@contextmanager
def opened(
    path: Path, size: float | None, parameters: Mapping[str, float], memory: float
) -> Iterator[dict[int, list[int]]]:
    """Make a file Gmsh's model, and give the volumes of each of its solids.

    Gmsh's errors inside become `InputError`s in its own words.
    """
    # No estimate sees a script's own counts of cells. Better that Gmsh stops than the machine.
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (int(0.8 * memory), hard))
    flags = [word for item in parameters.items() for word in ("-setnumber", item[0], str(item[1]))]
    gmsh.initialize(["gmsh", *flags], readConfigFiles=False, run=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.logger.start()
    with tempfile.TemporaryDirectory() as scratch:
        try:
            solids = {}
            if path.suffix.lower() == ".geo":
                _open_script(path, Path(scratch), size, parameters)
            elif path.suffix.lower() in CAD_SUFFIXES:
                solids = open_cad(path, size)
            else:
                gmsh.open(str(path))
            yield solids
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises the plain kind
                raise
            logged = [line for line in gmsh.logger.get() if line.startswith("Error: ")]
            words = logged[0].removeprefix("Error: ") if logged else str(error)
            words = re.sub(re.escape(scratch) + r"/\d+/", "", words)
            raise InputError(f"Gmsh says: {words}") from None


def _open_script(
    path: Path, scratch: Path, size: float | None, parameters: Mapping[str, float]
) -> None:
    if size is not None:
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.open(str(quiet_script(path, scratch)))
    _check_parameters(script_text(path), parameters)
    dim = gmsh.model.getDimension()
    if dim < 2:
        raise InputError("it defines no surface and no volume.")
    if size is not None and gmsh.option.getNumber("Mesh.MeshSizeMax") != size:
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.clear()


def _generate(dim: int, memory: float) -> None:
    cells = _count_cells(dim)
    require_memory(memory, cells * BYTES_PER_CELL[dim], f"{cells:.3g} cells", SIZE_REMEDY)
    gmsh.model.mesh.generate(dim)
    if not len(gmsh.model.mesh.getElementTypes(dim)):
        raise InputError("Gmsh could not fill it with cells. Try a smaller size, or repair it.")


def _check_parameters(text: str, parameters: Mapping[str, float]) -> None:
    for name, value in parameters.items():
        if not re.search(rf"\b{re.escape(name)}\b", text):
            known = [other for other in gmsh.parser.getNames() if other not in parameters]
            raise InputError(f"it does not use the parameter {name!r}. {suggest(name, known)}")
        used = gmsh.parser.getNumber(name)
        if len(used) == 1 and not np.isclose(used[0], value, rtol=1e-12, atol=0):
            raise InputError(
                f"it overwrites the parameter {name!r} with {used[0]:g}. "
                f"Write `DefineConstant[ {name} = {used[0]:g} ];` so that it can be set."
            )


def _count_cells(dim: int) -> float:
    """A low estimate of the cells that the largest element size leads to."""
    size = gmsh.option.getNumber("Mesh.MeshSizeMax") * gmsh.option.getNumber("Mesh.MeshSizeFactor")
    if solids := gmsh.model.occ.getEntities(dim):
        measure = sum(abs(gmsh.model.occ.getMass(*entity)) for entity in solids)
    else:
        # The built-in kernel gives bounding boxes alone, which a part may fill thinly.
        boxes = np.array([gmsh.model.getBoundingBox(*e) for e in gmsh.model.getEntities(dim)])
        measure = np.prod((boxes[:, 3:] - boxes[:, :3])[:, :dim], axis=1).sum() / 20
    return float(measure / size**dim)
