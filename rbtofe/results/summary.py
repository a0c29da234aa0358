"""The entries of summary.json, from what has been found. Not collective, unless they say so."""

import json
import math
import platform
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
from petsc4py import PETSc

from rbtofe.model import Model
from rbtofe.optimization.guard import ComplianceGuard
from rbtofe.part.feasibility import Part
from rbtofe.part.fitted_part import FittedPart
from rbtofe.part.stability import Stability
from rbtofe.results.folder import atomically
from rbtofe.results.record import RunRecord
from rbtofe.structures.elastic import ElasticStructure
from rbtofe.structures.structure import volume
from rbtofe.verification.verdict import DesignVerdict, Verdict
from rbtofe.version import __version__

FORMAT = 1
_UNREAL_FACTOR = 0.05  # so low a buckling factor more likely comes from unit moduli and unit loads


type Summary = dict[str, Any]


def describe_run(
    model: Model[ElasticStructure],
    record: RunRecord,
    heading: Summary,
    figures: Summary,
    verdict: DesignVerdict,
    problem: Summary,
) -> Summary:
    """The summary of a design on the optimizer's cells, before any part is cut. Collective.

    Args:
        model: The model on the optimizer's cells.
        record: The run's costs.
        heading: The entries "status", "reason", "method" and "guard".
        figures: The entries "objective", "compliance", "volume" and "mass".
        verdict: The result of the design's final check.
        problem: The tables, with the defaults filled in.
    """
    structure = model.structure
    entries = describe_verdicts(verdict, model.uncertainty.names)
    return {
        "format": FORMAT,
        "status": heading["status"],
        "met": entries["met"],
        "verdict": entries["verdict"],
        "basis": "cells",
        **heading,
        "iterations": record.iterations,
        "coarse_iterations": record.coarse_iterations,
        **figures,
        "volume_fraction": figures["volume"] / volume(structure),
        "dimension": structure.domain.dim,
        "cells": structure.domain.cell_count,
        "dofs": structure.unknowns,
        "ranks": structure.comm.size,
        "solver": structure.solver.method,
        "linear_solves": structure.solver.solves,
        "linear_iterations": structure.solver.iterations,
        "seconds": None,
        "phases": record.phases,
        "field": model.uncertainty.describe(),
        "void_energy": None,
        **entries,
        "fitted": None,
        "solid": None,
        "warnings": [],
        "problem": problem,
        "versions": library_versions(),
    }


def describe_verdicts(verdict: DesignVerdict, names: Sequence[str]) -> Summary:
    """The entries "met", "verdict", "limits", "system" and, for a structure, "void_energy"."""
    entries: Summary = {
        "met": verdict.word == "met",
        "verdict": verdict.word,
        "limits": {name: _describe(each, names) for name, each in verdict.limits.items()},
        "system": None,
    }
    if (system := verdict.system) is not None:
        components = system.claimed.components if system.claimed else {}
        entries["system"] = _describe(system, names) | {"components": components}
    if verdict.void_energy is not None:
        entries["void_energy"] = verdict.void_energy
    return entries


def describe_fitted_part(
    on_cells: Summary, model: Model, part: FittedPart, verdict: DesignVerdict
) -> Summary:
    """The entries that a fitted part puts in the place of the cells'. Collective."""
    entries = describe_verdicts(verdict, part.model.uncertainty.names)
    for name, entry in named_entries(entries).items():
        entry["on_cells"] = named_entries(on_cells)[name]["on_cells"]
        entry["mesh_error"] = part.error_of(name)
        if name in part.errors:
            entry |= part.errors[name].details
        if name in part.utilizations:
            entry["usage"] = part.utilizations[name].ratio
    solid = _describe_solid(model, part.contour.level, part.volume, part.mesh.cell_count)
    fraction = solid["volume_fraction"]
    return entries | {"basis": "fitted", "volume_fraction": fraction, "solid": solid | entries}


