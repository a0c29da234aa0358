"""Write a design's files. Collective."""

from pathlib import Path

from rbtofe.common.arrays import Floats
from rbtofe.common.isolated import call_isolated
from rbtofe.common.parallel import Comm, on_root, warn
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.ground import Ground
from rbtofe.geometry.nodes import Cells
from rbtofe.results.fields import gather_design, write_xdmf
from rbtofe.results.whole import WholeDesign

_MOST_GATHERED_CELLS = 5_000_000


def write_design(
    folder: Path, cells: Cells, density: Floats, solid: Floats | None, vtu: bool | None
) -> WholeDesign | None:
    """Write design.xdmf; then design.vtu and design.png if `vtu`, by default unless too large.

    A truss has no XDMF file, and is always gathered. Rank 0 gets what was gathered.
    """
    fields = (
        {"area": cells.section * density} if isinstance(cells, Ground) else {"density": density}
    )
    fields |= {} if solid is None else {"solid": solid}
    if isinstance(cells, Domain):
        write_xdmf(folder / "design.xdmf", cells, fields)
        if vtu is None and cells.cell_count > _MOST_GATHERED_CELLS:
            warn(
                cells.comm,
                f"design.vtu and the picture would gather {cells.cell_count:,} cells on one rank, "
                "so design.xdmf alone is written. output.vtu = true writes them all the same.",
            )
            return None
        if vtu is False:
            return None
    whole, path = gather_design(cells, fields), folder / "design.vtu"
    on_root(cells.comm, lambda: call_isolated("rbtofe.results.vtk", "write_design", path, whole))
    draw(cells.comm, "draw_design", folder / "design.png", whole)
    return whole


def draw(comm: Comm, function: str, path: Path, *arguments: object) -> None:
    """Make one of the pictures from rank 0's arguments, or warn."""

    def attempt() -> None:
        try:
            call_isolated("rbtofe.results.pictures", function, path, *arguments, timeout=600)
        except Exception as error:  # whatever stops the picture, the numbers stand
            warn(comm, f"no {path.name} was drawn ({error}). Drawing needs EGL or a display.")

    on_root(comm, attempt)
