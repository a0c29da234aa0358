"""Run one problem, and print its timings as JSON: with_rbtofe.py PROBLEM OVERRIDES_AS_JSON."""

import json
import resource
import sys

from mpi4py import MPI

import rbtofe


def main(path: str, overrides: str) -> None:
    """Optimize in the current folder, and report from rank 0."""
    history = []
    problem = rbtofe.load(path, json.loads(overrides))
    summary = rbtofe.optimize(problem, "results", callback=history.append).summary
    peak = MPI.COMM_WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    report = {
        "unknowns": summary["dofs"],
        "seconds": [row.seconds for row in history],
        "objectives": [row.objective for row in history],
        "steps": summary["linear_iterations"] / summary["linear_solves"],
        "phases": {name: seconds / len(history) for name, seconds in summary["phases"].items()},
        "memory": peak,
    }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
