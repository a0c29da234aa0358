"""A fitted part's fields at the mean and at the design points, and its files. Collective."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import InputError
from rbtofe.common.isolated import call_isolated
from rbtofe.common.parallel import Comm, from_root, on_root
from rbtofe.part.fitter import FittedPart
from rbtofe.results.deck import write_deck
from rbtofe.results.summary import named_entries
from rbtofe.results.whole import LoadStep, WholePart
from rbtofe.structures.recovery import von_mises

_POINTS_PER_LIMIT, _MOST_STEPS = 4, 24


def write_part(folder: Path, part: FittedPart, summary: dict[str, Any]) -> WholePart | None:
    """Write part.vtu and part.inp. Rank 0 gets what was gathered for them."""
    mesh, structure, state = part.mesh, part.model.structure, part.state
    supports, basis = structure.body.supports, structure.loads
    if structure.weight is not None:
        basis = np.vstack([basis, structure.weight.forces(state.density)])
    steps = []
    for name, load, modulus in _loads(part, summary):
        moves = state.displacements @ load
        stresses = part.recovery.averaged(part.recovery.raw(moves[:, :, None]))[:, 0]
        fields = ((load @ basis).reshape(-1, mesh.dim), moves / modulus, von_mises(stresses))
        steps.append(LoadStep(name, modulus, *map(mesh.gather, fields)))  # type: ignore[arg-type]
    held = np.eye(mesh.dim) * supports.fixed[:, :, None]
    held[supports.turned] = supports.axes.mT * supports.fixed[supports.turned, :, None]
    directions, whole = mesh.gather(held), None
    if directions is not None:
        whole = WholePart(
            mesh.points, mesh.all_cells, mesh.all_facets, mesh.curved, directions, steps
        )

    def write() -> None:
        assert whole is not None
        write_deck(folder / "part.inp", whole, summary["problem"])
        call_isolated("rbtofe.results.vtk", "write_part", folder / "part.vtu", whole)

    on_root(mesh.comm, write)
    return whole


def _loads(part: FittedPart, summary: dict[str, Any]) -> Iterator[tuple[str, Floats, float]]:
    """The name, the load in the basis, and the modulus of each step."""
    model, count = part.model, 0
    cases = [*dict.fromkeys(each["case"] for each in summary["problem"]["load"] if "case" in each)]
    loadings, modulus = [each.loading for each in model.compliances], model.compliances[0].modulus
    mean, limits = model.variables.mean[None], {limit.name: limit for limit in model.limits}

    def step(name: str, case: int, x: Floats, young: float | None) -> tuple[str, Floats, float]:
        young = float(modulus.value(x)[0]) if young is None else young
        named = f"{name}, case {cases[case]}" if cases else name
        return named, loadings[case].value(x)[0], young if young > 0 else modulus.mean

    for case in range(len(loadings)):
        yield step("mean", case, mean, None)
    for name, entry in named_entries(summary).items():
        for number, point in enumerate(entry["design_points"][:_POINTS_PER_LIMIT], 1):
            x = np.array([[point.get(each) or 0.0 for each in model.variables.names]])
            acting = range(len(loadings))
            if name in limits:
                worst = limits[name].responses[limits[name].worst_cases(part.state, x)[0]]
                acting = [n for n in acting if loadings[n] is getattr(worst, "loading", None)]  # type: ignore[assignment]
            for case in acting[: _MOST_STEPS - count]:
                count += 1
                young = point[model.field.field.name] if model.field else None
                yield step(f"{name}, design point {number}", case, x, young)


def read_part(comm: Comm, folder: Path) -> tuple[Floats, Indices] | None:
    """The corners and the cells of the part in a results folder or beside a design; replicated."""
    path = (folder.parent if folder.stem == "design" and folder.suffix else folder) / "part.vtu"

    def read() -> tuple[Floats, Indices] | None:
        try:
            return (
                call_isolated("rbtofe.results.vtk", "read_part", path) if path.is_file() else None
            )
        except ChildProcessError as error:
            raise InputError(f"{path} cannot be read ({error}).") from None

    return from_root(comm, read)
