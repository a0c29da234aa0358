"""Time whole commands up to a converged design, side by side with a checkout of a release.

    git worktree add ../release fa223a7
    python benchmarks/converged.py --release ../release

Both run the release's own demos, and cut their part on the cells. Run nothing else meanwhile.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).absolute().parents[1]
# For each case, a demo and its --set values.
CASES = {
    "cantilever-3d": ("cantilever-3d",),
    "de-l-beam-3d": ("de-l-beam-3d",),
    "cantilever-2d": ("cantilever", "domain.parameters.nx=320", "domain.parameters.ny=160"),
}
_MOST_TIME, _MOST_VOLUME = 0.4, 1.01  # over the release's
_PF_TOLERANCE = 0.02  # on a verified probability over its target: eight standard errors
_FINISHED = (0, 3)  # the exit statuses of a run that met its limits, and of one that did not


@dataclass(frozen=True)
class Run:
    """A whole command: its wall time, and the summary that it wrote."""

    seconds: float
    summary: dict[str, Any]

    @property
    def probabilities(self) -> list[tuple[float, float]]:
        """Each limit's verified probability, and its target."""
        limits = self.summary["limits"].values()
        return [(limit["verified"]["pf"], limit["target_pf"]) for limit in limits]

    def describe(self) -> str:
        """Its cells in a row of the table."""
        summary = self.summary
        found = ", ".join(f"{pf:.4g} of {target:g}" for pf, target in self.probabilities)
        return (
            f"{summary['dofs']:,} | {summary['iterations']} | {summary['status']} | "
            f"{self.seconds:.1f} | {summary['volume']:.6g} | {found}"
        )


def run(checkout: Path, problem: Path, settings: list[str], ranks: int) -> Run:
    """Run a problem with the package of a checkout."""
    beside = Path(sys.executable).with_name("mpirun")
    launcher = [beside if beside.exists() else shutil.which("mpirun"), "-n", ranks] * (ranks > 1)
    command = [*launcher, sys.executable, "-m", "rbtofe", "run", problem, "--out", "out"]
    command += [f"--set={setting}" for setting in settings]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        done = subprocess.run(
            list(map(str, command)), cwd=folder, env=environment, capture_output=True, text=True
        )
        seconds = time.perf_counter() - began
        if done.returncode not in _FINISHED:
            sys.exit(f"{problem.name} failed in {checkout}:\n{done.stderr[-2000:]}")
        return Run(seconds, json.loads(Path(folder, "out", "summary.json").read_text("utf-8")))


def compare(name: str, release: Path, ranks: int) -> bool:
    """Print a case's two rows, and say whether it is within the goals."""
    demo, *settings = CASES[name]
    problem, runs = release / "demos" / f"{demo}.toml", []
    for checkout, own in ((release, []), (ROOT, ["verify.fitted=false"])):
        # A short run first, so that neither is timed while it compiles its kernels.
        run(checkout, problem, [*settings, *own, "optimize.max_iterations=3"], ranks)
        runs.append(run(checkout, problem, [*settings, *own], ranks))
    old, new = runs
    seconds, volume = new.seconds / old.seconds, new.summary["volume"] / old.summary["volume"]
    kept = all(abs(pf / target - 1) <= _PF_TOLERANCE for pf, target in new.probabilities)
    converged = new.summary["status"] == "converged"
    passed = seconds <= _MOST_TIME and volume <= _MOST_VOLUME and kept and converged
    print(f"| {name} | release | {old.describe()} | | | |")
    verdict = "met" if passed else "MISSED"
    print(f"| | now | {new.describe()} | {seconds:.0%} | {volume - 1:+.2%} | {verdict} |")
    return passed


def main() -> None:
    """Compare the cases, and fail if any misses a goal."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--release", type=Path, required=True, help="a checkout of the release")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=CASES, default=[*CASES])
    arguments = parser.parse_args()
    release = arguments.release.absolute()
    if not (release / "rbtofe").is_dir():
        parser.error(f"{release} is no checkout of rbtofe")
    headings = "Case | Version | Unknowns | Iterations | Status | Seconds | Volume | Verified P_f"
    print(f"| {headings} | Time | More volume | Goals |\n{'|---' * 11}|", flush=True)
    passed = [compare(name, release, arguments.ranks) for name in arguments.only]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
