import json

import numpy as np
import pytest

from support import ROOT, beam, launch

pytestmark = pytest.mark.slow


@pytest.mark.timeout(1220)
@pytest.mark.parametrize(
    ("ranks", "chosen"),
    [
        (2, "ranks and slow and not full"),
        (3, "ranks and not slow and not full"),
        pytest.param(2, "ranks and (full or not slow)", marks=pytest.mark.full),
        pytest.param(1, "ranks and (slow or full)", marks=pytest.mark.full),
        pytest.param(3, "ranks and (slow or full)", marks=pytest.mark.full),
    ],
)
def test_every_distributed_test_passes_on(ranks, chosen):
    flags = ["-m", chosen, "-x", "-q", "-p", "no:cacheprovider", "--timeout=120"]
    done = launch("-m", "pytest", *flags, ranks=ranks, cwd=ROOT, timeout=1200)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    assert done.stdout.count(" passed") == ranks


SOLVE = """
import json, sys
from pathlib import Path
from mpi4py import MPI
import numpy as np
import rbtofe
from rbtofe.problem.setup import build_model
from rbtofe.solvers.multigrid import cycle

comm, found = MPI.COMM_WORLD, []
for tables, settings in json.loads(sys.argv[1]):
    cycle.SETTINGS = cycle.CycleSettings(**settings)
    model = build_model(comm, rbtofe.load(tables)._spec, Path())
    structure = model.structure
    waves = np.sin(structure.domain.midpoints @ [5.1, 7.3, 3.7])
    flexibility = structure.analyze(np.clip(1 + 2 * waves, 0.1, 1)).flexibility
    assert structure.solver.method == "multigrid"
    found.append([*np.diag(flexibility), structure.solver.iterations])
    model.destroy()
if comm.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.full
@pytest.mark.timeout(1220)
def test_eight_ranks_give_the_results_and_the_steps_of_one(tmp_path):
    block = tmp_path / "block.geo"
    block.write_text("""SetFactory("OpenCASCADE");
    Box(1) = {0, 0, 0, 2, 1, 1}; Cylinder(2) = {1, 0, 0.5, 0, 1, 0, 0.2};
    BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }\n""")
    domains = [
        {"box": [2, 1, 1], "cells": [29, 14, 13]},
        {"geometry": str(block), "size": 0.07},
        {"geometry": str(block), "size": 0.1, "discretization": "mesh"},
    ]
    load = [
        {"on": {"x": 2}, "force": [0, 0, -1], "scale": "F"},
        {"on": {"x": 2}, "force": [0, 1, 0]},
    ]
    problems = [
        beam(domain=domain, load=load, design={}, solver={"method": "multigrid"})
        for domain in domains
    ]
    # Small meshes get as many grids as large ones, and the treatment that those get on a cluster.
    cluster = {"max_direct_nodes": 40, "few_ranks": 1, "gathered_nodes": 40, "serial_work": 0}
    cases = [(problems[0], {}), *((problem, cluster) for problem in problems)]
    found = []
    for ranks in (1, 8):
        done = launch("-c", SOLVE, json.dumps(cases), ranks=ranks, cwd=tmp_path, timeout=600)
        assert done.returncode == 0, done.stderr[-3000:]
        found.append(np.array(json.loads(done.stdout.splitlines()[-1])))
    assert found[1][:, :-1] == pytest.approx(found[0][:, :-1], rel=1e-7)
    assert found[1][:, -1] == pytest.approx(found[0][:, -1], rel=0.25)
