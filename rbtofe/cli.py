"""The `rbtofe` command. DOLFINx loads only once a command needs it."""

import io
import logging
import sys
import traceback
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

from cyclopts import App, CycloptsError, Parameter

from rbtofe.common.errors import InputError, SolverError
from rbtofe.common.launchers import require_joined
from rbtofe.common.process import (
    StopRequest,
    default_signals,
    is_root,
    on_terminal,
    permanent_objects,
    report_failure,
    say,
)
from rbtofe.common.runtime import require_fenicsx
from rbtofe.version import __version__

if TYPE_CHECKING:
    from rbtofe.api import Problem, Result
    from rbtofe.common.parallel import Comm
    from rbtofe.optimization.progress import Iteration

app = App(
    name="rbtofe",
    help="Find the lightest structure that fails no more often than you allow.",
    version=__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
Overrides = Annotated[list[str] | None, Parameter(name="--set", json_list=False)]
_COMPARED = ("auto", "ria", "pma", "sora", "single-loop", "sml")

# Exit statuses other than 0.
_FAILED = 1
_BAD_INPUT = 2
_NOT_MET = 3
_SIGNALLED = 128  # plus the number of the signal, as in a shell


@app.command
def run(
    problem: Path,
    /,
    *,
    out: Path | None = None,
    resume: bool = False,
    force: bool = False,
    overrides: Overrides = None,
) -> int:
    """Optimize, verify the failure probabilities, and write the results.

    Args:
        problem: The problem file.
        out: The results folder. Default: PROBLEM-results.
        resume: Continue from the checkpoint in that folder, on any number of processes.
        force: Replace a result in that folder.
        overrides: Override a key, as in optimize.max_iterations=40. Can be repeated.
    """
    loaded = _load(problem, overrides)
    return _run(loaded, out or Path(f"{loaded.name}-results"), force, resume=resume)[1]


@app.command
def compare(
    problem: Path,
    /,
    *,
    methods: Annotated[list[str] | None, Parameter(consume_multiple=True, json_list=False)] = None,
    out: Path | None = None,
    force: bool = False,
    overrides: Overrides = None,
) -> int:
    """Optimize by several methods, and print each one's volume, failure probability and cost.

    Args:
        problem: The problem file.
        methods: Such as auto ria pma+sorm. Default: auto, ria, pma, sora, single-loop and sml.
        out: The folder for the table and each method's results. Default: PROBLEM-comparison.
        force: Replace results in that folder.
        overrides: Override a key, as in optimize.max_iterations=40. Can be repeated.
    """
    problems = {}
    for label in ",".join(methods or _COMPARED).lower().replace(",", " ").split() or _COMPARED:
        method, plus, correction = label.partition("+")
        chosen = [f"optimize.method={method or label}"]
        chosen += [f"optimize.correction={correction or label}"] * bool(plus)
        problems[label] = loaded = _load(problem, [*(overrides or []), *chosen])
    from rbtofe.common.parallel import on_root
    from rbtofe.results.comparison import comparison_table, write_comparison
    from rbtofe.results.folder import check_folder

    folder = out or Path(f"{loaded.name}-comparison")
    summaries = {}
    worst_status = 0
    for label in problems:
        on_root(loaded._comm, partial(check_folder, folder / label, force))
    for label, variant in problems.items():
        say(f"{label}:")
        result, status = _run(variant, folder / label, force, quiet=True)
        summaries[label] = result.summary
        worst_status = max(worst_status, status)
        on_root(variant._comm, partial(write_comparison, folder / "comparison.csv", summaries))
        if status > _SIGNALLED:
            break
    say(f"\n{comparison_table(summaries)}")
    return worst_status


def _run(
    loaded: "Problem", folder: Path, force: bool, *, resume: bool = False, quiet: bool = False
) -> tuple["Result", int]:
    """Optimize, and return the result and the exit status. `quiet` logs no iterations."""
    from rbtofe.api import optimize
    from rbtofe.results.terminal import ProgressDisplay

    stop = StopRequest()
    visible = is_root() and (on_terminal() or not quiet)
    with ProgressDisplay(loaded.tables["optimize"]["max_iterations"], visible=visible) as display:

        def observe(row: "Iteration") -> bool:
            stop.listen()  # before the first iteration there is no design to save
            display.show(row)
            return stop.number != 0

        result = optimize(loaded, folder, force=force, resume=resume, callback=observe)
    status = _conclude(result, folder)
    signal_number = max(loaded._comm.allgather(stop.number))
    default_signals()
    return result, _SIGNALLED + signal_number if signal_number else status


@app.command
def assess(
    problem: Path,
    /,
    *,
    design: str,
    method: str = "auto",
    out: Path | None = None,
    force: bool = False,
    overrides: Overrides = None,
) -> int:
    """Find the failure probabilities of a given design, without changing it.

    Args:
        problem: The problem file.
        design: A results folder, a part's STL or STEP file, or a uniform density (1 is solid).
        method: How the probability is estimated, such as auto, form, sorm, sml or subset.
        out: The results folder. Default: PROBLEM-results, or PROBLEM-assessment if that is taken.
        force: Replace a result in that folder.
        overrides: Override a key, as in random.F.std=20. Can be repeated.
    """
    loaded = _load(problem, overrides)
    from rbtofe import api
    from rbtofe.common.parallel import from_root
    from rbtofe.results.folder import holds_result

    folder = out or Path(f"{loaded.name}-results")
    if out is None and from_root(loaded._comm, lambda: holds_result(folder)):
        folder = Path(f"{loaded.name}-assessment")
    try:
        given: float | str = float(design)
    except ValueError:
        given = design
    return _conclude(api.assess(loaded, given, method, folder, force=force), folder)


@app.command
def check(problem: Path, /, *, out: Path | None = None, overrides: Overrides = None) -> int:
    """Check a problem without optimizing: list its regions, loads and size, and draw it.

    Args:
        problem: The problem file.
        out: The file for the picture. Default: PROBLEM-check.png.
        overrides: Override a key, as in domain.size=2. Can be repeated.
    """
    loaded = _load(problem, overrides)
    from rbtofe.inspection import inspect
    from rbtofe.problem.schema import ProblemFile

    picture = out or Path(f"{loaded.name}-check.png")
    assert isinstance(loaded._spec, ProblemFile)
    try:
        inspect(loaded._comm, loaded._spec, loaded._path, picture, say)
    finally:
        if picture.exists():
            say(f"Picture: {picture.absolute()}")
    say("The problem is sound.")
    return 0


@app.command
def example(name: str | None = None, /) -> int:
    """List the examples, or copy one with its geometry into the current folder.

    Args:
        name: The example to copy.
    """
    from rbtofe.problem.examples import copy_example, list_examples

    if name is None:
        say("\n".join(f"{key:<26}{title}" for key, title in list_examples().items()))
    elif is_root():
        files = copy_example(name, Path())
        print(f"Wrote {' and '.join(map(str, files))}. Next: rbtofe run {files[0]}")
    return 0


@app.command(name="compile")
def compile_ahead() -> int:
    """Compile the numerical kernels now, so that a first run is as quick as later ones."""
    comm = _start()
    from rbtofe.warm_up import warm_up

    warm_up(comm, say)
    return 0


def _start() -> "Comm":
    """Start MPI, and load what a command needs."""
    with permanent_objects():
        try:
            require_fenicsx()
        except ImportError as error:
            raise InputError(str(error)) from None
        from mpi4py import MPI

        import_module("rbtofe.api")
    default_signals()
    require_joined(MPI.COMM_WORLD.size)
    return MPI.COMM_WORLD


def _load(path: Path, overrides: list[str] | None) -> "Problem":
    _start()
    from rbtofe.api import load
    from rbtofe.problem.reader import parse_assignment

    return load(path, dict(map(parse_assignment, overrides or [])))


def _conclude(result: "Result", folder: Path) -> int:
    """Print the closing lines, and return the exit status."""
    from rbtofe.results.terminal import closing_words

    say(closing_words(result.summary, folder))
    return 0 if result.met and result.status != "infeasible" else _NOT_MET


class _Messages(logging.Handler):
    """Prints to whatever the standard streams are at the time, which a live display replaces."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            say(f"rbtofe: warning: {record.getMessage()}", error=True)
        elif isinstance(sys.stdout, io.StringIO):  # FFCx captures it while the C compiler runs
            print(record.getMessage(), file=sys.__stdout__, flush=True)
        else:
            say(record.getMessage())


def main() -> NoReturn:
    """Run the command line, and exit with the same status on every rank."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    logger = logging.getLogger("rbtofe")
    logger.addHandler(_Messages())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        status = app(exit_on_error=False, print_error=False) or 0
    except (CycloptsError, InputError, SolverError, OSError) as error:
        report_failure(f"rbtofe: error: {error}")
        status = _FAILED if isinstance(error, SolverError | OSError) else _BAD_INPUT
    except MemoryError:
        report_failure("rbtofe: error: out of memory. Use larger cells, or more machines.")
        status = _FAILED
    except Exception:
        report_failure(traceback.format_exc())
        status = _FAILED
    sys.exit(status)
