"""The shape that an STL file encloses. Nothing here is collective.

The file is parsed here. meshio's reader drops the names of the solids, which are regions, and fails
on keywords in upper case and on bytes after the last record. VTK's rounds the coordinates of a text
file to single precision, which collapses a part that is far from the origin.
"""

import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import InputError, describe_point
from rbtofe.common.isolated import call_isolated
from rbtofe.geometry.mesh_data import Group
from rbtofe.geometry.patches import smooth_patches
from rbtofe.geometry.readers.elements import without_collapsed
from rbtofe.geometry.shape import Shape, faceted_shape
from rbtofe.geometry.shells import Shells, directed_sides, enclosing_shells
from rbtofe.geometry.simplices import Simplices, area_vectors, components, row_numbers

BINARY_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_SOLID = re.compile(rb"^\s*solid\b([^\r\n]*)(.*?)^\s*endsolid", re.I | re.M | re.S)
_VERTEX = re.compile(rb"vertex\s+(\S+)\s+(\S+)\s+(\S+)", re.I)


@dataclass(frozen=True)
class StlSettings:
    """Which faults of an STL file are mended, and which are reported.

    Attributes:
        weld: Of the diagonal: loose corners this near are one point that rounding has parted.
        seam: Of the diagonal: the widest seam that is closed. A wider one is a hole.
        seam_per_side: The widest seam as a share of the side along it, which is how far a chord may
            sag.
        overlap: The share of the volume from which an overlap of bodies is reported. Less is the
            rounding of faces that touch.
        most_numbered: The largest faces that get a number for problem files. A scan has thousands.
    """

    weld: float = 1e-5
    seam: float = 2e-3
    seam_per_side: float = 0.1
    overlap: float = 1e-6
    most_numbered: int = 200


SETTINGS = StlSettings()


def read_stl(path: Path) -> Shape:
    """Read one body, whose faces are the planes and smooth patches, numbered from the largest.

    In a text file with several solids, each one's name is a group of faces.
    """
    corners, solids, names = _triangles(path.read_bytes())
    surface = _outwards(_closed(corners, solids), path.name)
    if len(volumes := Shells(surface).volumes) > 1:
        try:
            surface = call_isolated("rbtofe.geometry.readers.union", "united", surface)
        except ChildProcessError as error:
            raise InputError(f"its bodies could not be joined ({error}).") from None
        surface = _welded(surface.points[surface.facets], surface.faces)
        if Shells(surface).volumes.sum() < (1 - SETTINGS.overlap) * volumes.sum():
            logging.getLogger("rbtofe").warning(
                f"{path.name}: its bodies overlap, and the domain is their union."
            )
    patches = smooth_patches(surface)
    areas = np.bincount(
        patches, np.linalg.norm(area_vectors(surface.points, surface.facets), axis=1)
    )
    faces = 1 + np.argsort(np.argsort(-areas.astype(np.float32), kind="stable"))[patches]
    groups = [
        Group((name,), 2, np.unique(faces[surface.faces == at]))
        for at, name in enumerate(names)
        if name and len(names) > 1
    ]
    numbers = range(1, min(len(areas), SETTINGS.most_numbered) + 1)
    groups += [Group((f"surface {number}",), 2, np.array([number])) for number in numbers]
    groups.append(Group(("solid 1",), 3, np.array([1])))
    return faceted_shape(replace(surface, faces=faces), tuple(groups))


def _triangles(raw: bytes) -> tuple[Floats, Indices, list[str]]:
    """The triangles' corners, the index of each one's solid among the names, and the names."""
    count = int.from_bytes(raw[80:84], "little")
    names = [""]
    # A binary file's header may begin with "solid" too, so its length decides.
    if 0 <= len(raw) - 84 - count * BINARY_FACET.itemsize < BINARY_FACET.itemsize:
        corners = np.frombuffer(raw, BINARY_FACET, count, 84)["corners"].astype(float)
        solids = np.zeros(count, int)
    else:
        found = _SOLID.findall(raw.removeprefix(b"\xef\xbb\xbf"))
        labels = [name.decode(errors="replace").strip() for name, _ in found]
        names = [*dict.fromkeys(labels)]
        try:
            parts = [np.array(_VERTEX.findall(text), float).reshape(-1, 3, 3) for _, text in found]
            corners = np.concatenate(parts)
        except ValueError:
            raise InputError("it is not a whole STL file. Export it again.") from None
        solids = np.repeat([*map(names.index, labels)], [*map(len, parts)])
    if len(corners) < 4 or not np.isfinite(corners).all():
        raise InputError("it holds no closed surface of finite triangles. Export it again.")
    return corners, solids, names


