"""Time a design iteration of the speed case with the default solver and with CG + GAMG.

    mpirun -n 2 python benchmarks/speed.py [--iterations N]

Exits with status 1 if the default is less than 3 times faster. Run nothing else meanwhile.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import rbtofe

SOLVERS = {"default": {}, "pc_type = gamg": {"solver.petsc": {"pc_type": "gamg"}}}
REQUIRED_RATIO = 3


def measure(overrides: dict[str, object]) -> tuple[float, str]:
    """The mean seconds of an iteration, and a row of the table."""
    problem = rbtofe.load(Path(__file__).with_name("speed.toml"), overrides)
    history = []
    summary = rbtofe.optimize(problem, callback=history.append).summary
    seconds = sum(row.seconds for row in history) / len(history)
    steps = summary["linear_iterations"] / summary["linear_solves"]
    compliances = f"{history[0].objective:9.4f} {history[-1].objective:9.4f}"
    return seconds, f"{summary['solver']:10} {seconds:11.2f} {steps:9.1f} {compliances}"


def main() -> int:
    """Print the table and the ratio."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--iterations", type=int, default=40)
    budget = {"optimize.max_iterations": parser.parse_args().iterations}
    results = {name: measure(budget | overrides) for name, overrides in SOLVERS.items()}
    ours, plain = (seconds for seconds, _ in results.values())
    if MPI.COMM_WORLD.rank == 0:
        print(f"{'':15} {'solver':10} s/iteration  CG steps   first C    last C")
        for name, (_, row) in results.items():
            print(f"{name:15} {row}")
        print(f"The default is {plain / ours:.1f} times faster, on {MPI.COMM_WORLD.size} ranks.")
    return int(plain / ours < REQUIRED_RATIO)


if __name__ == "__main__":
    sys.exit(main())
