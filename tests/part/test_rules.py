"""The geometric rules on the delivered surface, as tests/stl_measures.py finds them."""

import numpy as np
import pytest

import rbtofe
from rbtofe.design.rules import Rules
from rbtofe.part.level_set import LevelSet
from rbtofe.problem.extraction import build_extraction
from rbtofe.problem.setup import Choices, set_up
from rbtofe.results.surface import surface_of_mesh

from stl_measures import entered_twice, not_standing, off_prism, overhanging, shells
from support import ROOT, WORLD, beam, block, wavy

LENGTHS = [2, 1, 1]


def cut(design, values, shaped=True, **domain):
    """The triangles of the part that is cut from a design in a box."""
    tables = beam(
        domain={"box": LENGTHS, "cells": [16, 8, 8]} | domain,
        load=[{"on": {"x": 2}, "force": [0, 0, -1], "scale": "F"}],
        design={"min_size": 0.2, "skin": 0.15} | design,
        output={"part": True},
    )
    setup = set_up(WORLD, rbtofe.load(tables)._spec, ROOT, Choices())
    maps, analyzer = setup.model.design, build_extraction(setup).analyzer
    maps.forward(values(setup.model.structure.domain.midpoints[maps.free]))
    mesh = analyzer.cut(analyzer.contour(maps.level_values(), 0.5, maps.rules if shaped else None))
    setup.model.destroy()
    surface = surface_of_mesh(mesh, 1)[0]
    return surface.points[surface.triangles]


def hollow(points):
    return 1.0 * (np.linalg.norm((points - [1, 0.5, 0.5]) / [0.6, 0.33, 0.33], axis=1) > 1)


def tunnel(points):
    return 1.0 * (np.hypot(points[:, 0] - 0.8 - 0.4 * points[:, 1], points[:, 2] - 0.45) > 0.35)


@pytest.mark.ranks
@pytest.mark.slow
def test_a_roof_keeps_its_angle_up_to_its_ridge():
    design, box = {"overhang": {"axis": "z"}}, block([0, 0, 0], LENGTHS)
    assert overhanging(cut(design, tunnel), "z", 50, domain=box) < 0.002
    assert overhanging(cut(design, tunnel, shaped=False), "z", 50, domain=box) > 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell_type", ["hexahedron", pytest.param("tetrahedron", marks=pytest.mark.full)]
)
def test_a_wavy_design_is_cut_without_undercuts(cell_type):
    def values(points):
        return 1.0 * (wavy(points) > 0.55)

    assert entered_twice(cut({}, values, cell_type=cell_type), "y") > 0.05
    assert entered_twice(cut({"draw": {"axis": "y"}}, values, cell_type=cell_type), "y") < 0.005
    one_die = cut({"draw": {"axis": "z", "side": "-"}}, values, cell_type=cell_type)
    assert not_standing(one_die, "z", "-") < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("x", [[0.57, 1.3], [0.5, 1.25]], ids=["between", "on the lattice"])
def test_a_void_region_leaves_no_notch(x):
    def full(points):
        return np.ones(len(points))

    void = {"void": [{"x": x, "y": [0.25, 0.68], "z": [0.25, 0.5]}]}
    assert entered_twice(cut(void | {"draw": {"axis": "z"}}, full), "z") < 0.005
    assert not_standing(cut(void | {"draw": {"axis": "y", "side": "+"}}, full), "y") < 0.005
    printed = cut(void | {"overhang": {"axis": "z", "angle": 60}}, full)
    assert overhanging(printed, "z", 65, domain=block([0, 0, 0], LENGTHS)) < 0.01


@pytest.mark.slow
def test_a_hollow_is_filled_and_a_tunnel_is_straightened():
    assert (shells(cut({}, hollow)), shells(cut({"cavities": False}, hollow))) == (2, 1)
    assert off_prism(cut({"extrude": "y"}, tunnel), "y") < 0.005 < off_prism(cut({}, tunnel), "y")


