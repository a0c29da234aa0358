"""What `assess` is given, as a design of the problem. All of it is collective."""

from pathlib import Path

from rbtofe.common.errors import InputError, SolverError
from rbtofe.common.progress import showing
from rbtofe.geometry.domain import Domain
from rbtofe.problem.given import as_cells, describe_spans, filled_shares, is_part_file, read_given
from rbtofe.problem.model import Setup
from rbtofe.results.part_files import read_part
from rbtofe.results.stored import read_density
from rbtofe.study import Design, Study


def stored_design(setup: Setup, study: Study, source: Path) -> Design:
    """That of an earlier result, on this mesh or another; or of a finished part's file."""
    cells = setup.model.structure.domain
    if not is_part_file(source):
        stored = read_part(cells.comm, source) if setup.reason is None else None
        return Design(read_density(source, cells, stored is not None), False, stored)
    geometry, fitter = setup.geometry, study.fitter
    if geometry is None or fitter is None:
        raise InputError(
            "a part's file needs the problem file of a continuum, not forms or a truss."
        )
    assert isinstance(cells, Domain)
    with showing(f"meshing {source.name}"):
        part, mesh = read_given(geometry, source, fitter.uncut_size, fitter.timeout)
    shares = filled_shares(cells, part, geometry.immersed)
    if setup.reason is not None:
        return Design(as_cells(cells, shares, part, setup.reason), False)
    try:
        contour, mesh = fitter.given(part, mesh)
        geometry.require_found(fitter.elements(contour, mesh))
    except (InputError, SolverError) as error:
        cause = str(error).rstrip(".")
        raise InputError(f"{source.name}: {cause}. {describe_spans(part, cells)}") from None
    return Design(shares, False, given=(contour, mesh))
