"""Turn Gmsh's errors into messages that name the faces at fault."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import gmsh
import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.geometry.attempts import MeshingError, announce
from rbtofe.geometry.entities import History, boxes, listing, place, tags

_NUMBER = r"\s*([-+.\deE]+)\s*"
_POINT = re.compile(rf"\({_NUMBER},{_NUMBER},{_NUMBER}\)")
_STEP = re.compile(r"Meshing (?P<kind>curve|surface|3D)(?: (?P<tag>\d+))?")


def first_error(error: Exception) -> str:
    """The words of Gmsh's first error, of which the later ones only follow."""
    logged = [line for line in gmsh.logger.get() if line.startswith("Error: ")]
    return (logged[0].removeprefix("Error: ") if logged else str(error)).strip()


@contextmanager
def meshing(history: History, seconds: float) -> Iterator[None]:
    """Give each of Gmsh's steps inside that much time, and raise its errors as `MeshingError`s."""
    announce("meshing", seconds, meshing=True)
    try:
        yield
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises the plain kind
            raise
        words, where = first_error(error).rstrip("."), ""
        if faces := _faces_at_fault(words):
            low, high = boxes((2, face) for face in faces)[0].round(6)
            named = listing(2, history.originals(2, faces))
            where = f" That is on {named}, between {place(low)} and {place(high)}."
        raise MeshingError(f"Gmsh says: {words}.{where}") from None
    announce("taking the cells")


def _faces_at_fault(words: str) -> list[int]:
    """Those that an error names, or that hold its nodes, or that Gmsh was meshing."""
    known = set(tags(2))
    if named := [int(tag) for tag in re.findall(r"surface (\d+)", words) if int(tag) in known]:
        return named
    if len(nodes := gmsh.model.mesh.getLastNodeError()):
        return _faces_near(np.array([gmsh.model.mesh.getNode(node)[0] for node in nodes]))
    if point := _POINT.search(words):
        return _faces_near(np.array([point.groups()], float))
    steps = [step for line in gmsh.logger.get() if (step := _STEP.search(line))]
    if not steps or steps[-1]["tag"] is None:
        return []
    tag = int(steps[-1]["tag"])
    return (
        [tag] if steps[-1]["kind"] == "surface" else gmsh.model.getAdjacencies(1, tag)[0].tolist()
    )


def _faces_near(points: Floats) -> list[int]:
    """The faces with a triangle whose box holds one of the points."""
    faces = []
    for face in tags(2):
        corners = gmsh.model.mesh.getNodesByElementType(2, face, False)[1].reshape(-1, 1, 3, 3)
        slack = 1e-3 * np.ptp(corners, axis=2).max(axis=2, keepdims=True)
        held = (points >= corners.min(axis=2) - slack) & (points <= corners.max(axis=2) + slack)
        faces += [face] if held.all(axis=2).any() else []
    return faces
