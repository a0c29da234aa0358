"""Compile the kernels and forms ahead of a first run, by running tiny problems."""

import logging
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rbtofe.api import load, optimize
from rbtofe.common.parallel import Comm, from_root, on_root

type Tables = dict[str, Any]

_LIMIT = {"stiffness": {"response": "compliance", "max": 100, "pf": 0.01}}
_BLOCK = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 1, 1};
Cylinder(2) = {1, 0, 0.5, 0, 1, 0, 0.2};
BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }
"""


def _beam(dim: int, domain: Tables, **tables: Any) -> Tables:
    """A beam of length 2 and depth 1 under two random loads."""
    forces = {"down": [0, -1, 0], "along": [1, 0, 0]}
    return {
        "domain": domain,
        "material": {"young": 1},
        "random": {name: {"distribution": "normal", "mean": 1, "std": 0.1} for name in forces},
        "support": [{"on": {"x": 0}}],
        "load": [{"on": {"x": 2}, "force": f[:dim], "scale": name} for name, f in forces.items()],
        "limit": _LIMIT,
        "optimize": {"max_iterations": 3},
        "solver": {"method": "multigrid"},
        "verify": {"fitted": False},
    } | tables


def _problems(block: Path) -> dict[str, Tables]:
    """Problems that between them reach the code of most runs, by what they stand for."""
    return {
        "3D boxes": _beam(3, {"box": [2, 1, 1], "cells": [32, 16, 16]}),
        "2D boxes": _beam(2, {"box": [2, 1], "cells": [128, 64]}),
        "tetrahedra": _beam(3, {"geometry": str(block), "discretization": "mesh", "size": 0.15}),
        "CAD geometries and parts": _beam(
            3,
            {"geometry": str(block), "size": 0.1},
            design={"min_size": 0.3},
            optimize={"max_iterations": 20},
            verify={},
        ),
    }


@contextmanager
def _scratch_folder(comm: Comm) -> Iterator[Path]:
    folder = Path(from_root(comm, lambda: tempfile.mkdtemp(prefix="rbtofe-")))
    try:
        yield folder
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


def warm_up(comm: Comm, say: Callable[[str], None]) -> None:
    """Run each problem, and throw its results and warnings away. Collective, on one machine."""
    logging.disable(logging.WARNING)
    try:
        with _scratch_folder(comm) as folder:
            block = folder / "block.geo"
            on_root(comm, lambda: block.write_text(_BLOCK))
            for name, tables in _problems(block).items():
                say(f"Compiling for {name}.")
                optimize(load(tables, comm=comm), folder / "results", force=True)
    finally:
        logging.disable(logging.NOTSET)
