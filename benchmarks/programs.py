"""Start each program of the benchmark, and read what it measured."""

import csv
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean

import psutil

HERE = Path(__file__).absolute().parent
NOT_MET = 3  # the exit status of a run that ends well, but short of a limit


@dataclass(frozen=True)
class Measurement:
    """One run.

    Attributes:
        unknowns: Its size.
        seconds: Of each iteration.
        objectives: Of each iteration.
        steps: The mean Krylov steps of a solve.
        phases: The mean seconds of an iteration in each.
        residual: The largest relative residual that the peer printed for a solve.
        whole: The seconds of the whole command, from the launch to the exit.
        memory: The sum of the peak bytes of the processes that ran at one time.
    """

    unknowns: int
    seconds: list[float]
    objectives: list[float]
    steps: float | None = None
    phases: dict[str, float] = field(default_factory=dict)
    residual: float | None = None
    whole: float = 0.0
    memory: int = 0

    @property
    def pace(self) -> float:
        """The mean seconds of an iteration."""
        return mean(self.seconds)


def rbtofe_command(ranks: int) -> list[object]:
    """The words that start this environment's rbtofe, or the one on PYTHONPATH."""
    beside = Path(sys.executable).with_name("mpirun")
    launcher = beside if beside.exists() else shutil.which("mpirun")
    return [launcher, "-n", ranks, sys.executable, "-m", "rbtofe"]


def run_rbtofe(
    problem: str, ranks: int, overrides: dict[str, object], variables: Mapping[str, str] = {}
) -> Measurement:
    """`rbtofe run` of a problem named relative to this folder, with more environment variables."""
    command = [*rbtofe_command(ranks), "run", HERE / problem, "--out", "results"]
    for key, value in overrides.items():
        command += ["--set", f"{key}={_as_toml(value)}"]
    with tempfile.TemporaryDirectory() as folder:
        costs = watch(command, folder, variables)[1]
        summary = json.loads(Path(folder, "results/summary.json").read_text())
        rows = list(csv.DictReader(Path(folder, "results/history.csv").read_text().splitlines()))
    return Measurement(
        summary["dofs"],
        [float(row["seconds"]) for row in rows],
        [float(row["objective"]) for row in rows],
        summary["linear_iterations"] / summary["linear_solves"],
        {name: seconds / len(rows) for name, seconds in summary["phases"].items()},
        **costs,
    )


def run_pymoto(iterations: int) -> Measurement:
    """The speed case in pyMOTO, which runs in one process."""
    with tempfile.TemporaryDirectory() as folder:
        output, costs = watch([sys.executable, HERE / "with_pymoto.py", iterations], folder)
    return Measurement(**json.loads(output.splitlines()[-1]), **costs)


def run_peer(command: str, unknowns: int) -> Measurement:
    """TopOpt_in_PETSc, with the times of the iterations that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        output, costs = watch(shlex.split(command), folder)
    rows = re.findall(r"It\.: *\d+, True fx: *([^,]+),.*time: *(\S+)", output)
    solves = re.findall(r"State solver: +iter: *(\d+), rerr\.: *([^,]+),", output)
    if not (rows and solves):
        sys.exit(f"The peer printed no iterations:\n{output[-2000:]}")
    objectives, seconds, steps, residuals = (
        [float(word) for word in column]
        for table in (rows, solves)
        for column in zip(*table, strict=True)
    )
    return Measurement(unknowns, seconds, objectives, mean(steps), residual=max(residuals), **costs)


def _as_toml(value: object) -> str:
    """A value as `--set` takes it. None removes the key."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    return "" if value is None else json.dumps(value)


def watch(
    command: list[object], folder: str, variables: Mapping[str, str] = {}
) -> tuple[str, dict[str, float]]:
    """Run in a folder. Return the output, and the `whole` and `memory` of a `Measurement`."""
    words, peaks, ended = list(map(str, command)), [0], threading.Event()

    def note_peaks() -> None:
        while not ended.wait(0.5):
            with suppress(psutil.Error, OSError):
                tree = (process, *psutil.Process(process.pid).children(recursive=True))
                text = "".join(Path(f"/proc/{each.pid}/status").read_text() for each in tree)
                peaks.append(1024 * sum(map(int, re.findall(r"VmHWM:\s*(\d+)", text))))

    with tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        try:
            process = subprocess.Popen(
                words,
                cwd=folder,
                env={**os.environ, **variables},
                stdin=subprocess.DEVNULL,
                stdout=log,
            )
        except OSError as error:
            sys.exit(f"Cannot start {words[0]} ({error.strerror}). Give its absolute path.")
        watcher = threading.Thread(target=note_peaks, daemon=True)
        watcher.start()
        process.wait()
        whole = time.perf_counter() - began
        ended.set()
        watcher.join()
        log.seek(0)
        output = log.read()
    if process.returncode not in (0, NOT_MET):
        sys.exit(f"{shlex.join(words)} ended with status {process.returncode}:\n{output[-2000:]}")
    return output, {"whole": whole, "memory": max(peaks)}