def _welded(corners: Floats, labels: Indices) -> Simplices:
    """The triangles on shared points, each once. Two that face each other cancel."""
    points, facets = np.unique(corners.reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    rows = without_collapsed(np.column_stack([facets.reshape(-1, 3), -1 - labels]))
    facets = rows[:, :3]
    numbers = row_numbers(rows[:, :3])
    orientations = np.sign(facets - np.roll(facets, 1, axis=1)).sum(axis=1)
    agreeing = np.flatnonzero(np.sign(np.bincount(numbers, orientations))[numbers] == orientations)
    kept = np.sort(agreeing[np.unique(numbers[agreeing], return_index=True)[1]])
    used, facets = np.unique(facets[kept], return_inverse=True)
    return Simplices.surface(points[used], facets.reshape(-1, 3), -1 - rows[kept, 3])


def _open_sides(surface: Simplices) -> Indices:
    """The sides that an odd number of triangles has, as pairs of points."""
    sides, numbers, _ = directed_sides(surface.facets)
    return sides[np.bincount(numbers)[numbers] % 2 == 1]


def _closed(corners: Floats, labels: Indices) -> Simplices:
    """The surface with its narrow seams closed. Refuses one that stays open."""
    surface = _welded(corners, labels)
    if len(loose := np.unique(_open_sides(surface))):
        points = surface.points.copy()
        reach = SETTINGS.weld * np.linalg.norm(np.ptp(surface.points, axis=0))
        pairs = spatial.KDTree(points[loose]).query_pairs(reach, output_type="ndarray")
        places = components(len(loose), *pairs.T)
        points[loose] = points[loose[np.unique(places, return_index=True)[1][places]]]
        surface = _welded(points[surface.facets], surface.faces)
        surface = _stitched(surface)
    if not len(surface.facets):
        raise InputError("it encloses no volume.")
    if len(sides := _open_sides(surface)):
        raise InputError(
            f"its surface is not closed: {len(sides):,} edges border a hole or an inner wall, one "
            f"at {describe_point(surface.points[sides[0]].mean(axis=0))}. Repair it, or give STEP."
        )
    return surface


def _stitched(surface: Simplices) -> Simplices:
    """Close the seams between faces that were cut into triangles one by one.

    Each loose corner goes into the loose side that passes it closest, if one passes close.
    """
    points = surface.points
    sides = _open_sides(surface)
    if not len(loose := np.unique(sides)):
        return surface
    starts = points[sides[:, 0]]
    spans = points[sides[:, 1]] - points[sides[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    found = spatial.KDTree(points[loose]).query_ball_point(starts + spans / 2, lengths / 2)
    rows = np.repeat(np.arange(len(sides)), [*map(len, found)])
    nodes = loose[np.concatenate([*found, []]).astype(int)]
    offsets = points[nodes] - starts[rows]
    gaps = np.linalg.norm(np.cross(offsets, spans[rows]), axis=1) / lengths[rows]
    widest = np.minimum(
        SETTINGS.seam_per_side * lengths[rows],
        SETTINGS.seam * np.linalg.norm(np.ptp(points, axis=0)),
    )
    near = np.flatnonzero((gaps < widest) & (nodes[:, None] != sides[rows]).all(axis=1))
    near = near[np.argsort(gaps[near])]
    near = near[np.unique(nodes[near], return_index=True)[1]]
    # A side gives up its farthest corner first, and what is left of it the next.
    facets, labels = surface.facets.tolist(), surface.faces.tolist()
    owners = {(row[at - 1], row[at]): place for place, row in enumerate(facets) for at in range(3)}
    ends = dict(enumerate(sides[:, 1].tolist()))
    for pair in near[np.argsort(-np.linalg.norm(offsets[near], axis=1))]:
        start = int(sides[rows[pair], 0])
        end = ends[rows[pair]]
        node = int(nodes[pair])
        place = owners[start, end]
        (apex,) = set(facets[place]) - {start, end}
        if apex != node:
            facets[place] = [start, node, apex]
            ends[rows[pair]] = node
            owners |= {(start, node): place, (end, apex): len(facets)}
            facets.append([node, end, apex])
            labels.append(labels[place])
    return _welded(points[facets], np.array(labels))


def _outwards(surface: Simplices, name: str) -> Simplices:
    """The surface facing out of the material. A shell that lies wholly in a body is a cavity."""
    count, (_, numbers, directions) = len(surface.facets), directed_sides(surface.facets)
    order = np.argsort(numbers, kind="stable")
    first, second = order[np.bincount(numbers)[numbers[order]] == 2].reshape(-1, 2).T
    clash = directions[first] == directions[second]
    if not clash.any():
        shells = Shells(_reversed(surface, np.full(count, Shells(surface).volumes.sum() < 0)))
        # Gmsh writes the faces of a cavity as those of the body that was cut away.
        if (wrong := _nested(shells) & (shells.volumes > 0)).any():
            logging.getLogger("rbtofe").warning(
                f"{name}: a closed surface inside the part faces outwards, as a body would. It is "
                "taken as a cavity. If it is material, leave it out."
            )
        return _reversed(shells.surface, wrong[shells.labels])
    # Each facet stands twice, as it is and turned over, and is linked to what agrees with it.
    ends = (
        first // 3 + count * np.array([[0], [1]]),
        second // 3 + count * np.array([clash, ~clash]),
    )
    as_given, turned = np.split(components(2 * count, *map(np.ravel, ends)), 2)
    if np.any(as_given == turned):
        raise InputError("its surface has no inside and outside. Repair it, or give STEP.")
    surface = _reversed(surface, turned < as_given)
    shells = Shells(surface)
    return _reversed(surface, (_nested(shells) != (shells.volumes < 0))[shells.labels])


def _nested(shells: Shells) -> np.ndarray:
    """A mask of the shells that lie wholly within an odd number of others."""
    corners = [shells.corners(shell) for shell in range(len(shells.volumes))]
    enclosing = enclosing_shells(corners, [triangles.reshape(-1, 3) for triangles in corners])
    return np.array([len(outer) % 2 == 1 for outer in enclosing], bool)


def _reversed(surface: Simplices, chosen: np.ndarray) -> Simplices:
    """The surface with the `chosen` triangles reversed."""
    return replace(
        surface, facets=np.where(chosen[:, None], surface.facets[:, ::-1], surface.facets)
    )
