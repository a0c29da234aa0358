"""Open and mesh a .geo, .msh or CAD file. Runs in a process of its own, without MPI."""

import re
import resource
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from math import inf
from pathlib import Path

import gmsh
import numpy as np

from rbtofe.common.errors import InputError, require_memory, suggest
from rbtofe.geometry.attempts import (
    ATTEMPTS,
    MeshingError,
    NoChangeError,
    Settings,
    announce,
    patience,
)
from rbtofe.geometry.cad import heal, open_cad
from rbtofe.geometry.cad_units import unit_note
from rbtofe.geometry.contacts import find_misfit, merge_duplicates, refuse_misfit
from rbtofe.geometry.entities import (
    History,
    boundary,
    in_cad_kernel,
    kernel_measure,
    listing,
    renamed,
    tags,
    unattached,
)
from rbtofe.geometry.fusing import fuse_script
from rbtofe.geometry.geo_script import Script
from rbtofe.geometry.gmsh_arrays import extract_mesh
from rbtofe.geometry.gmsh_failures import first_error, meshing
from rbtofe.geometry.mesh_data import BYTES_PER_CELL, CAD_SUFFIXES, SIZE_REMEDY, Group, MeshData
from rbtofe.geometry.shells import closed_shells, fill_shells, is_flat

_DEFAULT_CELLS = {2: 0.433 * 10_000, 3: 0.118 * 40_000}  # times the cell's measure at edge 1
_CELLS_PER_CUBE = 10  # at most, of tetrahedra in a cube of their edge
_COARSE_SLACK = 0.25  # of the volume. Straight cells, seven round a bar, lose half of that
# A script's commands that lay cells out by its own faces, and those that pass over the geometry.
_STRUCTURED = "Transfinite|Layers|Recombine|Periodic"
_UNFAITHFUL = "Compound|MeshOnlyVisible|TransformMesh|Plugin"
# What a script may have set for its own imports and booleans, and would spoil ours.
_KERNEL_OPTIONS = {
    "OCCScaling": 1,
    "OCCSewFaces": 0,
    "OCCMakeSolids": 0,
    "OCCBooleanPreserveNumbering": 1,
    "OCCAutoEmbed": 1,
}


@dataclass
class Source:
    """A file that is Gmsh's current model.

    Attributes:
        script: It, if it is one.
        solids: The volumes that each solid of a CAD file has become.
        history: What else has changed since it was read.
        scale: A script's `Mesh.ScalingFactor`, which leads from Gmsh's coordinates to the user's.
    """

    script: Script | None = None
    solids: dict[int, list[int]] = field(default_factory=dict)
    history: History = field(default_factory=History)
    scale: float = 1.0

    def mentions(self, pattern: str) -> bool:
        """Whether it is a script with a word that starts so."""
        return self.script is not None and self.script.mentions(pattern)

    @property
    def structured(self) -> bool:
        """Whether it is a script that lays out some cells itself."""
        return self.mentions(_STRUCTURED)

    @property
    def faithful(self) -> bool:
        """Whether its cells are meant to fill all of its bodies, as they are drawn."""
        return not (is_a_mesh() or self.mentions(_UNFAITHFUL))

    def volume(self) -> float | None:
        """The CAD kernel's volume or area of the bodies, in the user's units."""
        bodies = gmsh.model.getEntities(dim := gmsh.model.getDimension())
        known = in_cad_kernel(bodies) and self.faithful
        return kernel_measure(bodies) * self.scale**dim if known else None

    def fuse(self) -> bool:
        """Fuse a script's bodies where its kernel can, and say whether that changed them."""
        dim = gmsh.model.getDimension()
        if self.script is None or len(tags(dim)) < 2 or is_a_mesh():
            return False
        announce("fusing its bodies")
        # In 2D, what remains of transfinite curves and surfaces does no harm.
        rigid = self.mentions("Layers|Periodic") or (dim == 3 and self.structured)
        return fuse_script(dim, self.history, rigid)

    def joined(self, generate: Callable[[], None]) -> None:
        """Mesh by `generate`, so that the bodies of Gmsh's built-in kernel share their nodes."""
        bodies = gmsh.model.getEntities(dim := gmsh.model.getDimension())
        if len(bodies) < 2 or in_cad_kernel(bodies) or is_a_mesh():
            return generate()
        for merged in (False, True):
            try:
                generate()
            except MeshingError:
                if not find_misfit(dim):
                    raise
            if merged:
                refuse_misfit(dim)
            elif find_misfit(dim):
                merge_duplicates(self.history)
            else:
                break

    def scaled(self, groups: tuple[Group, ...]) -> tuple[Group, ...]:
        """The groups, with those of points in the user's units."""
        return tuple(g if g.dim else replace(g, members=self.scale * g.members) for g in groups)


