"""Bring a CAD file into Gmsh's current model as one body."""

from pathlib import Path

import gmsh

from rbtofe.common.errors import InputError

_DEFAULT_CELLS = {2: 0.433 * 10_000, 3: 0.118 * 40_000}  # times the cell's measure at edge 1


def open_cad(path: Path, size: float | None) -> dict[int, list[int]]:
    """Import, join and size it. Returns the volumes that each solid of the file has become."""
    occ = gmsh.model.occ
    occ.importShapes(str(path))
    if not occ.getEntities(2):
        raise InputError("it holds no surface and no solid. Is it complete?")
    boxes = [occ.getBoundingBox(*entity) for entity in occ.getEntities(2)]
    low, high = (pick(box[at] for box in boxes) for pick, at in ((min, 2), (max, 5)))
    width = max(box[3] - box[0] for box in boxes)
    if not occ.getEntities(3) and high - low > 1e-6 * width + 1e-6:
        occ.healShapes(tolerance=1e-6 * max(width, high - low))  # IGES often has loose faces alone
        if not occ.getEntities(3):
            raise InputError("its faces do not close into a solid. Export it as a solid, in STEP.")
    dim = 3 if occ.getEntities(3) else 2
    bodies = occ.getEntities(dim)
    pieces = occ.fragment(bodies, [])[1] if len(bodies) > 1 else [bodies]
    occ.synchronize()
    measure = sum(abs(occ.getMass(*body)) for body in occ.getEntities(dim))
    size = size or (measure / _DEFAULT_CELLS[dim]) ** (1 / dim)
    sizes = {"Max": size, "Min": size / 3, "FromCurvature": 10, "ExtendFromBoundary": 0}
    for name, value in sizes.items():
        gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)
    pairs = zip(bodies, pieces, strict=True)
    return {number: [tag for _, tag in parts] for (_, number), parts in pairs if dim == 3}
