"""What a run prints. Nothing here is collective."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rbtofe.common.errors import describe_point
from rbtofe.common.process import on_terminal
from rbtofe.optimization.progress import Iteration
from rbtofe.results.rule_wording import describe_place, describe_rules
from rbtofe.results.summary import named_entries
from rbtofe.structures.wording import describe_amount, wording_of
from rbtofe.uncertainty.wording import describe_truncation
from rbtofe.verification.verdict import void_reason

if TYPE_CHECKING:
    from rich.progress import Progress

WORDS = {"met": "met", "unproven": "UNPROVEN", "missed": "MISSED"}
_NAMED_PLACES = 3  # of a limit's singularities; more would bury the verdict
_ENDINGS = {
    "converged": "Converged after {iterations} iterations",
    "max_iterations": "NOT CONVERGED: stopped at the limit of {iterations} iterations",
    "infeasible": "INFEASIBLE: no design was found that meets the limits. The closest one",
    "trivial": "TRIVIAL: the optimum is no structure at all. After {iterations} iterations",
    "interrupted": "NOT CONVERGED: interrupted after {iterations} iterations",
    "assessed": "Assessed",
}


def _create_bar(iterations: int) -> "Progress | None":
    """A live bar with one task, if the terminal can show it. A run into a log never loads Rich."""
    from rich import progress
    from rich.console import Console

    console = Console(highlight=False, markup=False)
    if not console.is_terminal:
        return None
    bar = progress.Progress(
        progress.BarColumn(bar_width=12),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=console,
    )
    bar.add_task("setting up", total=iterations)
    return bar


class ProgressDisplay:
    """A live bar on a terminal, and a line for each iteration in a log."""

    def __init__(self, max_iterations: int, *, visible: bool) -> None:
        self._visible = visible
        self._bar = _create_bar(max_iterations) if visible and on_terminal() else None

    def __enter__(self) -> Self:
        if self._bar is not None:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def show(self, row: Iteration) -> None:
        """Report an iteration."""
        figures = f"objective {row.objective:<11.6g} volume fraction {row.volume_fraction:.4f}"
        figures += "".join(f"  {name} {level:.6g}" for name, level in row.levels.items())
        figures += "  (coarse grid)" * row.coarse
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=row.number, description=figures)
        elif self._visible:
            print(f"iteration {row.number:4d}  {figures}  {row.seconds:.2f} s", flush=True)


def closing_words(summary: dict[str, Any], folder: Path) -> str:
    """The outcome, each limit's standing, and where the files are."""
    lines = [describe_verdict(summary), *_limit_lines(summary), *describe_singularities(summary)]
    lines += [*describe_harm(summary), *describe_stability(summary), *describe_rules(summary)]
    lines.append(describe_ending(summary))
    lines += describe_truncation(summary["field"], "  {name}")
    if summary["solid"] is not None and summary["basis"] == "cells":
        lines += [describe_part(summary), *_limit_lines(summary["solid"])]
    lines.append(f"Results: {folder}")
    if (folder / "design.png").exists():
        lines.append(f"Picture: {(folder / 'design.png').absolute()}")
    if (folder / "report.html").exists():
        lines.append(f"Report: {(folder / 'report.html').absolute()}")
    return "\n".join(lines)


def describe_verdict(summary: dict[str, Any]) -> str:
    """The overall verdict, and whether it rests on the fitted part or the optimizer's cells."""
    word = summary["verdict"].upper()
    part, reason = summary["fitted"], summary["reason"]
    if part is None:
        return wording_of(summary["problem"]).verdict(word, reason, _has_no_structure(summary))
    shape = describe_amount(part)
    shape += f", {part['bodies']} bodies" * (part["bodies"] > 1)
    if cavities := part["cavities"]:
        shape += f", {cavities} closed {'cavity' if cavities == 1 else 'cavities'}"
    shape += f", thinnest member {part['thinnest']:.3g}" if part["thinnest"] else ""
    cause = f" {reason[0].upper()}{reason[1:]}." if reason else ""
    return f"{word}: the part ({shape}), checked on {part['cells']:,} quadratic elements.{cause}"


def _has_no_structure(summary: dict[str, Any]) -> bool:
    """Whether the reason for the verdict is that there is no real structure."""
    return summary.get("status") == "trivial" or void_reason(summary.get("void_energy")) is not None


def describe_singularities(summary: dict[str, Any]) -> Iterator[str]:
    """For each stress limit, the places where the stress has no finite value."""
    for name, limit in summary["limits"].items():
        if not (
            places := sorted(limit.get("singular", ()), key=lambda place: not place["decides"])
        ):
            continue
        named = [
            f"the {place['kind']} {_span(place['from'], place['to'])}"
            + ", where the stress is largest" * place["decides"]
            for place in places[:_NAMED_PLACES]
        ]
        more = f"; and {len(places) - len(named)} more in summary.json" * (len(places) > len(named))
        yield (
            f"  {name}: the stress has no finite value at {'; '.join(named)}{more}. There it is "
            f"the mean within {limit['averaging']:g} (limit.{name}.averaging)."
        )


def describe_harm(summary: dict[str, Any]) -> Iterator[str]:
    """For each limit, the place where the manufacturing error does it most harm."""
    for name, entry in named_entries(summary).items():
        if (point := entry.get("error_harms_at")) is not None:
            yield f"  {name}: the surface error does most harm near {describe_place(point)}."


def describe_stability(summary: dict[str, Any]) -> Iterator[str]:
    """The buckling factor of a part that has loads, and what a 2D model leaves out."""
    part, problem = summary["fitted"], summary["problem"]
    responses = {each["response"] for each in problem["limit"].values()}
    has_modes = bool(responses & {"buckling", "frequency"})
    supports = problem.get("support", ())  # UFL forms have none, and need be no structure
    if supports and (problem["load"] or any("displacement" in each for each in supports)):
        if part is not None and problem["verify"]["buckling"]:
            has_modes, factor = True, part["buckling_factor"]
            if factor is None:
                yield "  Nothing is compressed at the mean and the design points."
            else:
                yield f"  The lowest buckling factor is {factor:.4g}, at {part['buckling_at']}."
        elif "buckling" not in responses:
            yield "  Buckling was not checked."
    if has_modes and summary["dimension"] == 2:
        yield "  Only modes in the plane count: something else has to hold the part in it."


def _span(low: list[float], high: list[float]) -> str:
    first, last = (describe_point(np.round(each, 9)) for each in (low, high))
    return f"at {first}" if first == last else f"from {first} to {last}"


def describe_ending(summary: dict[str, Any]) -> str:
    """How the run ended, and with what volume."""
    ending = _ENDINGS[summary["status"]].format(**summary)
    return (
        f"{ending}: {wording_of(summary['problem']).size(summary)} ({summary['dofs']:,} unknowns, "
        f"{summary['solver']} solver, {summary['seconds']:.1f} s)."
    )


def describe_part(summary: dict[str, Any]) -> str:
    """What is left after the threshold, and whether it will do."""
    return wording_of(summary["problem"]).extracted(summary["solid"])


def _limit_lines(summary: dict[str, Any]) -> Iterator[str]:
    """A line for each limit and for the system: its verdict and its probabilities."""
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
        if limit["mesh_error"] is not None:
            parts.append(f"mesh error {limit['mesh_error']:.1%}")
        if limit["verdict"] == "unproven" and limit["pf_range"] and not _has_no_structure(summary):
            parts.append(f"P_f may be {limit['pf_range'][1]:.3g}")
        yield f"  {name}: {WORDS[limit['verdict']]}; {'; '.join(parts)}"
