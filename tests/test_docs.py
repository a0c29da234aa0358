import re
import tomllib

import pytest

import rbtofe

from support import ROOT


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def test_the_readmes_problem_meets_its_target():
    (text,) = blocks("README.md", "toml")
    summary = rbtofe.optimize(rbtofe.load(tomllib.loads(text))).summary
    assert summary["limits"]["tip"]["verified"]["pf"] == pytest.approx(1e-3, rel=0.02)


def test_the_python_examples_run(monkeypatch):
    monkeypatch.chdir(ROOT)
    optimizing, estimating = scopes = {}, {}
    for code, scope in zip(blocks("docs/python.md", "python"), scopes, strict=True):
        exec(code, scope)
    assert optimizing["result"].met
    assert estimating["result"].beta == pytest.approx(2**0.5, rel=1e-3)


def test_the_manual_names_every_export():
    named = set(re.findall(r"\w+", (ROOT / "docs" / "python.md").read_text("utf-8")))
    assert {*rbtofe.__all__, *rbtofe.reliability.__all__} - {"__version__"} <= named
