"""report.html: one page that needs no other file and no network. Nothing here is collective."""

import base64
import csv
import json
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.results import charts
from rbtofe.results.folder import HISTORY, atomically
from rbtofe.results.history import FIXED_COLUMNS
from rbtofe.results.rule_wording import describe_rules
from rbtofe.results.summary import named_entries
from rbtofe.results.terminal import (
    WORDS,
    describe_ending,
    describe_harm,
    describe_part,
    describe_singularities,
    describe_stability,
    describe_verdict,
)

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #223; max-width: 64rem; margin: 2rem auto;
       padding: 0 1rem }
table { border-collapse: collapse; margin: 0.5rem 0 1rem; display: block; overflow-x: auto }
th, td { padding: 0.25rem 1.2rem 0.25rem 0; text-align: left; border-bottom: 1px solid #dde }
canvas { width: 100%; border: 1px solid #dde; cursor: grab; touch-action: none }
img, svg { max-width: 100%; height: auto }
svg { width: 31rem }
select { font: inherit; margin-bottom: 0.5rem }
.verdict { font-size: 1.25rem }
.missed { color: crimson; font-weight: bold }
"""
# More would overfill the page; summary.json and history.csv hold them all.
_MOST_DESIGN_POINTS = 8
_MOST_LIMIT_CHARTS = 9


def write_report(
    folder: Path,
    summary: dict[str, Any],
    samples: Mapping[str, tuple[Floats, Floats]],
    scene: dict[str, Any],
) -> None:
    """Write the page from the summary, samples of each limit's response and bound, and a scene."""
    title = escape(summary["problem"].get("title") or "rbtofe result")
    data = json.dumps(scene, separators=(",", ":")).replace("<", "\\u003c")
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<title>{title}</title><link rel="icon" '
        f'href="data:,"><style>{_STYLE}</style><h1>{title}</h1>',
        *_verdicts(summary),
        *_rules(summary),
        "<h2>The part</h2><p>Supports are blue and loads red.",
        *["Payloads are green."] * bool(scene["payloads"]),
        "Drag to turn, scroll to zoom, and double-click to reset.</p>",
        '<select id="colouring" aria-label="Colours"></select>',
        '<label id="playing" hidden><input type="checkbox"> Animate</label>',
        '<canvas id="viewer" width="1100" height="700"></canvas>',
        *_picture(folder / "design.png"),
        *_limits(summary, samples),
        *_history(folder / HISTORY),
        f'<script id="scene" type="application/json">{data}</script>',
        f"<script>{Path(__file__).with_name('viewer.js').read_text('utf-8')}</script></html>",
    ]
    with atomically(folder / "report.html") as partial:
        partial.write_text("\n".join(page), encoding="utf-8")


def _table(headings: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    def cell(value: object, tag: str = "td") -> str:
        text = "–" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
        return f"<{tag}{' class=missed' * (text in ('MISSED', 'UNPROVEN'))}>{escape(text)}</{tag}>"

    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    return f"<table><tr>{''.join(cell(each, 'th') for each in headings)}</tr>{body}</table>"


def _limit_table(summary: Mapping[str, Any]) -> str:
    """A row for each limit and for the system: its verdict and its probabilities."""
    fitted = summary.get("basis") == "fitted"

    def row(name: str, entry: Mapping[str, Any]) -> list[object]:
        check = entry["verified"]
        verified = interval = None
        if check:
            verified = f"below {check['pf']:.3g}" if check["upper_bound"] else check["pf"]
            interval = "{:.4g} to {:.4g}".format(*check["ci95"])
            interval += "" if check["converged"] else " (rough)"
        error, pf_range = entry["mesh_error"], entry["pf_range"]
        return [
            name,
            WORDS[entry["verdict"]],
            entry["target_pf"],
            verified,
            interval,
            entry["pf"],
            entry["at_mean"],
            *(
                [f"{error:.1%}", pf_range and "{:.3g} to {:.3g}".format(*pf_range)]
                if fitted
                else []
            ),
        ]

    headings = ["Limit", "", "Target P", "Verified P", "95% interval", "Claimed P", "At the mean"]
    headings += ["Mesh error", "P with it"] * fitted
    entries = named_entries(summary)
    return _table(headings, (row(*item) for item in entries.items())) if entries else ""


def _verdicts(summary: dict[str, Any]) -> Iterator[str]:
    marked = "verdict" + " missed" * (not summary["met"])
    yield f'<p class="{marked}">{escape(describe_verdict(summary))}</p>{_limit_table(summary)}'
    for line in (
        *describe_singularities(summary),
        *describe_harm(summary),
        *describe_stability(summary),
        describe_ending(summary),
    ):
        yield f"<p>{escape(line)}</p>"
    if summary["solid"] is not None and summary["basis"] == "cells":
        yield f"<p>{escape(describe_part(summary))}</p>{_limit_table(summary['solid'])}"
    for warning in summary["warnings"]:
        yield f"<p><b>Warning:</b> {escape(warning)}</p>"


def _rules(summary: dict[str, Any]) -> Iterator[str]:
    """The section on the manufacturing rules, if any is stated."""
    if lines := [*describe_rules(summary)]:
        yield "<h2>Manufacturing rules</h2>"
    for line in lines:
        rule, _, finding = escape(line.strip()).partition(": ")
        for word in ("BROKEN", "NOT MEASURED"):
            finding = finding.replace(word, f'<span class="missed">{word}</span>')
        yield f"<p><b>{rule}:</b> {finding}</p>"


def _picture(path: Path) -> Iterator[str]:
    if path.exists():
        data = base64.b64encode(path.read_bytes()).decode()
        yield (f'<img alt="The design" src="data:image/png;base64,{data}">')


def _limits(summary: dict[str, Any], samples: Mapping[str, tuple[Floats, Floats]]) -> Iterator[str]:
    for name, entry in named_entries(summary).items():
        if name in samples or entry["importance"]:
            yield f"<h2>Limit: {escape(name)}</h2>"
        if name in samples:
            yield charts.distribution(name, *samples[name])
        if points := entry["design_points"][:_MOST_DESIGN_POINTS]:
            yield (
                "<p>The design points are the likeliest ways to fail. Each is a load case, in "
                "your units.</p>"
            )
        if shares := entry["importance"]:
            headings = [
                "Variable",
                "Importance",
                *(f"Design point {n + 1}" for n in range(len(points))),
            ]
            rows = (
                [key, f"{share:.1%}", *(point[key] for point in points)]
                for key, share in shares.items()
            )
            yield _table(headings, rows)


def _history(path: Path) -> Iterator[str]:
    if path.exists():
        with path.open(newline="", encoding="utf-8") as file:
            names, *rows = csv.reader(file)
        yield "<h2>Convergence</h2>"
        limits = range(len(FIXED_COLUMNS), len(names))[:_MOST_LIMIT_CHARTS]
        for column in (FIXED_COLUMNS.index("objective"), *limits):
            yield charts.convergence(names[column], np.array([float(row[column]) for row in rows]))
