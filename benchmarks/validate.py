"""Run the cases of cases.toml, and rewrite the tables of docs/validation.md.

Exits with status 1 if a case misses what it has to reach.
"""

import argparse
import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from manual import write_table

from rbtofe.results.summary import target_ratios

ROOT = Path(__file__).absolute().parents[1]
CASES = tomllib.loads(Path(__file__).with_name("cases.toml").read_text("utf-8"))
PROJECTED = {
    name: {"run": f"{name} design.projection=true", **keys}
    for name, keys in CASES.pop("projected").items()
}
FIGURES = {
    "weight": lambda s: (s["volume_fraction"] * s["cells"], "{:,.0f}"),
    "volume": lambda s: (s["volume"], "{:.5g}"),
    "fraction": lambda s: (100 * s["volume_fraction"], "{:.2f}%"),
    "objective": lambda s: (s["objective"], "J {:.5g}"),
    "deviation": lambda s: (s["compliance"]["std"], "σ(C) {:.3f}"),
}
type Keys = dict[str, Any]


def run(case: Keys, folder: Path, part: bool) -> None:
    """Run one case, unless its summary is there."""
    if (folder / "summary.json").exists():
        return
    demo, *settings = shlex.split(case["run"])
    settings += [] if part else ["output.part=false"]
    for key, (other, moment) in case.get(
        "scales", {}
    ).items():  # spares the runs that would find it
        settings.append(f"optimize.{key}={read(folder.with_name(other))['compliance'][moment]}")
    launcher = [shutil.which("mpirun"), "-n", str(case["ranks"])] if "ranks" in case else []
    command = [*launcher, sys.executable, "-m", "rbtofe", "run", ROOT / "demos" / f"{demo}.toml"]
    command += ["--force", "--out", folder, *(f"--set={each}" for each in settings)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode not in (0, 3):
        sys.exit(f"{folder.name}: {done.stderr}")
    print(f"Ran {folder.name} in {read(folder)['seconds']:.0f} s", file=sys.stderr, flush=True)


def read(folder: Path) -> Keys:
    """A run's summary."""
    return json.loads((folder / "summary.json").read_text("utf-8"))


def ratios(summary: Keys) -> str:
    """The verified probability over the target, of each limit that has one."""
    entries = [each for each in (*summary["limits"].values(), summary["system"]) if each]
    bounds = (each["verified"]["upper_bound"] for each in entries if each["target_pf"])
    pairs = zip(bounds, target_ratios(summary), strict=True)
    return ", ".join(f"< {max(x, 0.001):.3f}" if bound else f"{x:.3f}" for bound, x in pairs)


def misses(case: Keys, summary: Keys, values: dict[str, float], name: str) -> Iterator[str]:
    """What a case has to reach, and does not."""
    value, (low, high) = values[name], case.get("ratio", (0.98, 1.02))
    if not low <= max(target_ratios(summary), default=1) <= high:
        yield f"P_f {low} to {high}"
    if value > case.get("most", value):
        yield f"at most {case['most']}"
    if "near" in case and abs(value - case["near"][0]) > case["near"][1]:
        yield "{} ± {}".format(*case["near"])
    if "below" in case and value >= values[case["below"]]:
        yield f"below {case['below']}"
    if "as" in case and abs(value / values[case["as"]] - 1) > 0.02:
        yield f"within 2% of {case['as']}"
    if summary["linear_solves"] >= case.get("solves", float("inf")):
        yield f"under {case['solves']} solves"


def command(case: Keys) -> str:
    """The demo and its settings, for a table."""
    return f"`{case['run']}`" + f" on {case.get('ranks')} ranks" * ("ranks" in case)


def published_rows(folder: Path) -> Iterator[list[str]]:
    """The table of published cases."""
    summaries = {name: read(folder / name) for name in CASES}
    figures = {name: FIGURES[case["figure"]](summaries[name]) for name, case in CASES.items()}
    values = {name: value for name, (value, _) in figures.items()}
    yield ["Command", "Published", "Ours", "Verified P_f / target", "Iterations", "Verdict"]
    for name, case in CASES.items():
        summary, missed = summaries[name], list(misses(case, summaries[name], values, name))
        yield [
            command(case) + " †" * case.get("inferred", False),
            case.get("published", ""),
            figures[name][1].format(values[name]),
            ratios(summary),
            f"{summary['iterations']}{'*' * (summary['status'] != 'converged')}",
            f"MISSED: {'; '.join(missed)}" if missed else "reached",
        ]


def projected_rows(folder: Path) -> Iterator[list[str]]:
    """The table of solid parts."""
    yield [
        "Command",
        "Design's P_f / target",
        "Part's P_f / target",
        "Part's volume / design's",
        "Verdict",
    ]
    for name, case in PROJECTED.items():
        summary = read(folder / f"projected-{name}")
        part, growth = summary["solid"], summary["solid"]["volume"] / summary["volume"]
        shown, worst = map(ratios, (summary, part)), max(target_ratios(part))
        met = summary["met"] and part["met"] and worst <= 1.1 and growth <= 1.03
        yield [command(case), *shown, f"{growth:.3f}", "reached" if met else "MISSED"]


def main() -> int:
    """Run, and write the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "validation-results")
    parser.add_argument(
        "--keep", action="store_true", help="use the results that are already there"
    )
    parser.add_argument(
        "--only", default="", help="run the cases that match this, and write no table"
    )
    options = parser.parse_args()
    cases = CASES | {f"projected-{name}": case for name, case in PROJECTED.items()}
    cases = {name: case for name, case in cases.items() if re.search(options.only, name)}
    for name in () if options.keep else cases:
        (options.out / name / "summary.json").unlink(missing_ok=True)
    # Serial cases go two at a time, and those that need another's result after it.
    for jobs, kind in ((2, set()), (2, {"scales"}), (1, {"ranks"})):
        with ThreadPoolExecutor(jobs) as pool:
            chosen = [
                name for name, case in cases.items() if case.keys() & {"scales", "ranks"} == kind
            ]
            list(pool.map(lambda n: run(cases[n], options.out / n, n not in CASES), chosen))
    if options.only:
        return 0
    tables = (("published", published_rows), ("projected", projected_rows))
    reached = [write_table(mark, rows(options.out)) for mark, rows in tables]
    return int(not all(reached))


if __name__ == "__main__":
    sys.exit(main())
