"""Time rbtofe beside its peers, one run after another. Run nothing else meanwhile.

Exits with status 1 if a figure misses its goal.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

from programs import Measurement, rbtofe_command, run_peer, run_pymoto, run_rbtofe, watch

PARTS = (
    "speed",
    "first",
    "cad",
    "peers",
    "reliability",
    "tetrahedra",
    "grid",
    "2d",
    "multiresolution",
    "modes",
    "scale",
    "largest",
)
PHASES = ("assembly", "set-up", "solve", "gradients", "reliability", "filter", "MMA", "other")
GAMG = {"solver.petsc": {"pc_type": "gamg"}}
CELLS_ALONE = {"verify.fitted": False}
LUG = {
    "domain.discretization": "mesh",
    "domain.size": 1.35,
    "design.filter_radius": 2.2,
    "design.min_size": None,
} | CELLS_ALONE
# The bracket's bolts are on springs. The box has as many cells and loads, and the same design maps.
GRID = {"domain.size": 2.0, "design.min_size": 3, "output.part": False}
BOX = {
    "domain.parameters": {"nx": 62, "ny": 31, "nz": 29},
    "design.filter_radius": 0.0667,
    "design.min_size": 0.05,
    "output.part": False,
}
PLATE = {"domain.parameters": {"nx": 546, "ny": 182}, "design.filter_radius": 0.011}
LARGEST = "384×192×192"
ONE_DENSITY_EACH = {
    "bridge": {"design.resolution": 1, "domain.parameters.nx": 375, "domain.parameters.ny": 150},
    # A point load does more work on finer elements, so the published bounds could not be met.
    "cube": {
        "design.resolution": 1,
        "domain.cells": [60, 60, 60],
        "limit.first.max": 480,
        "limit.second.max": 480,
    },
}
PATCH = {"x": 2, "y": [0.375, 0.625], "z": [0.375, 0.625]}
# Each limit ends at a volume fraction of 10 to 40%.
ONE_LIMIT = {
    "static": {"limit.only": {"response": "compliance", "max": 6e-5, "pf": 1e-3}},
    "frequency": {
        "limit.only": {"response": "frequency", "min": 0.016, "pf": 1e-3},
        "mass": [{"on": PATCH, "value": "payload"}],
        "random.payload": {"distribution": "lognormal", "mean": 0.5, "cov": 0.15},
    },
    "buckling": {"limit.only": {"response": "buckling", "min": 1, "pf": 1e-3}},
}
SPEED_UNKNOWNS = 212_355
PEER = "TopOpt_in_PETSc"

type Results = dict[str, Measurement]


def middle(runs: Sequence[Measurement]) -> Measurement:
    """The run of the median time. Short runs on a noisy machine need repeats."""
    return sorted(runs, key=lambda run: run.whole)[len(runs) // 2]


def first_runs() -> Results:
    """The speed case with empty caches that `rbtofe compile` has filled, and then again."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"XDG_CACHE_HOME": folder, "NUMBA_CACHE_DIR": f"{folder}/numba"}
        seconds = watch([*rbtofe_command(2), "compile"], folder, caches)[1]["whole"]
        print(f"rbtofe compile took {seconds:.0f} s", file=sys.stderr)
        first, *later = (run_rbtofe("speed.toml", 2, {}, caches) for _ in range(4))
    return {"speed, first run": first, "speed, later run": middle(later)}


