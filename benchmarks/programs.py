"""Start each program of the benchmark, and read what it measured."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import mean

import psutil

HERE = Path(__file__).absolute().parent


@dataclass(frozen=True)
class Measurement:
    """One run.

    Attributes:
        unknowns: Its size.
        seconds: Of each iteration.
        objectives: Of each iteration.
        steps: The mean Krylov steps of a solve.
        phases: The mean seconds of an iteration in each.
        memory: The peak bytes of all its processes together.
    """

    unknowns: int
    seconds: list[float]
    objectives: list[float]
    steps: float | None = None
    phases: dict[str, float] = field(default_factory=dict)
    memory: int = 0

    @property
    def pace(self) -> float:
        """The mean seconds of an iteration."""
        return mean(self.seconds)


def run_rbtofe(problem: str, ranks: int, overrides: dict[str, object]) -> Measurement:
    """A whole run, with its result files, of a problem named relative to this folder."""
    beside = Path(sys.executable).with_name("mpirun")
    launcher = [beside if beside.exists() else shutil.which("mpirun"), "-n", ranks]
    worker = [sys.executable, HERE / "with_rbtofe.py", HERE / problem, json.dumps(overrides)]
    return _from_json(*_watch([*launcher, *worker]))


def run_pymoto(iterations: int) -> Measurement:
    """The speed case in pyMOTO, which runs in one process."""
    return _from_json(*_watch([sys.executable, HERE / "with_pymoto.py", iterations]))


def run_peer(command: str, unknowns: int) -> Measurement:
    """TopOpt_in_PETSc, by the times that it prints."""
    output, memory = _watch(shlex.split(command))
    rows = re.findall(r"It\.: *\d+, True fx: *([^,]+),.*time: *(\S+)", output)
    steps = re.findall(r"State solver: +iter: *(\d+)", output)
    if not (rows and steps):
        sys.exit(f"The peer printed no iterations:\n{output[-2000:]}")
    objectives, seconds = ([float(word) for word in column] for column in zip(*rows, strict=True))
    return Measurement(unknowns, seconds, objectives, mean(map(int, steps)), memory=memory)


def _from_json(output: str, memory: int) -> Measurement:
    found = Measurement(**json.loads(output.splitlines()[-1]))
    return replace(found, memory=max(found.memory, memory))


def _watch(command: list[object]) -> tuple[str, int]:
    """Run in a scratch folder. Return the output, and the most memory seen in the process tree."""
    words, peak = list(map(str, command)), 0
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        try:
            process = psutil.Popen(words, cwd=folder, stdin=subprocess.DEVNULL, stdout=log)
        except OSError as error:
            sys.exit(f"Cannot start {words[0]} ({error.strerror}). Give its absolute path.")
        while process.poll() is None:
            with suppress(psutil.Error):
                tree = (process, *process.children(recursive=True))
                peak = max(peak, sum(each.memory_info().rss for each in tree))
            time.sleep(0.5)
        log.seek(0)
        output = log.read()
    if process.returncode:
        sys.exit(f"{shlex.join(words)} ended with status {process.returncode}:\n{output[-2000:]}")
    return output, peak
