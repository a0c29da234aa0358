"""Write a design's files. Collective."""

from pathlib import Path

from rbtofe.common.arrays import Floats
from rbtofe.common.isolated import call_isolated
from rbtofe.common.parallel import on_root, warn
from rbtofe.geometry.domain import Domain
from rbtofe.results.fields import density_function, write_vtu, write_xdmf


def write_design(folder: Path, domain: Domain, density: Floats) -> None:
    """Write design.xdmf, design.vtu and, where something can draw it, design.png."""
    write_xdmf(folder / "design.xdmf", density_function(domain, density))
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
