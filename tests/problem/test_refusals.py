import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rbtofe

from support import WORLD, beam, everything_random, normal

LOGNORMAL = {"distribution": "lognormal", "mean": 1, "cov": 1}
REFUSED = [
    ({"optimise.seed": 1}, "unknown key 'optimise'. Did you mean 'optimize'"),
    ({"design.filter_radios": 1}, "design: unknown key 'filter_radios'. Did you mean 'filter_r"),
    ({"optimize.method": "rai"}, "optimize.method: 'rai' is not known. Did you mean 'ria'"),
    ({"material": None}, "material: this is required"),
    ({"material": 3}, "material: expected a table"),
    ({"material.poisson": 0.5}, "material.poisson: must be above -1 and below 0.5"),
    ({"material.poisson": "0,3"}, "material.poisson: '0,3' has a decimal comma"),
    ({"material.young": 0}, "material.young: must be positive"),
    ({"material.young": float("nan")}, "material.young: expected a finite number"),
    ({"material.young": True}, "material.young: expected a number"),
    ({"random.F.std": 0}, "random.F.std: must be positive"),
    ({"random.F.cov": 0.1}, "random.F: std and cov exclude each other"),
    ({"random.F.lower": 0}, "random.F: lower and upper are for uniform"),
    ({"random.F": LOGNORMAL | {"mean": -1}}, "random.F: a lognormal variable needs a positive"),
    ({"random.F.distribution": "gumble"}, "random.F.distribution: .*Did you mean 'gumbel'"),
    (
        {"random": dict.fromkeys("FG", LOGNORMAL), "correlation": {"between": "FG", "value": 0}},
        r"correlation\[0\].between",
    ),
    (
        {
            "random": dict.fromkeys("FG", LOGNORMAL),
            "correlation": [{"between": ["F", "G"], "value": -0.8}],
        },
        "correlation: F and G: .* between -0.5 and 1",
    ),
    ({"limit.stiffness.pf": 1e-3}, "limit.stiffness: pf and beta exclude each other"),
    ({"limit.stiffness.pf": 1}, "limit.stiffness.pf: must be between 0 and 1"),
    ({"limit.stiffness.max": None}, "limit.stiffness: give one of max, min"),
    ({"limit.stiffness.max": -1}, "limit.stiffness.max: must be positive"),
    ({"limit.stiffness.case": "wind"}, "limit.stiffness.case: no load has the case 'wind'"),
    ({"limit.stiffness.response": "displacement"}, "limit.stiffness: give one of at, on"),
    (
        {"limit.tip": {"response": "displacement", "at": [0, 0], "max": 1}},
        "limit.tip: this displacement is held by a support",
    ),
    ({"limit": None}, "limit: the least volume without a limit"),
    ({"load.0.scale": 1}, "limit.stiffness.beta: nothing in the problem is random"),
    (
        {"load.0.scale": "f1"},
        r"load\[0\].scale: there is no random variable 'f1'. Did you mean 'F'",
    ),
    ({"load.0.at": [3, 0.5]}, r"load\[0\].at: the point \(3, 0.5\) lies outside"),
    ({"load.0.at": [0, 0.5]}, "load: no load acts"),
    ({"load.0.force": [0, 0, 1]}, r"load\[0\].force: has 3 components, but the mesh is 2D"),
    ({"load.0.force": [0, "a"]}, r"load\[0\].force\[1\]: expected a number"),
    ({"load.0": {"on": {"x": 1}, "pressure": 1}}, r"load\[0\].on: a pressure needs .* boundary"),
    ({"load.0": {"on": {"x": 2}, "body": [1, 0]}}, r"load\[0\].on: a body load acts on"),
    ({"load.3.scale": 1}, "load is a list of 1"),
    ({"load": []}, "load: "),
    ({"support": []}, "support: "),
    ({"support.0.on": "clamp"}, r"support\[0\].on: there is no physical group 'clamp'"),
    ({"support.0.on": {"x": 5}}, r"support\[0\].on: no node lies there"),
    ({"support.0.fix": ["z"]}, r"support\[0\].fix: the domain is 2D"),
    ({"domain.cells": [24]}, "domain.cells: expected a list of 2 or 3"),
    ({"domain.cells": [24, 2.5]}, r"domain.cells\[1\]: must be a whole number"),
    ({"domain.geometry": "a.geo"}, "domain: geometry and box exclude each other"),
    ({"design.solid": [{"x": [0, 2]}]}, "design: solid and void cover every cell"),
    ({"design.solid": [{"y": 1}], "design.void": [{"x": 2}]}, "design.void: 1 of its cells"),
    ({"support.0.kind": "pin"}, r"support\[0\].kind: a pin needs a bore"),
    ({"support.0.kind": "roller"}, "free to move along y"),
    ({"support.0.on": {"surface": 1}}, "the geometry has no surface 1"),
    ({"support.0.on": {"sphere": {"radius": 1}}}, "a sphere takes center, radius"),
    ({"load.0": {"on": {"x": 2, "y": 1}, "moment": 1}}, "no lever arm"),
    ({"load.0": {"on": {"x": 2}, "moment": [0, 0, 1]}}, "one number in 2D"),
    ({"load.0": {"on": {"x": 2}, "weight": [0, -1]}}, "on applies only with"),
    ({"load.0": {"on": {"x": 2}, "force": [0, 1], "profile": {"x": [0, 1]}}}, "no extent along x"),
    ({"load.0": {"on": {"x": 2}, "force": [0, 1], "profile": {"y": [-1, 1]}}}, "sums to zero"),
    ({"optimize.volume_fraction": 1.5}, "optimize.volume_fraction: must be"),
    ({"system": {"fails": "any"}}, "system: give one of pf, beta"),
    ({"system": {"fails": "some", "pf": 0.1}}, "system.fails: 'some' is not known"),
    ({"system": {"fails": ["stiffness"], "pf": 0.1}}, "system.fails: expected sets of limits"),
    ({"system": {"fails": [["stifness"]], "pf": 0.1}}, "system: .*Did you mean 'stiffness'"),
    ({"system": {"survives": [[]], "pf": 0.1}}, "system: a system needs at least one"),
    ({"system": {"fails": "all", "survives": [["a"]], "pf": 0.1}}, "system: fails and survives"),
    (
        {
            "limit": {f"c{index}": {"response": "compliance", "max": 250} for index in range(21)},
            "system": {"pf": 0.1},
            "optimize.method": "single-loop",
        },
        r'system: .* 2\^21 states.*"auto"',
    ),
    ({"optimize.correction": "srom"}, "optimize.correction: .*Did you mean 'sorm'"),
    ({"format": 2}, "format: must be 1"),
]


