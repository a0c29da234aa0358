"""The parts of summary.json."""

import json
import math
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
from petsc4py import PETSc

from rbtofe.mechanics.structure import State
from rbtofe.optimization.formulations import Formulation, held_at_mean, with_safety_factor
from rbtofe.optimization.guard import Guard
from rbtofe.optimization.model import Model
from rbtofe.optimization.void import MOST_VOID_ENERGY, Void
from rbtofe.results.folder import atomically
from rbtofe.verification.check import VERDICTS, Check, Verdict, verify
from rbtofe.version import __version__

FORMAT = 1


def describe_limits(
    model: Model, state: State, formulation: Formulation, factor: float, check: Check
) -> dict[str, Any]:
    """Check a design, and return its entries of the summary. Collective.

    These are "met", "verdict", "limits", "system" and, for a structure, "void_energy".

    Args:
        model: The model.
        state: The solved design.
        formulation: Says, with the safety `factor`, what has to hold at the mean.
        factor: That factor.
        check: How.
    """
    limits, names, system = {}, model.names, None
    for limit in model.limits:
        by_mean = held_at_mean(model, formulation, limit)
        at_mean = with_safety_factor(limit, factor) if by_mean else None
        limits[limit.name] = _describe(verify(model, state, limit, at_mean, check), names)
    if model.system is not None:
        joint = verify(model, state, model.system.limit, None, check)
        components = joint.claimed.components if joint.claimed else {}
        system = _describe(joint, names) | {"components": components}
    verdict = worst(str(entry["verdict"]) for entry in (*limits.values(), system) if entry)
    standing: dict[str, Any] = {
        "met": verdict == "met",
        "verdict": verdict,
        "limits": limits,
        "system": system,
    }
    if model.compliances:
        standing["void_energy"] = Void(model).energy_share(state)
    for entry in (standing, *named_entries(standing).values()) if void_reason(standing) else ():
        entry |= {"met": False, "verdict": worst([entry["verdict"], "unproven"])}
    return standing


def void_reason(standing: Mapping[str, Any]) -> str | None:
    """Why a design's responses prove nothing, if most of its strain energy lies in void."""
    if (share := standing.get("void_energy", 0)) <= MOST_VOID_ENERGY:
        return None
    return f"{share:.0%} of the strain energy lies in void, so no real material carries the load"


def leave_unproven(summary: dict[str, Any], reason: str) -> None:
    """Take back what the cells alone have found of a part that was to be checked."""
    for entry in (summary, *named_entries(summary).values()):
        entry |= {"met": False, "verdict": "unproven"}
    summary["reason"] = reason


def worst(verdicts: Iterable[str]) -> str:
    """The verdict of a whole, from those of its parts."""
    return max(verdicts, key=VERDICTS.index, default="met")


def describe_solid(
    threshold: float,
    filled: float,
    whole: float,
    cells: int,
    broken: bool = False,
    hinged: bool = False,
    changed: int = 0,
) -> dict[str, Any]:
    """The entry "solid", without its verdicts."""
    sizes = {"volume": filled, "volume_fraction": filled / whole, "cells": cells}
    flaws = {"mechanism": broken, "hinged": hinged, "changed": changed}
    return {"threshold": threshold, **sizes, **flaws}


def describe_guard(guard: Guard | None) -> dict[str, Any] | None:
    """The entry "guard"."""
    if guard is None or not guard.engaged:
        return None
    return {"iteration": guard.engaged, "bound": guard.bound}


def describe_field(model: Model) -> dict[str, Any] | None:
    """The entry "field"."""
    if model.field is None:
        return None
    field = model.field.field
    shares = field.eigenvalues.tolist()
    return {"name": field.name, "terms": len(shares), "variance": sum(shares), "shares": shares}


def named_entries(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of a summary's limits, and then its system's."""
    return summary["limits"] | ({"system": summary["system"]} if summary["system"] else {})


def target_ratios(summary: Mapping[str, Any]) -> list[float]:
    """The verified probability over the target, of each entry that has one."""
    entries = named_entries(summary).values()
    return [each["verified"]["pf"] / each["target_pf"] for each in entries if each["target_pf"]]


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
