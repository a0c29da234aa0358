"""A part far from the origin gives the same numbers, and a watertight surface."""

import json
import re

import numpy as np
import pytest

from rbtofe.results.surface import Surface

from support import cli, read_stl

PROBLEM = """domain = {{ geometry = "part.geo", size = 2, discretization = "{kind}" }}
material = {{ young = 1000 }}
random.F = {{ distribution = "normal", mean = 1, cov = 0.1 }}
support = [{{ on = {{ x = {x} }} }}]
load = [{{ on = {{ x = {end} }}, force = [0, 0, -10], scale = "F" }}]
limit.c = {{ response = "compliance", max = 3, pf = 1e-3 }}
"""


def text_volume(path):
    """That of an STL file in text, once each of its edges is seen to run once each way."""
    corners = np.array(re.findall(r"vertex (\S+) (\S+) (\S+)", path.read_text()), float)
    numbers = np.unique(corners, axis=0, return_inverse=True)[1].reshape(-1, 3)
    edges = list(zip(numbers.ravel(), np.roll(numbers, 1, axis=1).ravel(), strict=True))
    assert len(set(edges)) == len(edges) and set(edges) == {edge[::-1] for edge in edges}
    return np.linalg.det((corners - corners[0]).reshape(-1, 3, 3)).sum() / 6


@pytest.mark.parametrize(
    ("offset", "read"), [(50, read_stl), (1e5, text_volume), (1e8, text_volume)]
)
def test_the_stl_is_text_where_single_precision_would_spoil_it(tmp_path, caplog, offset, read):
    points = offset + 0.7 * np.vstack([np.zeros(3), np.eye(3)])
    surface = Surface(points, np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]]))
    surface.write_stl(tmp_path / "design.stl")
    assert read(tmp_path / "design.stl") == pytest.approx(0.7**3 / 6, rel=1e-4)
    assert ("too far from the origin" in caplog.text) == (read is text_volume)


@pytest.mark.full
@pytest.mark.parametrize("kind", ["grid", "mesh"])
def test_a_distant_part_is_optimized_and_fitted_as_one_at_the_origin(tmp_path, kind):
    volumes = []
    for x, read in ((0, read_stl), (3e8, text_volume)):
        (tmp_path / "part.geo").write_text(
            f'SetFactory("OpenCASCADE"); Box(1) = {{{x}, {-x}, {x / 3}, 30, 8, 12}};\n'
        )
        (tmp_path / "p.toml").write_text(PROBLEM.format(kind=kind, x=x, end=x + 30))
        done = cli("run", "p.toml", f"--out={x}", cwd=tmp_path, ranks=2, timeout=900)
        assert done.returncode == 0, done.stdout + done.stderr
        summary = json.loads((tmp_path / str(x) / "summary.json").read_text())
        volumes.append(read(tmp_path / str(x) / "design.stl"))
        assert volumes[-1] == pytest.approx(summary["fitted"]["volume"], rel=1e-3)
    assert volumes[1] == pytest.approx(volumes[0], rel=0.02)