def box_of(cells: int) -> dict[str, object]:
    """The speed case with so many cells along it, and the same filter radius in cells."""
    grid = [cells, cells // 2, cells // 2]
    return {"domain.cells": grid, "design.filter_radius": 0.08 * 64 / cells}


def measure(parts: list[str], peer: str | None, release: Path | None, iterations: int) -> Results:
    """Run the cases of some parts."""
    results: Results = {}

    def ours(problem: str, overrides: dict, ranks: int = 2, most: int = iterations) -> Measurement:
        print(f"Running {problem} {overrides} on {ranks} ranks", file=sys.stderr, flush=True)
        return run_rbtofe(problem, ranks, overrides | {"optimize.max_iterations": most})

    if "speed" in parts:
        cases = {"speed": (2, {}), "speed, 1 rank": (1, {})}
        if release:
            cases["speed, release"] = (2, {"PYTHONPATH": str(release.absolute())})
        steps = {"optimize.max_iterations": iterations}
        rounds = [
            [run_rbtofe("speed.toml", ranks, steps, where) for ranks, where in cases.values()]
            for _ in range(4)
        ]
        # The first round may compile.
        results |= zip(cases, map(middle, zip(*rounds[1:], strict=True)), strict=True)
    if peer:
        results[PEER] = run_peer(peer, SPEED_UNKNOWNS)
    if "first" in parts:
        results |= first_runs()
    if "cad" in parts:
        results["bracket, to a checked part"] = run_rbtofe("../demos/bracket.toml", 2, {})
    if "peers" in parts:
        results["speed, CG + GAMG"] = ours("speed.toml", GAMG)
        if find_spec("pymoto"):
            results["pyMOTO, 1 process"] = run_pymoto(iterations)
        else:
            print("pyMOTO is left out: pip install '.[benchmarks]'", file=sys.stderr)
    if "reliability" in parts:
        results["three random loads"] = ours("../demos/cantilever-3d.toml", CELLS_ALONE)
    if "tetrahedra" in parts:
        for name, options in (("tetrahedra", {}), ("tetrahedra, CG + GAMG", GAMG)):
            results[name] = ours("../demos/lug.toml", LUG | options, most=iterations // 2)
    if "grid" in parts:
        for name, demo, overrides in (
            ("grid", "bracket", GRID),
            ("box like the grid", "cantilever-3d", BOX),
        ):
            results[name] = ours(f"../demos/{demo}.toml", overrides)
    if "2d" in parts:
        for name, options in (("2D", {}), ("2D, direct", {"solver.method": "direct"})):
            results[name] = ours("../demos/clark-two-loads.toml", PLATE | options | CELLS_ALONE)
    if "multiresolution" in parts:
        for name, plain in ONE_DENSITY_EACH.items():
            for label, overrides in ((name, {}), (f"{name}, fine elements", plain)):
                results[label] = ours(
                    f"../demos/nguyen-{name}.toml", overrides, most=iterations // 2
                )
    if "modes" in parts:
        for name, limit in ONE_LIMIT.items():
            results[f"{name} limit"] = ours("modes.toml", limit)
    if "scale" in parts:
        results["144×72×72"] = ours("speed.toml", box_of(144))
    if "largest" in parts:
        results[LARGEST] = ours("speed.toml", box_of(384) | {"output.part": False}, most=5)
    return results


def goals(results: Results) -> Iterator[tuple[str, float, str, float]]:
    """Each figure that the results allow: its name, its value, "≥" or "≤", and its goal."""
    for slow, fast, goal in ((PEER, "speed", 20), ("speed, release", "speed", 1)):
        if slow in results and fast in results:
            ratio = results[slow].whole / results[fast].whole
            yield f"Whole command of {slow} over {fast}", ratio, "≥", goal
    if first := results.get("speed, first run"):
        yield (
            "Further seconds of a first run",
            first.whole - results["speed, later run"].whole,
            "≤",
            3,
        )
    if largest := results.get(LARGEST):
        yield f"GB at {LARGEST}", largest.memory / 1e9, "≤", 22
        outside = (largest.whole - sum(largest.seconds)) / largest.pace
        yield f"Time outside the loop at {LARGEST}, in iterations", outside, "≤", 10
    for slow, fast, goal in (
        ("speed, release", "speed", 1),
        ("2D, direct", "2D", 4),
        (PEER, "speed", 4),
        (PEER, "three random loads", 1),
        ("speed, CG + GAMG", "speed", 3),
        ("tetrahedra, CG + GAMG", "tetrahedra", 2.5),
        ("speed, 1 rank", "speed", 1.6),
        ("bridge, fine elements", "bridge", 2),
        ("cube, fine elements", "cube", 5),
    ):
        if slow in results and fast in results:
            yield (
                f"Iteration of {slow} over {fast}",
                results[slow].pace / results[fast].pace,
                "≥",
                goal,
            )
    if "grid" in results:
        yield (
            "Time of grid over its box",
            results["grid"].pace / results["box like the grid"].pace,
            "≤",
            1.5,
        )
    for name, goal in (("frequency limit", 6), ("buckling limit", 12)):
        if name in results:
            ratio = results[name].pace / results["static limit"].pace
            yield f"Time of {name} over static limit", ratio, "≤", goal
    speed, random, large = map(results.get, ("speed", "three random loads", "144×72×72"))
    if speed and len(speed.objectives) == 40:
        yield "Compliance at iteration 40", speed.objectives[-1], "≤", 1.03 * 0.5219
    if random:
        yield "Reliability's share of time", random.phases["reliability"] / random.pace, "≤", 0.1
    if large:
        yield "kB an unknown at 144×72×72", large.memory / large.unknowns / 1e3, "≤", 1.8
    if large and speed:
        growth = large.pace / large.unknowns / (speed.pace / speed.unknowns)
        yield "Time an unknown at 144×72×72 over speed", growth, "≤", 1.3


def print_table(headings: list[str], rows: list[list[str]]) -> None:
    """In Markdown, with aligned columns."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    print()
    for row in (headings, ["-" * width for width in widths], *rows):
        print(f"| {' | '.join(map(str.ljust, row, widths))} |")


def report(results: Results) -> bool:
    """Print the tables, and say whether every goal is met."""
    headings = ["Case", "Unknowns", "Iterations", "Seconds each", "Whole command"]
    headings += ["Steps", "GB", "Objective"]
    rows = [
        [
            *(name, f"{run.unknowns:,}", str(len(run.seconds)), f"{run.pace:.3g}"),
            f"{run.whole:.1f}",
            "" if run.steps is None else f"{run.steps:.0f}",
            f"{run.memory / 1e9:.2f}",
            f"{run.objectives[0]:.6g} to {run.objectives[-1]:.4g}",
        ]
        for name, run in results.items()
    ]
    print_table(headings, rows)
    rows = [
        [name, *(f"{run.phases.get(phase, 0) / run.pace:.0%}" for phase in PHASES)]
        for name, run in results.items()
        if run.phases
    ]
    print_table(["Case", *PHASES], rows)
    rows = []
    for name, value, sense, goal in goals(results):
        met = value >= goal if sense == "≥" else value <= goal
        rows.append([name, f"{value:.3g}", f"{sense} {goal:.4g}", "met" if met else "MISSED"])
    print_table(["Figure", "Measured", "Goal", "Verdict"], rows)
    return all(row[-1] == "met" for row in rows)


def main() -> int:
    """Measure and report."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help=f"the command line that runs {PEER}, with absolute paths")
    parser.add_argument("--peer-flags", default="not stated", help="how it was built, to print")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier rbtofe to compare")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--iterations", type=int, default=40, help="give the peer as many")
    options = parser.parse_args()
    results = measure(options.only, options.peer, options.release, max(2, options.iterations))
    all_met = report(results)
    if peer := results.get(PEER):
        print(f"\n{PEER} solved to relative residuals of at most {peer.residual:.1e}.")
        print(f"Its build flags: {options.peer_flags}")
    return int(not all_met)


if __name__ == "__main__":
    sys.exit(main())
