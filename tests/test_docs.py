import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import rbtofe

from support import POLITE, ROOT, read_stl


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def test_the_readmes_problem_meets_its_target():
    (text,) = blocks("README.md", "toml")
    summary = rbtofe.optimize(rbtofe.load(tomllib.loads(text), {"output.part": False})).summary
    assert summary["limits"]["tip"]["verified"]["pf"] == pytest.approx(1e-3, rel=0.02)


def test_the_python_examples_run(monkeypatch):
    monkeypatch.chdir(ROOT)
    optimizing, closed_form, estimating = scopes = {}, {}, {}
    for code, scope in zip(blocks("docs/python.md", "python"), scopes, strict=True):
        exec(code, scope)
    assert optimizing["result"].met
    assert closed_form["result"].design == pytest.approx([3.6181], rel=1e-3)
    assert estimating["result"].beta == pytest.approx(2**0.5, rel=1e-3)


def test_the_manual_names_every_export():
    named = set(re.findall(r"\w+", (ROOT / "docs" / "python.md").read_text("utf-8")))
    assert {*rbtofe.__all__, *rbtofe.reliability.__all__} - {"__version__"} <= named


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "quicker",
    [
        " --set domain.size=7 --set optimize.max_iterations=32",
        pytest.param("", marks=pytest.mark.full),
    ],
)
def test_the_tutorial_leads_from_a_step_file_to_a_part(tmp_path, quicker):
    (tmp_path / "arm.toml").write_text(*blocks("docs/tutorial.md", "toml"))
    environment = (
        os.environ | POLITE | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    )
    for line in "".join(blocks("docs/tutorial.md", "sh")).splitlines():
        command = line + quicker * ("arm.toml" in line)
        done = subprocess.run(
            command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 3 * ("assess" in line), done.stdout[-999:] + done.stderr
    part = json.loads((tmp_path / "arm-results" / "summary.json").read_text())["solid"]
    assert (part["met"], read_stl(tmp_path / "arm-results" / "design.stl")) == (
        True,
        pytest.approx(part["volume"], rel=1e-3),
    )


def test_every_link_in_the_manual_leads_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / (target or page.name)
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall("^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                assert anchor in [each.lower().replace(" ", "-") for each in headings], (
                    page,
                    anchor,
                )