@pytest.mark.full
def test_a_cavity_whose_drain_the_mesh_closes_is_filled_in_a_geometry_of_two_bodies():
    keys = {"design.cavities": False, "domain.size": 5, "design.min_size": 8}
    problem = rbtofe.load(ROOT / "demos" / "lug.toml", keys)
    setup = set_up(WORLD, problem._spec, ROOT / "demos", Choices())
    analyzer, centres = build_extraction(setup).analyzer, setup.model.structure.domain.midpoints
    values = 1.0 * (np.linalg.norm((centres - [40, 15, 0]) / [25, 10, 18], axis=1) > 1)
    for rules, count in ((None, 2), (setup.model.design.rules, 1)):
        surface = surface_of_mesh(analyzer.cut(analyzer.contour(values, 0.5, rules)), 1)[0]
        assert shells(surface.points[surface.triangles]) == count


@pytest.mark.parametrize(
    "rule", [{"dies": (1,)}, {"dies": (-1, 1)}, {"extrusion": 1}, {"angle": 40}], ids=str
)
def test_a_bump_at_a_hot_spot_breaks_no_rule(rule):
    centres = np.indices((30, 24)).reshape(2, -1).T + 0.5
    wall = np.clip(0.5 + 0.1 * (10 - centres[:, 0]), 0, 1)
    places, rises = np.array([[10.0, 5], [10, 19]]), np.full(2, 3)
    points = np.indices((300, 241)).reshape(2, -1).T / 10

    def breach(rules):
        level_set = LevelSet(centres, wall, 1, np.ones(2), rules=rules).raised(places, rises)
        widths = 0.1 * np.sum(level_set(points).reshape(300, 241) > 0.5, axis=0)
        assert widths.max() > 12
        falling = np.maximum.accumulate(widths[::-1])[::-1]
        if "dies" in rule:
            rising = np.maximum.accumulate(widths) if len(rule["dies"]) == 2 else np.inf
            return np.max(np.minimum(falling, rising) - widths)
        if "angle" in rule:
            return np.max(widths[20:] - widths[:-20]) - 2 * np.tan(np.radians(40))
        return np.ptp(widths)

    assert breach(Rules(np.ones(2), axis=1, **rule)) < 0.11 < breach(None)


@pytest.mark.full
@pytest.mark.parametrize(("fitted", "resolution"), [(True, 2), (False, 1)])
def test_a_plane_part_is_printable_on_either_basis(folder, fitted, resolution):
    tables = beam(
        domain={"box": [2, 1], "cells": [40 // resolution, 20 // resolution]},
        load=[{"on": {"x": 2, "y": [0, 0.1]}, "force": [0, -1], "scale": "F"}],
        design={"overhang": {"axis": "y"}, "resolution": resolution},
        output={"part": True},
        verify={"fitted": fitted, "buckling": False},
    )
    result = rbtofe.optimize(rbtofe.load(tables), out=folder)
    assert (result.met, result.summary["basis"]) == (True, "fitted" if fitted else "cells")
    assert not result.summary["warnings"]
    assert overhanging(folder / "design.stl", "y", 50, domain=block([0, 0, 0], [2, 1, 1])) < 0.01


@pytest.mark.full
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", ["bracket, draw z", "bracket, overhang z", "bracket, no cavities"])
def test_the_brackets_stl_keeps_the_rule_and_the_part_its_target(tmp_path, name):
    from manufacturing import CASES, measure, run

    summary = run(CASES[name], tmp_path)
    assert (summary["verdict"], summary["basis"]) == ("met", "fitted")
    assert measure(CASES[name], tmp_path).holds


def test_the_draft_that_the_cells_are_told_of_widens_a_wall_by_one_degree():
    centres = np.indices((20, 40)).reshape(2, -1).T + 0.5
    level_set = LevelSet(centres, 0.5 + 0.05 * (10 - centres[:, 0]), 1, np.ones(2))
    rises = level_set.draft_at(
        np.array([[10.0, 5], [10, 35]]), Rules(np.ones(2), axis=1, dies=(1,))
    )
    assert (rises[0] - rises[1]) / 0.05 == pytest.approx(30 * np.tan(np.radians(1)), rel=0.02)
