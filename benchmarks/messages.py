"""Count the solver's messages on 2 to 16 ranks, and model an iteration on 1,000 from the counts.

Counts need no cores, so the ranks may share few. Each has 32³ cells, as in the speed case on 2
ranks, unless a problem file is given. A count for a CG step is the difference between two solves of
one design to different tolerances, over the difference in their steps.
"""

import argparse
import json
import math
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

SPEED = Path(__file__).with_name("speed.toml")
SIDE = 32  # cells along a rank's cube
COLUMNS = {
    "exchanges": "Exchanges",
    "gathers": "Gathers and scatters",
    "reductions": "Reductions",
    "messages": "Messages",
    "blocks": "Block products",
}
# The model's assumptions: the seconds for each thing counted, and the loop's own reductions.
SECONDS = {"exchanges": 30e-6, "gathers": 30e-6, "reductions": 50e-6, "blocks": 1.5e-9}
LOOP_REDUCTIONS = 100
MODEL_RANKS = 1000

type Row = dict[str, Any]


def counting(comm: Any, counts: Counter) -> Any:
    """A communicator like `comm` that counts its calls, and those of the ones made from it."""
    from mpi4py import MPI

    def counted(call: Callable, kind: str, messages: Callable[[Any], int]) -> Callable:
        def method(self: Any, *arguments: Any) -> Any:
            counts.update({kind: int(self.size > 1), "messages": messages(self)})
            return call(self, *arguments)

        return method

    class Neighbours(MPI.Distgraphcomm):
        Neighbor_alltoallv = counted(
            MPI.Distgraphcomm.Neighbor_alltoallv,
            "exchanges",
            lambda self: len(set(self.outedges) - {self.rank}),
        )

    class Ranks(MPI.Intracomm):
        Allreduce = counted(MPI.Intracomm.Allreduce, "reductions", lambda _: 0)
        allreduce = counted(MPI.Intracomm.allreduce, "reductions", lambda _: 0)
        Gatherv = counted(MPI.Intracomm.Gatherv, "gathers", lambda self: int(self.rank > 0))
        Scatterv = counted(MPI.Intracomm.Scatterv, "gathers", lambda self: int(self.rank > 0))

        def Create_dist_graph_adjacent(self, *arguments: Any) -> Any:
            return Neighbours(super().Create_dist_graph_adjacent(*arguments))

        def Split(self, *arguments: Any) -> Any:
            return Ranks(super().Split(*arguments))

    return Ranks(comm)


def count_steps(problem: str, overrides: dict) -> Row:
    """A CG step's counts on the busiest rank, and the messages of all ranks. Collective."""
    from mpi4py import MPI

    import numpy as np
    from petsc4py import PETSc

    import rbtofe
    from rbtofe.problem.setup import build_model
    from rbtofe.solvers.kernels.blocks import BlockMatrix
    from rbtofe.solvers.linear import LinearSolver, SolverSettings
    from rbtofe.solvers.multigrid.finest import FinestLevel

    counts: Counter = Counter()
    multiply = BlockMatrix.subtract_product

    def counted_product(self: BlockMatrix, x: Any, y: Any, *rows: int) -> None:
        counts["blocks"] += int(self.starts[rows[0] if rows else -1])
        multiply(self, x, y, *rows)

    comm, spec = MPI.COMM_WORLD, rbtofe.load(problem, overrides)._spec
    structure = build_model(comm, spec, Path(problem).parent).structure
    loads = structure.loads[:1]
    loads = loads / math.sqrt(comm.allreduce(float(np.sum(loads**2))))
    system = structure.solver._system
    moduli = structure.body.shares * np.ones(len(structure.volumes))
    structure.solver.destroy()
    del structure
    # PETSc takes no subclass of a communicator. It counts its own reductions, if it makes any.
    level = FinestLevel(replace(system, comm=counting(comm, counts)))
    with patch("rbtofe.solvers.matrix_free.create_finest_level", return_value=level):
        solver = LinearSolver(system, SolverSettings("multigrid", rtol=0.1), 1)
    solver.multiply(moduli, loads)
    PETSc.Log.begin()
    event, found = PETSc.Log.Event("KSPSolve"), []
    for rtol in (1e-1, 1e-5):
        counts.clear()
        counts.subtract(steps=solver.iterations, reductions=event.getPerfInfo()["numReductions"])
        with patch.object(BlockMatrix, "subtract_product", counted_product):
            solver.solve(moduli, loads, rtol, kind=str(rtol))
        counts.update(steps=solver.iterations, reductions=event.getPerfInfo()["numReductions"])
        found.append(counts.copy())
    solver.destroy()
    few, many = found
    row = {"ranks": comm.size, "unknowns": system.unknowns, "steps": many["steps"]}
    for kind in COLUMNS:
        each = comm.allgather((many[kind] - few[kind]) / (many["steps"] - few["steps"]))
        row[kind] = round(sum(each) if kind == "messages" else max(each))
    return row


