"""Write a design's files. Collective."""

from pathlib import Path

from rbtofe.common.arrays import Floats
from rbtofe.common.isolated import call_isolated
from rbtofe.common.parallel import on_root, warn
from rbtofe.geometry.domain import Domain
from rbtofe.results.fields import density_function, write_vtu, write_xdmf

_MOST_GATHERED_CELLS = 5_000_000


def write_design(folder: Path, domain: Domain, density: Floats, vtu: bool | None) -> None:
    """Write design.xdmf; then design.vtu and design.png if `vtu`, by default unless too large."""
    write_xdmf(folder / "design.xdmf", density_function(domain, density))
    if vtu is None and domain.cell_count > _MOST_GATHERED_CELLS:
        warn(
            domain.comm,
            f"design.vtu and design.png would gather {domain.cell_count:,} cells on one rank, so "
            "design.xdmf alone is written. output.vtu = true writes them all the same.",
        )
        return
    if vtu is False:
        return
    write_vtu(folder / "design.vtu", domain, density)

    def draw() -> None:
        files = (folder / "design.vtu", folder / "design.png")
        try:
            call_isolated("rbtofe.results.vtk", "draw_design", *files, timeout=600)
        except Exception as error:  # whatever stops the picture, the numbers stand
            warn(
                domain.comm,
                f"no design.png was drawn ({error}). Drawing needs EGL or a display; "
                "design.vtu opens in ParaView.",
            )

    on_root(domain.comm, draw)