@pytest.mark.ranks
@pytest.mark.parametrize(("overrides", "words"), REFUSED)
def test_a_refusal_names_the_key_and_touches_nothing(overrides, words, folder):
    with pytest.raises(rbtofe.InputError, match=words):
        rbtofe.optimize(rbtofe.load(beam(), overrides), folder / "out")
    assert not (folder / "out").exists()


def keys(tables, prefix=""):
    items = tables.items() if isinstance(tables, dict) else enumerate(tables)
    for key, value in items:
        yield f"{prefix}{key}"
        if isinstance(value, dict | list):
            yield from keys(value, f"{prefix}{key}.")


JUNK = st.recursive(
    st.one_of(st.floats(), st.integers(), st.booleans(), st.text(max_size=3), st.just("F")),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("xyq"), inner),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.sampled_from(list(keys(everything_random()))), JUNK)
def test_any_value_is_either_refused_or_loads_again_from_its_tables(key, value):
    with contextlib.suppress(rbtofe.InputError):
        problem = rbtofe.load(everything_random(), {key: value})
        try:
            again = rbtofe.load(problem.tables)
        except rbtofe.InputError as error:
            pytest.fail(str(error))
        assert again.tables == problem.tables


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"design.filter_radius": 0.05}, "checkerboards"),
        ({"random.E": normal(1, 0.25), "material.young": "E"}, "negative with probability 3.2e-05"),
        ({"random.G": normal(1, 1)}, "random.G: nothing uses"),
        ({"support": [{"on": {"x": 0}}, {"at": [1.02, 0]}]}, "the nearest one, at (1, 0)"),
    ],
)
def test_doubtful_input_gets_a_warning_in_the_summary(overrides, words):
    summary = rbtofe.assess(rbtofe.load(beam(), overrides, comm=WORLD), 1).summary
    assert any(words in warning for warning in summary["warnings"])


def test_a_negative_modulus_counts_as_failure():
    overrides = {"random.E": normal(1, 0.4), "material.young": "E", "limit.stiffness.max": 1e7}
    limit = rbtofe.assess(rbtofe.load(beam(), overrides), 1).summary["limits"]["stiffness"]
    assert [limit["pf"], limit["verified"]["pf"]] == pytest.approx([6.21e-3] * 2, rel=0.01)


def test_cov_is_relative_to_the_size_of_a_negative_mean(build):
    model = build(beam(random={"F": {"distribution": "normal", "mean": -100, "cov": 0.1}}))
    assert model.variables.to_physical([1.0]) == pytest.approx([-90])
