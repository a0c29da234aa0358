"""Run the commands of docs/tutorial.md as the page gives them, and print the time of each.

python benchmarks/tutorial.py [FOLDER]

The files stay in FOLDER, which has to be new, if one is given. Run nothing else meanwhile.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
_MISSED = 3  # the exit status of the page's `assess`, which shows a part that fails


def blocks(language: str) -> str:
    """The text of the page's code blocks in one language."""
    return "".join(re.findall(f"```{language}\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL))


def run_tutorial(folder: Path) -> float:
    """Run each command in a folder, and return their seconds in all. Exits if one goes wrong."""
    (folder / "arm.toml").write_text(blocks("toml"), "utf-8")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    total = 0.0
    for line in blocks("sh").splitlines():
        began = time.perf_counter()
        done = subprocess.run(
            line, shell=True, cwd=folder, env=environment, capture_output=True, text=True
        )
        seconds = time.perf_counter() - began
        total += seconds
        print(f"{seconds:6.1f} s  {line}", flush=True)
        if done.returncode != _MISSED * ("assess" in line):
            sys.exit(f"{done.stdout[-999:]}{done.stderr}It ended with status {done.returncode}.")
        for verdict in re.findall("^(?:MET|MISSED|Converged).*", done.stdout, re.MULTILINE):
            print(f"          {verdict}")
    return total


def main() -> None:
    """Time the tutorial."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder
    with tempfile.TemporaryDirectory() as scratch:
        if folder is not None:
            folder.mkdir(parents=True)
        print(f"{run_tutorial(folder or Path(scratch)):6.1f} s  in all")


if __name__ == "__main__":
    main()
