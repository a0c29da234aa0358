"""Run a function in a process of its own.

Gmsh and OpenGL can crash, exit, or take over signal handlers. Kept apart, they cannot take a
run or the user's own Gmsh model with them.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

from rbtofe.common.process import child_environment, follow_parent


def call_isolated(module: str, function: str, *arguments: Any, timeout: float | None = None) -> Any:
    """Call `module.function(*arguments)` in a new interpreter, which must not start MPI.

    Raises:
        ChildProcessError: The process died or ran out of time.
        Exception: Whatever the function raised.
    """
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "call.pickle")
        exchange.write_bytes(pickle.dumps((module, function, arguments)))
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-m", __name__, str(exchange)],
                env=child_environment() | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=timeout,
            )
        except subprocess.TimeoutExpired:
            raise ChildProcessError(f"no answer in {timeout:g} s") from None
        answer = exchange.with_suffix(".answer")
        if not answer.exists():
            last_words = child.stderr.decode(errors="replace").strip().splitlines()[-1:]
            raise ChildProcessError(" ".join([f"exit status {child.returncode}.", *last_words]))
        value, error = pickle.loads(answer.read_bytes())
    if error is not None:
        raise error
    return value


def _serve(exchange: Path) -> None:
    module, function, arguments = pickle.loads(exchange.read_bytes())
    value, failure = None, None
    try:
        value = getattr(import_module(module), function)(*arguments)
    except Exception as error:
        failure = error
    exchange.write_bytes(pickle.dumps((value, failure)))
    exchange.rename(exchange.with_suffix(".answer"))


if __name__ == "__main__":
    follow_parent()
    _serve(Path(sys.argv[1]))