def cubes(ranks: int) -> dict:
    """The speed case on a box of one cube for each rank, whose number is a power of 2."""
    sides = [2 ** ((ranks.bit_length() + 1 - axis) // 3) for axis in range(3)]
    return {
        "domain.box": sides,
        "domain.cells": [SIDE * side for side in sides],
        "load": [{"on": {"x": sides[0], "z": 0}, "force": [0, 0, -1]}],
    }


def launch(ranks: int, cases: list[tuple[str, dict]]) -> list[Row]:
    """`count_steps` for each case, on so many ranks."""
    command = ["mpirun", "-n", str(ranks), sys.executable, __file__, "--count", json.dumps(cases)]
    polite = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, env=os.environ | polite, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def print_model(few: Row, many: Row, seconds: float) -> None:
    """An iteration on `MODEL_RANKS`, from the counts on most ranks and the time on fewest.

    Eight times the ranks add one grid. It is gathered, and has the most sweeps on an overlap.
    """
    from rbtofe.solvers.multigrid.cycle import SETTINGS

    grids = round(math.log(MODEL_RANKS / many["ranks"], 8))
    side = SETTINGS.gathered_nodes ** (1 / 3) + 1
    rows = sum((side + 2 * layers) ** 3 for layers in range(SETTINGS.overlap)) / SETTINGS.overlap
    further = {
        "exchanges": 2 * math.ceil(SETTINGS.max_sweeps / SETTINGS.overlap),
        "gathers": 2,
        "reductions": 0,
        "blocks": 2 * SETTINGS.max_sweeps * 27 * rows,
    }
    step = {kind: many[kind] + grids * further[kind] for kind in SECONDS}
    step["blocks"] -= few["blocks"]
    lines = [("Local work", f"As on {few['ranks']} ranks", seconds)]
    for kind, each in SECONDS.items():
        name = "Further block products" if kind == "blocks" else COLUMNS[kind]
        lines.append((name, f"{step[kind]:.3g} a step", many["steps"] * step[kind] * each))
    lines.append(
        ("The loop's reductions", LOOP_REDUCTIONS, LOOP_REDUCTIONS * SECONDS["reductions"])
    )
    total = sum(time for *_, time in lines)
    print(f"\n| On {MODEL_RANKS:,} ranks | Count | Time |\n|---|---|---|")
    for name, count, time in [*lines, ("In all", f"Efficiency {seconds / total:.0%}", total)]:
        print(f"| {name} | {count} | {1e3 * time:.0f} ms |")


def main() -> None:
    """Count and report."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="problem files to count instead, with no model")
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8, 16])
    parser.add_argument("--seconds", type=float, default=0.1, help="of the speed case's iteration")
    parser.add_argument("--count", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.count:
        from mpi4py import MPI

        rows = [count_steps(*case) for case in options.count]
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(rows))
        return
    print(f"| Ranks | Unknowns | Steps | {' | '.join(COLUMNS.values())} |\n{'|---' * 8}|")
    rows = []
    for ranks in options.ranks:
        cases = [(problem, {}) for problem in options.problems] or [(str(SPEED), cubes(ranks))]
        for row in launch(ranks, cases):
            print(f"| {' | '.join(f'{value:,}' for value in row.values())} |", flush=True)
            rows.append(row)
    if not options.problems:
        print_model(rows[0], rows[-1], options.seconds)


if __name__ == "__main__":
    main()