def read_gmsh(
    path: Path,
    size: float | None,
    parameters: Mapping[str, float],
    memory: float,
    numbered: bool,
    settings: Settings = ATTEMPTS[0],
) -> MeshData:
    """The mesh in a .msh file, or the one that Gmsh makes of any other.

    Args:
        path: The file.
        size: The largest element size in the user's units, in place of the script's own.
        parameters: Numbers that are defined before the script runs.
        memory: The bytes that the run may use.
        numbered: Whether each curve, surface and solid is a group too.
        settings: Those of this attempt.
    """
    drawn = path.suffix.lower() in (".geo", *CAD_SUFFIXES)
    own_sizes = path.suffix.lower() == ".geo"
    if settings != ATTEMPTS[0] and not settings.algorithms and (own_sizes or settings.scale > 1):
        raise NoChangeError
    with opened(path, size, parameters, memory, settings) as source:
        dim = gmsh.model.getDimension()
        set_options(settings.algorithms)
        if own_sizes:
            _mesh_script(source, dim, memory)
        elif drawn:
            size = size or ((source.volume() or 0) / _DEFAULT_CELLS[dim]) ** (1 / dim)
            least = settings.scale * size / 3
            sizes = {"Max": size, "Min": least, "FromCurvature": 10, "ExtendFromBoundary": 0}
            set_options({f"MeshSize{name}": value for name, value in sizes.items()})
            set_options(settings.sizes)
            _generate(source, dim, memory)
            require_volume(source, mesh_measure(dim, -1), _COARSE_SLACK)
        names = source.history.add_groups(dim) if numbered else {}
        data = extract_mesh(numbered and not names, source.solids)
        retried = [f"Gmsh failed on it at first, and meshed it with {settings.words}."]
        return replace(
            data,
            points=source.scale * data.points,
            groups=source.scaled(renamed(data.groups, names)),
            notes=(*source.history.notes, *retried * (settings != ATTEMPTS[0]), *data.notes),
            stated_volume=source.volume() if drawn else None,
        )


@contextmanager
def opened(
    path: Path,
    size: float | None,
    parameters: Mapping[str, float],
    memory: float,
    settings: Settings,
) -> Iterator[Source]:
    """Make a file Gmsh's model. A CAD file's bodies are fused, and a script's not yet.

    Gmsh's errors inside become `InputError`s in its own words.
    """
    suffix = path.suffix.lower()
    if settings.healed and suffix not in CAD_SUFFIXES:
        raise NoChangeError
    # No estimate sees a script's own counts of cells. Better that Gmsh stops than the machine.
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (int(0.8 * memory), hard))
    flags = [word for item in parameters.items() for word in ("-setnumber", item[0], str(item[1]))]
    gmsh.initialize(["gmsh", *flags], readConfigFiles=False, run=False)
    gmsh.logger.start()
    with tempfile.TemporaryDirectory() as scratch:
        try:
            source = Source()
            if suffix == ".geo":
                source = _open_script(path, Path(scratch), size, parameters)
            elif suffix in CAD_SUFFIXES:
                source.solids = open_cad(path, Path(scratch), source.history)
            else:
                announce("reading the file")
                gmsh.open(str(path))
            if settings.healed:
                if not source.solids:
                    raise NoChangeError
                heal(source.solids, source.history)
            yield source
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises the plain kind
                raise
            words = re.sub(re.escape(scratch) + r"/\w+/", "", first_error(error))
            kind = InputError if settings == ATTEMPTS[0] else MeshingError
            raise kind(f"Gmsh says: {words}") from None


def set_options(options: Mapping[str, float]) -> None:
    """Set some of Gmsh's `Mesh.` options."""
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def is_a_mesh() -> bool:
    """Whether the model has cells with no geometry behind them, as when a script merges a mesh."""
    dim = gmsh.model.getDimension()
    entities = (*gmsh.model.getEntities(dim), *gmsh.model.getEntities(dim - 1))
    return any(gmsh.model.getType(*each).startswith("Discrete") for each in entities)


def require_cells(source: Source, dim: int) -> None:
    """Raise a `MeshingError` if Gmsh has left a body empty, which it only warns of."""
    empty = [tag for tag in tags(dim) if not len(gmsh.model.mesh.getElementTypes(dim, tag))]
    if empty and (source.faithful or empty == tags(dim)):
        named = listing(dim, source.history.originals(dim, empty))
        raise MeshingError(f"Gmsh could not fill its {named} with cells.")


