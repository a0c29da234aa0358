"""Kills at random moments, and input that is far too large."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import pyvista

import rbtofe
from rbtofe.problem.reader import parse_assignment

from support import MPIRUN, ROOT, cli, launch

DEMOS = ROOT / "demos"
SHORT = ["optimize.max_iterations=60", "output.part=false"]
RUNS = {
    "3d": (
        "cantilever-3d",
        "domain.parameters={nx=24,ny=12,nz=12}",
        "design.filter_radius=0.15",
        *SHORT,
    ),
    "truss": ("liu-crane-arm", "optimize.max_iterations=150"),
    "field": ("field", "optimize.check_samples=20", *SHORT),
    "sgd": ("de-l-beam", "optimize.method=sgd", *SHORT),
    "small": ("liu-crane-arm", *SHORT),
}


def kill_after(command, ranks, folder, rows, delay):
    """Start a run, and kill all its processes a little after its history has so many rows."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    words = [*launcher, sys.executable, "-m", "rbtofe", *map(str, command)]
    process, history = (
        psutil.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL),
        folder / "history.csv",
    )
    while process.poll() is None and not (
        history.exists() and history.read_text().count("\n") > rows
    ):
        time.sleep(0.002)
    time.sleep(delay)
    for each in [*process.children(recursive=True), process] if process.poll() is None else ():
        try:
            os.kill(each.pid, signal.SIGKILL)
        except ProcessLookupError:
            continue
    return process.wait() == -signal.SIGKILL


def result(folder):
    grid, summary = (
        pyvista.read(folder / "design.vtu"),
        json.loads((folder / "summary.json").read_text()),
    )
    values = grid["area" if "area" in grid.cell_data else "density"]
    return summary, values / values.max()


@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    ("name", "kills"),
    [
        ("small", 1),
        *(
            pytest.param(name, 20 if name == "3d" else 3, marks=pytest.mark.full)
            for name in list(RUNS)[:4]
        ),
    ],
)
@pytest.mark.full
def test_a_killed_run_resumes_to_the_same_result(name, kills, tmp_path, monkeypatch):
    (demo, *settings), rng = RUNS[name], np.random.default_rng(8)
    command = [
        "run",
        DEMOS / f"{demo}.toml",
        *(f"--set={each}" for each in settings),
        "--resume",
        "--out",
    ]
    # The run to compare with needs no process of its own, and no picture.
    monkeypatch.setattr("rbtofe.results.writer.draw", lambda *_: None)
    problem = rbtofe.load(command[1], dict(map(parse_assignment, settings)))
    uninterrupted = rbtofe.optimize(problem, tmp_path / "whole", resume=True)
    status = 0 if uninterrupted.met and uninterrupted.status != "infeasible" else 3
    (whole, design), gaps = result(tmp_path / "whole"), []
    for trial in range(kills):
        # Every fifth kill comes while the results are written.
        folder, late = tmp_path / str(trial), trial % 5 == 4
        rows = whole["iterations"] if late else rng.integers(1, whole["iterations"])
        assert kill_after(
            [*command, folder], 1 + trial % 2, folder, rows, rng.uniform(0, 2 if late else 0.05)
        )
        assert cli(*command, folder, ranks=1 + (trial + 1) % 3).returncode == status
        summary, resumed = result(folder)
        assert (summary["status"], summary["iterations"]) == (whole["status"], whole["iterations"])
        assert (folder / "history.csv").read_text().count("\n") == whole["iterations"] + 1
        gaps.append(
            [abs(summary["objective"] / whole["objective"] - 1), np.abs(resumed - design).mean()]
        )
    print(
        f"\n{name}: {kills} kills; largest gaps in the objective and the mean density "
        f"{np.max(gaps, axis=0)}"
    )
    assert np.all(np.max(gaps, axis=0) < [1e-3, 1e-2])


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
import rbtofe
sys.path.insert(0, sys.argv[1])
from support import beam, normal
for name in ("huge.toml", "huge.msh"):
    open(name, "wb").truncate(10**10)
print("a = " + "[" * 10**5, file=open("deep.toml", "w"), flush=True)
for source, overrides in (
    ("huge.toml", {}),
    ("deep.toml", {}),
    (beam(domain={"geometry": "huge.msh"}), {}),
    (beam(), {"domain.cells": [3000, 1000]}),
    (beam(), {"domain.cells": [10**6, 10**6]}),
    (beam(), {"design.resolution": 20, "domain.cells": [100, 100]}),
    (beam(), {"truss.nodes": [70, 70]}),
    (beam(), {"random": {f"F{index}": normal(0, 1) for index in range(1001)}}),
):
    try:
        rbtofe.optimize(rbtofe.load(source, overrides))
    except rbtofe.InputError as error:
        print(error)
"""


def test_what_is_too_large_is_refused_under_a_cap_on_memory(tmp_path):
    done = launch("-c", CAPPED, ROOT / "tests", cwd=tmp_path, timeout=60)
    expected = [
        "bytes allowed",
        "nested too deeply",
        *["there are 2.15 GB"] * 5,
        "than the 1,000 allowed",
    ]
    assert [
        words in line for words, line in zip(expected, done.stdout.splitlines(), strict=True)
    ] == [True] * 8
