"""The parts of summary.json. Nothing here is collective."""

import json
import math
import platform
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
from petsc4py import PETSc

from rbtofe.optimization.verification import Verdict
from rbtofe.results.folder import atomically
from rbtofe.version import __version__

FORMAT = 1


def describe_limit(verdict: Verdict, names: Sequence[str]) -> dict[str, Any]:
    """A limit's entry; `names` are the random variables."""
    limit, claimed, verified = verdict.limit, verdict.claimed, verdict.verified
    points = claimed.design_points.tolist() if claimed else []
    return {
        "met": verdict.met,
        "target_pf": limit.target,
        "pf": claimed and claimed.pf,
        "beta": claimed and claimed.beta,
        "method": claimed and claimed.method,
        "converged": claimed and claimed.converged,
        "upper_bound": claimed and claimed.upper_bound,
        "at_mean": verdict.at_mean,
        "verified": verified
        and {
            "pf": verified.pf,
            "beta": verified.beta,
            "ci95": verified.ci95,
            "method": verified.method,
            "samples": verified.samples,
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
    for name in ("gmsh", "numpy", "scipy", "numba"):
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