def require_volume(source: Source, found: float, slack: float) -> None:
    """Raise a `MeshingError` if the volume `found` is off the kernel's by more than that share."""
    stated, kind = source.volume(), gmsh.model.getDimension() - 1
    if stated is None or abs(found - stated) <= slack * stated:
        return
    errors = {
        face: abs(mesh_measure(kind, face) - kernel_measure([(kind, face)]))
        for body in tags(kind + 1)
        for face in boundary(kind + 1, body)
    }
    largest = max(errors.values())
    worst = [face for face, error in errors.items() if error >= largest / 2]
    raise MeshingError(
        f"the mesh of its boundary encloses {found:.5g}, and the CAD kernel gives {stated:.5g}. "
        f"They differ most on {listing(kind, source.history.originals(kind, worst))}."
    )


def mesh_measure(dim: int, tag: int) -> float:
    """The length, area or volume of the elements of an entity; of all entities for the tag −1."""
    blocks = gmsh.model.mesh.getElements(dim, tag)[1]
    return float(
        sum(np.abs(gmsh.model.mesh.getElementQualities(b, "volume")).sum() for b in blocks)
    )


def _open_script(
    path: Path, scratch: Path, size: float | None, parameters: Mapping[str, float]
) -> Source:
    announce("running the script")
    script = Script(path, scratch)
    # A script that meshes itself needs the size first, and in its own units.
    scale = None if script.mentions(r"Mesh\.ScalingFactor") else 1.0
    for _ in range(2):
        if size is not None and scale is not None:
            set_options({"MeshSizeMax": size / scale})
        script.run()
        assumed, scale = scale, gmsh.option.getNumber("Mesh.ScalingFactor")
        if not 0 < scale < inf:
            raise InputError(f"its Mesh.ScalingFactor is {scale:g}, and has to be positive.")
        if size is None or assumed == scale or not len(gmsh.model.mesh.getElementTypes()):
            break
        gmsh.clear()
    _check_parameters(script.text, parameters)
    if gmsh.model.getDimension() < 2:
        raise InputError("it defines no surface and no volume.")
    source = Source(script, scale=float(scale))
    if size is not None and gmsh.option.getNumber("Mesh.MeshSizeMax") != size / source.scale:
        set_options({"MeshSizeMax": size / source.scale})
        gmsh.model.mesh.clear()
    if not source.mentions(r"OCCTargetUnit|OCCScaling|ScalingFactor"):
        source.history.notes += dict.fromkeys(n for file in script.imports for n in unit_note(file))
    gmsh.option.setNumber("General.Terminal", 1)
    gmsh.option.setNumber("General.Verbosity", 5)
    for name, value in _KERNEL_OPTIONS.items():
        gmsh.option.setNumber(f"Geometry.{name}", value)
    if not is_a_mesh():
        _close_script(source, script, scratch)
    return source


def _close_script(source: Source, script: Script, scratch: Path) -> None:
    """Fill closed faces, unless the script has chosen its volumes and made these faces itself."""
    loose = unattached(2)
    if not loose or (not tags(3) and is_flat(loose)):
        return
    if not tags(3) or (script.imports and not script.mentions(r"Delete\s*\{")):
        announce("sewing its loose faces")
        before = tags(3)
        fill_shells(source.history, scratch)
        if tags(3) != before:
            gmsh.model.mesh.clear()
        if tags(3) and (loose := unattached(2)):
            named = listing(2, source.history.originals(2, loose))
            source.history.notes.append(f"left out, as part of no body: {named}.")
    elif shells := closed_shells(loose):
        source.history.notes.append(
            f"left out: the space within {listing(2, (tag for each in shells for tag in each))}, "
            "which is no volume. Define a Volume there if it is material."
        )


def _mesh_script(source: Source, dim: int, memory: float) -> None:
    """Keep the script's own mesh, or its layout of cells, wherever its bodies fit together so."""

    def generate() -> None:
        if not len(gmsh.model.mesh.getElementTypes(dim)):
            _generate(source, dim, memory)

    laid_out = source.structured or len(gmsh.model.mesh.getElementTypes(dim)) > 0
    if laid_out and len(gmsh.model.occ.getEntities(dim)) > 1 and not is_a_mesh():
        generate()
        if find_misfit(dim):
            gmsh.model.mesh.removeDuplicateNodes()
        if not find_misfit(dim):
            return
    if source.fuse() and laid_out:
        source.history.notes.append(
            "its bodies overlap, or their cells do not match where they touch, so they are fused "
            "and meshed afresh. Its own layout of cells may be lost."
        )
    source.joined(generate)


def _generate(source: Source, dim: int, memory: float) -> None:
    cells = _count_cells(dim)
    require_memory(memory, cells * BYTES_PER_CELL[dim], f"{cells:.3g} cells", SIZE_REMEDY)
    # A script may ask for any number of cells in ways that no estimate sees.
    with meshing(source.history, inf if source.script else patience(_CELLS_PER_CUBE * cells)):
        gmsh.model.mesh.generate(dim)
    require_cells(source, dim)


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