def add_stability(summary: Summary, model: Model, stability: Stability | None) -> None:
    """Give a fitted part its buckling factor, and the run the verdict that this leaves."""
    summary["fitted"] |= {"buckling_factor": None, "buckling_at": None}
    if stability is None:
        return
    place = model.in_case(stability.situation.name, stability.case)
    if math.isfinite(stability.factor):
        summary["fitted"] |= {"buckling_factor": stability.factor, "buckling_at": place}
    if stability.buckles:
        word = "missed"
        reason = (
            f"it BUCKLES under {stability.factor:.3g} times the loads at {place}. Add a limit with "
            'response = "buckling", or tighten the one that it has'
        )
        if stability.factor < _UNREAL_FACTOR:
            reason += ". If the modulus and the loads are not real, set verify.buckling = false"
    elif stability.doubt is not None and summary["verdict"] != "missed":
        word, reason = "unproven", f"it may buckle: {stability.doubt}"
    else:
        return
    for entry in (summary, summary["solid"]):
        entry |= {"met": False, "verdict": word}
    summary["reason"] = reason


def describe_cut_part(model: Model, part: Part, verdict: DesignVerdict | None) -> Summary:
    """The entry "solid" for the cells above a threshold; a mechanism has no verdict. Collective."""
    structure = model.structure
    cells = structure.comm.allreduce(int(part.solid.sum()))
    entry = _describe_solid(model, part.threshold, volume(structure, part.density), cells)
    entry |= {"mechanism": verdict is None, "hinged": part.hinged, "changed": part.changed}
    if verdict is None:
        return entry | {"met": False, "verdict": "missed", "limits": {}, "system": None}
    return entry | describe_verdicts(verdict, model.uncertainty.names)


def _describe_solid(model: Model, threshold: float, filled: float, cells: int) -> Summary:
    """The first keys of the entry "solid", for a part of the volume `filled`. Collective."""
    fraction = filled / volume(model.structure)
    sizes = {
        "volume": filled,
        "mass": model.mass(filled),
        "volume_fraction": fraction,
        "cells": cells,
    }
    return {"threshold": threshold, **sizes, "mechanism": False, "hinged": False, "changed": 0}


def leave_unproven(summary: Summary, reason: str) -> None:
    """Take back what the cells alone have found of a part that was to be checked."""
    for entry in (summary, *named_entries(summary).values()):
        entry |= {"met": False, "verdict": "unproven"}
    summary["reason"] = reason


def describe_guard(guard: ComplianceGuard | None) -> Summary | None:
    """The entry "guard": when the compliance guard took hold, and its bound; None if never."""
    if guard is None or not guard.engaged:
        return None
    return {"iteration": guard.engaged, "bound": guard.bound}


def named_entries(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of a summary's limits, and then its system's."""
    return summary["limits"] | ({"system": summary["system"]} if summary["system"] else {})


def _describe(verdict: Verdict, names: Sequence[str]) -> dict[str, Any]:
    """A limit's entry; `names` are the random variables."""
    limit, claimed, verified = verdict.limit, verdict.claimed, verdict.verified
    points = claimed.design_points.tolist() if claimed else []
    return {
        "met": verdict.word == "met",
        "verdict": verdict.word,
        "target_pf": limit.target,
        "pf": claimed and claimed.pf,
        "beta": claimed and claimed.beta,
        "method": claimed and claimed.method,
        "converged": claimed and claimed.converged,
        "upper_bound": claimed and claimed.upper_bound,
        "at_mean": verdict.at_mean,
        "mesh_error": None,
        "pf_range": verdict.pf_range,
        "on_cells": {"at_mean": verdict.at_mean, "pf": verified and verified.pf},
        "verified": verified
        and {
            "pf": verified.pf,
            "beta": verified.beta,
            "ci95": verified.ci95,
            "method": verified.method,
            "samples": verified.samples,
            "solves": verdict.solves,
            "converged": verified.converged,
            "upper_bound": verified.upper_bound,
        },
        "design_points": [dict(zip(names, point, strict=True)) for point in points],
        "importance": claimed.importance if claimed else {},
        **verdict.details,
    }


def library_versions() -> dict[str, str | None]:
    """The versions of everything that shaped the numbers."""
    versions: dict[str, str | None] = {
        "rbtofe": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{MPI.get_vendor()[0]} {'.'.join(map(str, MPI.get_vendor()[1]))}",
    }
    for name in ("gmsh", "mmgpy", "numpy", "scipy", "numba"):
        versions[name] = next((found.version for found in metadata.distributions(name=name)), None)
    return versions


def strict(value: Any) -> Any:
    """The same data as JSON holds it, with None for NaN and infinity."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    """Write the file whole or not at all."""
    with atomically(path) as partial:
        partial.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")
