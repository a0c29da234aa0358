"""What a run prints. Nothing here is collective."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from rbtofe.optimization.loop import Iteration
from rbtofe.results.summary import named_entries

_ENDINGS = {
    "converged": "Converged after {iterations} iterations",
    "max_iterations": "NOT CONVERGED: stopped at the limit of {iterations} iterations",
    "infeasible": "INFEASIBLE: no design was found that meets the limits. The closest one",
    "interrupted": "NOT CONVERGED: interrupted after {iterations} iterations",
    "assessed": "Assessed",
}


class Display:
    """A live bar on a terminal, and a line for each iteration in a log."""

    def __init__(self, max_iterations: int, *, visible: bool) -> None:
        self._console = Console(highlight=False, markup=False)
        self._visible, self._live = visible, visible and self._console.is_terminal
        self._bar = Progress(
            BarColumn(bar_width=12),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
            console=self._console,
        )
        self._task = self._bar.add_task("meshing", total=max_iterations)

    def __enter__(self) -> Self:
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._bar.stop()

    def show(self, row: Iteration) -> None:
        """Report an iteration."""
        figures = f"objective {row.objective:<11.6g} volume fraction {row.volume_fraction:.4f}"
        figures += "".join(f"  {name} {level:.6g}" for name, level in row.levels.items())
        if self._live:
            self._bar.update(self._task, completed=row.number, description=figures)
        elif self._visible:
            print(f"iteration {row.number:4d}  {figures}  {row.seconds:.2f} s", flush=True)


def closing_words(summary: dict[str, Any], folder: Path) -> str:
    """The outcome, each limit's standing, and where the files are."""
    lines = [describe_ending(summary)]
    if field := summary["field"]:
        lines.append("  {name}: {terms} terms keep {variance:.2%} of its variance".format(**field))
    lines += _standings(summary)
    if summary["solid"] is not None:
        lines += [describe_part(summary), *_standings(summary["solid"])]
    lines.append(f"Results: {folder}")
    if (folder / "design.png").exists():
        lines.append(f"Picture: {(folder / 'design.png').absolute()}")
    if (folder / "report.html").exists():
        lines.append(f"Report: {(folder / 'report.html').absolute()}")
    return "\n".join(lines)


def describe_ending(summary: dict[str, Any]) -> str:
    """How the run ended, and with what volume."""
    return (
        f"{_ENDINGS[summary['status']].format(**summary)}: volume {summary['volume']:.6g}, "
        f"{summary['volume_fraction']:.2%} of the domain ({summary['dofs']:,} unknowns, "
        f"{summary['solver']} solver, {summary['seconds']:.1f} s)."
    )


def describe_part(summary: dict[str, Any]) -> str:
    """What is left after the threshold, and whether it will do."""
    part = summary["solid"]
    if "truss" not in summary["problem"]:
        size = f"volume {part['volume']:.6g}, {part['volume_fraction']:.2%} of the domain"
        cut = f"cut at density {part['threshold']:.3g}"
        cut += f" with {part['changed']:,} cells changed" * (part["changed"] > 0)
        if part["met"]:
            hinges = (
                " Some members join at corners of cells alone: widen the filter." * part["hinged"]
            )
            return f"The solid part, {cut}, meets every limit on the cell mesh: {size}.{hinges}"
        state = "does not reach every load" if part["mechanism"] else "is checked on the cell mesh"
        return (
            f"NO THRESHOLD gives a solid part that meets every limit. The one {cut} {state}: "
            f"{size}."
        )
    cut = f"Without bars under {part['threshold']:g} of the largest area, the truss"
    if part["mechanism"]:
        return f"{cut} is a MECHANISM: it needs its thin bars to carry some load."
    verdict = "meets every limit" if part["met"] else "MISSES a limit"
    return f"{cut} has {part['cells']} bars and volume {part['volume']:.6g}, and {verdict}."


def _standings(summary: dict[str, Any]) -> Iterator[str]:
    for name, limit in named_entries(summary).items():
        parts = [f"{limit['at_mean']:.6g} at the mean"]
        if check := limit["verified"]:
            low, high = check["ci95"]
            if check["upper_bound"]:
                parts.append(f"verified P_f below {high:.3g}")
            else:
                index = "" if check["beta"] is None else f", beta {check['beta']:.3f}"
                parts.append(
                    f"verified P_f {check['pf']:.4g} (95%: {low:.4g} to {high:.4g}{index})"
                )
            if check["solves"]:
                parts.append(f"checked with {check['solves']:,} solves")
        if limit["target_pf"] is not None:
            parts.append(f"target {limit['target_pf']:.4g}")
        yield f"  {name}: {'met' if limit['met'] else 'MISSED'}; {'; '.join(parts)}"
