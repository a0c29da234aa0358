"""Frequencies and buckling factors, against closed forms and against UFL's matrices."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import rbtofe
from rbtofe import gradient_error
from rbtofe.solvers.eigen import Accuracy
from rbtofe.solvers.kernels.largest import largest_eigenvalues
from rbtofe.structures import modes

from support import CELL_TYPES, box, dot, normal, wavy

BUCKLING = {"response": "buckling", "min": 1}
FREQUENCY = {"response": "frequency", "min": 0.01}
TIGHT = 1e-13  # a solver's tolerance at which the modes are exact enough for differences
EULER = np.pi**2 * 1e4 / 12 / (4 * 20**2)


def lognormal(mean, cov):
    return {"distribution": "lognormal", "mean": mean, "cov": cov}


def column(**tables):
    """A clamped column of 20 × 1, whose Euler load is EULER."""
    return {
        "domain": {"box": [20, 1], "cells": [20, 2]},
        "material": {"young": 1e4, "poisson": 0},
        "support": [{"on": {"x": 0}}],
        "load": [{"on": {"x": 20}, "force": [-1, 0]}],
        "limit": {"stable": BUCKLING},
    } | tables


def block(cell_type):
    """Every kind of variable, with a buckling limit and then a frequency limit."""
    domain = box(cell_type)
    dim = len(domain["box"])
    return {
        "domain": domain | {"thickness": 0.7},
        "material": {"young": "E", "density": "rho"},
        "random": {
            "F": normal(0.01, 0.003),
            "G": normal(0, 0.002),
            "E": lognormal(2, 0.1),
            "rho": lognormal(1, 0.1),
            "m": lognormal(0.5, 0.3),
        },
        "support": [{"on": {"x": 0}}],
        "load": [
            {"on": {"x": 2}, "force": [-1, 0, 0][:dim], "scale": "F"},
            {"on": {"x": 2}, "force": [0, 1, 0.3][:dim], "scale": "G"},
        ],
        "mass": [{"on": {"x": 2}, "value": "m"}],
        "limit": {"stable": BUCKLING | {"pf": 0.01}, "stiff": FREQUENCY | {"pf": 0.01}},
        "output": {"part": False},
    }


POINT = np.array([[0.015, 0.003, 1.8, 1.1, 0.7]])


def assess(tables, overrides=None, **options):
    return rbtofe.assess(rbtofe.load(tables, overrides), 1, **options).summary


@given(st.integers(1, 4), st.integers(1, 12), st.integers(0, 999), st.integers(-20, 20))
def test_the_batched_eigenvalue_is_lapack_s(terms, size, seed, exponent):
    rng = np.random.default_rng(seed)
    matrices = rng.integers(-2, 3, (terms, size, size)) * 10.0**exponent  # with ties and zeros
    matrices += matrices.mT
    rows = rng.integers(-2, 3, (11, terms)) * 1.0
    expected = np.linalg.eigvalsh(np.tensordot(rows, matrices, 1))[:, -1]
    assert largest_eigenvalues(matrices, rows) == pytest.approx(
        expected, abs=1e-12 * 10.0**exponent
    )


def true_solver(mesh, moduli):
    """A function from x to the responses of `block`, by UFL's matrices and a dense solver."""
    dim = mesh.geometry.dim
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
    density = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    density.interpolate(lambda x: moduli(x.T[:, :dim]))
    u, v, moved = ufl.TrialFunction(space), ufl.TestFunction(space), dolfinx.fem.Function(space)
    dx = (0.7 if dim == 2 else 1) * density**3
    lame = 0.3 / 1.3 / (0.7 if dim == 2 else 0.4)
    points = space.tabulate_dof_coordinates()[:, :dim]
    free = np.repeat(points[:, 0] > 1e-9, dim)

    def stress(w):
        return ufl.sym(ufl.grad(w)) / 1.3 + lame * ufl.div(w) * ufl.Identity(dim)

    def matrix(integrand):
        form = dolfinx.fem.form(dx * integrand * ufl.dx(degree=2))
        return dolfinx.fem.assemble_matrix(form).to_dense()[np.ix_(free, free)]

    stiffness = matrix(ufl.inner(stress(u), ufl.grad(v)))
    mass = matrix(ufl.inner(u, v) / density**2)
    at_end = ufl.conditional(ufl.gt(ufl.SpatialCoordinate(mesh)[0], 2 - 1e-9), 1, 0)
    shares = dolfinx.fem.assemble_vector(dolfinx.fem.form(at_end * v[0] * ufl.ds)).array[::dim]
    softening = []
    for force in ([-1, 0, 0], [0, 1, 0.3]):
        moved.x.array[free] = linalg.solve(stiffness, np.outer(shares, force[:dim]).ravel()[free])
        softening.append(-matrix(ufl.inner(ufl.grad(u) * stress(moved), ufl.grad(v))))

    def solve(x):
        inertia = x[3] * mass + x[4] * np.diag(np.repeat(shares, dim)[free])
        pencils = (np.tensordot(x[:2], softening, 1), inertia)
        buckling, vibration = (x[2] / linalg.eigvalsh(each, stiffness)[-1] for each in pencils)
        return buckling, np.sqrt(vibration) / (2 * np.pi)

    return solve


@pytest.mark.parametrize(
    "cell_type",
    [pytest.param(each, marks=pytest.mark.full) for each in CELL_TYPES[::2]] + CELL_TYPES[1::2],
)
def test_samples_cost_no_solve_and_are_those_of_true_solves(build, cell_type):
    model = build(block(cell_type), comm=MPI.COMM_SELF)
    structure = model.structure
    solve = true_solver(structure.domain.mesh, wavy)
    analysis = model.analyze(wavy(structure.domain.midpoints), exact=True)
    x = model.variables.to_physical(np.random.default_rng(1).standard_normal((8, 5)) * 1.3)
    x = x[x[:, 0] > 0.004]
    solves = structure.solves
    found = np.transpose([limit.response(analysis, x) for limit in model.limits])
    assert structure.solves == solves
    ratios = found / [solve(each) for each in x]
    assert ratios.min() > 1 - 1e-6 and ratios.max() < 1.002


def slope_error(model, limit, density, x):
    def margin(values):
        analysis = model.analyze(values, TIGHT)
        limit.confirm(analysis, x)
        return limit.margin(analysis, x)

    analysis = model.analyze(density, TIGHT)
    limit.confirm(analysis, x)
    change = density * (wavy(model.structure.domain.midpoints, 1) - 0.5)
    slope = dot(limit.design_gradient(analysis, x, np.ones(1)), change)
    return gradient_error(margin, density, change, slope, step=1e-4)


# A flat block, whose second modes are far from its first.
FLAT = {"domain.box": [2, 0.4, 1], "domain.cells": [6, 2, 3]}
PLANE = {"domain.box": [2, 0.4]}
LOADS = block("triangle")["load"]
ARMS = [LOADS[0] | {"acts_at": [2.5, 0.5]}, LOADS[1]]


@pytest.mark.ranks
@pytest.mark.parametrize("which", [0, 1], ids=["buckling", "frequency"])
@pytest.mark.parametrize(
    ("cell_type", "keys", "scale"),
    [
        ("triangle", PLANE | {"load": [*LOADS, {"weight": [-0.01, 0.002]}]}, 1),
        ("quadrilateral", PLANE | {"design.resolution": 2, "domain.plane": "strain"}, 1),
        (
            "quadrilateral",
            PLANE | {"load": ARMS},
            0.13,
        ),  # on both sides of the density at which material fades
        ("hexahedron", FLAT | {"solver.method": "multigrid"}, 1),
    ],
)
def test_the_design_gradient_is_exact(build, which, cell_type, keys, scale):
    tables = block(cell_type)
    tables["limit"] = {"only": [BUCKLING, FREQUENCY][which]}
    if which == 0:
        del tables["mass"], tables["random"]["m"]
    model = build(tables, keys)
    density = scale * wavy(model.structure.domain.midpoints)
    assert slope_error(model, model.limits[0], density, POINT[:, : 4 + which]) < 1e-5


@pytest.mark.ranks
@pytest.mark.parametrize("limit", [BUCKLING, FREQUENCY], ids=["buckling", "frequency"])
def test_at_a_double_eigenvalue_the_gradient_is_the_mean_of_both_modes(build, limit):
    """A square column bends either way alike. An uneven change splits the pair, and central
    differences then see the one mode on one side, and the other on the other."""
    tables = column(
        domain={"box": [6, 1, 1], "cells": [8, 3, 3]},
        material={"young": 1, "density": 1},
        load=[{"on": {"x": 6}, "force": [-1, 0, 0]}],
        limit={"double": limit},
        output={"part": False},
    )
    model = build(tables)
    density, x = wavy(model.structure.domain.midpoints[:, :1]), np.empty((1, 0))
    analysis = model.analyze(density, TIGHT)
    first, second = model.limits[0].responses[0].critical_modes(analysis, x[0], 2)[0]
    assert second == pytest.approx(first, rel=1e-8)
    # The kink leaves the differences an error of the order of their step.
    assert slope_error(model, model.limits[0], density, x) < 1e-4


def test_the_derivatives_in_the_variables_are_exact(build):
    model = build(block("quadrilateral"), {"load[1].angle": "m"})
    analysis = model.analyze(wavy(model.structure.domain.midpoints))
    x, change = POINT[0], POINT[0] * [1, -2, 0.5, -1, 3]
    for limit in model.limits:
        gradient, hessian = limit.derivatives(analysis, x)
        margin = lambda x, limit=limit: limit.margin(analysis, x[None])  # noqa: E731
        slopes = lambda x, limit=limit: limit.derivatives(analysis, x)[0] * change  # noqa: E731
        assert gradient_error(margin, x, change, gradient @ change) < 1e-7
        assert gradient_error(slopes, x, change, change * (hessian @ change)) < 1e-7


def test_faint_material_has_no_modes_of_its_own(build):
    """A column with void beside it has the column's own responses."""
    tables = column(limit={"a": BUCKLING, "b": FREQUENCY}, output={"part": False})
    alone = build(tables, {"material.density": 1})
    wide = {"domain.box": [20, 5], "domain.cells": [20, 10], "load[0].on": {"x": 20, "y": [0, 1]}}
    model = build(tables, wide | {"material.density": 1})
    expected = alone.analyze(np.ones(40), exact=True)
    found = model.analyze(
        np.where(model.structure.domain.midpoints[:, 1] < 1, 1, 0.002), exact=True
    )
    for limit, reference in zip(model.limits, alone.limits, strict=True):
        x = np.empty((1, 0))
        assert limit.response(found, x) == pytest.approx(reference.response(expected, x), rel=1e-3)


@pytest.mark.ranks
def test_a_fitted_column_has_euler_s_load_and_its_probability():
    random = {"F": lognormal(3, 0.2), "E": lognormal(1e4, 0.1), "model": lognormal(1, 0.05)}
    keys = {"material.young": "E", "load[0].scale": "F", "limit.stable.min": "model"}
    summary = assess(column(random=random), keys | {"limit.stable.pf": 0.02})
    limit = summary["limits"]["stable"]
    assert summary["basis"] == "fitted" and summary["met"]
    assert limit["at_mean"] == pytest.approx(EULER / 3, rel=0.005)
    variances = np.log1p(np.array([0.2, 0.1, 0.05]) ** 2)
    index = (np.log(limit["at_mean"]) + variances @ [0.5, -0.5, 0.5]) / np.sqrt(variances.sum())
    assert limit["verified"]["pf"] == pytest.approx(stats.norm.sf(index), rel=0.02)


@pytest.mark.parametrize("method", ["auto", "form"])
def test_a_load_of_zero_mean_buckles_in_both_signs(method):
    """Two columns on either side of a clamp: a force that pulls the one pushes the other."""
    tables = column(
        domain={"box": [40, 1], "cells": [40, 2]},
        random={"F": normal(0, 3)},
        support=[{"on": {"x": 20}}],
        load=[{"on": {"x": x}, "force": [1, 0], "scale": "F"} for x in (0, 40)],
        output={"part": False},
    )
    limit = assess(tables, method=method)["limits"]["stable"]
    critical = assess(column(output={"part": False}))["limits"]["stable"]["at_mean"]
    assert limit["verified"]["pf"] == pytest.approx(2 * stats.norm(0, 3).sf(critical), rel=0.02)
    assert sorted(each["F"] for each in limit["design_points"]) == pytest.approx(
        [-critical, critical], rel=1e-3
    )


@pytest.mark.ranks
def test_a_payload_on_a_cantilever_has_the_beam_s_frequency_without_any_load():
    tables = column(
        load=[], mass=[{"on": {"x": 20}, "value": "m"}], random={"m": lognormal(30, 0.2)}
    )
    tables |= {"limit": {"tone": FREQUENCY | {"min": 0.013, "pf": 0.2}}}
    summary = assess(tables, {"material.density": 0.5})
    stiffness, moving = 3 * 1e4 / 12 / 20**3, 33 / 140 * 10  # Rayleigh's share of the beam's mass
    limit = summary["limits"]["tone"]
    assert limit["at_mean"] == pytest.approx(
        np.sqrt(stiffness / (30 + moving)) / (2 * np.pi), rel=0.003
    )
    heaviest = (30 + moving) * (limit["at_mean"] / 0.013) ** 2 - moving
    spread = np.sqrt(np.log1p(0.04))
    pf = stats.norm.sf(np.log(heaviest / 30) / spread + spread / 2)
    assert limit["verified"]["pf"] == pytest.approx(pf, rel=0.02)
    assert [summary["mass"], summary["fitted"]["mass"]] == pytest.approx([10, 10])
    assert summary["fitted"]["buckling_factor"] is None


@pytest.mark.slow
def test_the_tapered_membrane_of_nafems_fv32(tmp_path):
    corners = [(0, -2.5), (10, -0.5), (10, 0.5), (0, 2.5)]
    lines = [f"Point({n}) = {{{x}, {y}, 0}};" for n, (x, y) in enumerate(corners, 1)]
    lines += [f"Line({n}) = {{{n}, {n % 4 + 1}}};" for n in range(1, 5)]
    (tmp_path / "a.geo").write_text(
        "\n".join([*lines, "Curve Loop(1) = {1:4}; Plane Surface(1) = {1};\n"])
    )
    domain = {"geometry": str(tmp_path / "a.geo"), "size": 0.6, "thickness": 0.05}
    material = {"young": 200e9, "density": 8000}
    summary = assess(column(domain=domain, material=material, load=[], limit={"f": FREQUENCY}))
    assert summary["limits"]["f"]["frequencies"] == pytest.approx(
        [44.623, 130.03, 162.70], rel=0.005
    )


@pytest.mark.ranks
def test_a_force_on_a_rigid_arm_buckles_a_column_sooner():
    """With an arm as long as the column, kL tan kL = 1."""
    summary = assess(column(), {"load[0].acts_at": [40, 0.5]})
    root = optimize.brentq(lambda k: k * np.tan(k) - 1, 0.1, 1.5)
    assert summary["limits"]["stable"]["at_mean"] == pytest.approx(
        EULER * (2 * root / np.pi) ** 2, rel=0.005
    )


@pytest.mark.ranks
@pytest.mark.parametrize("angle", [0, 30, "turn"])
def test_a_remote_force_is_the_force_and_its_moment(build, angle):
    radians, end = np.radians(30 * bool(angle)), {"on": {"x": 20}}
    tables = column(limit=STIFF, random={"turn": normal(30, 5)}, output={"part": False})
    remote = build(tables, {"load": [end | {"force": [0, 1], "acts_at": [25, 3], "angle": angle}]})
    force = np.array([-np.sin(radians), np.cos(radians)])
    moment = 5 * force[1] - 2.5 * force[0]
    direct = build(tables, {"load": [end | {"force": force}, end | {"moment": moment}]})
    found, expected = (
        model.limits[0].response(model.analyze(model.design.fill(1.0)), model.variables.mean[None])
        for model in (remote, direct)
    )
    assert found == pytest.approx(expected, rel=1e-8)


def comb(folder, count):
    """Equal columns of 1 × 10 on a clamped strip, and the top of each."""
    lines = ['SetFactory("OpenCASCADE");', f"Rectangle(100) = {{0, -1, 0, {2 * count}, 1}};"]
    lines += [f"Rectangle({n + 1}) = {{{2 * n}, 0, 0, 1, 10}};" for n in range(count)]
    lines += ["BooleanFragments{ Surface{:}; Delete; }{}", "Transfinite Curve{:} = 2;"]
    for x in range(2 * count):
        side = f"Curve In BoundingBox{{{x - 0.1}, -0.1, -1, {x + 0.1}, 10.1, 1}}"
        lines.append(f"Transfinite Curve{{{side}}} = 5;")
    lines += [f"Transfinite Surface{{1:{count}}};\n"]
    (folder / "comb.geo").write_text("\n".join(lines))
    tables = column(domain={"geometry": str(folder / "comb.geo")}, output={"part": False})
    tops = [{"on": {"y": 10, "x": [2 * n, 2 * n + 1]}} for n in range(count)]
    return tables | {"support": [{"on": {"y": [-1, 0]}}]}, tops


@pytest.mark.full
def test_the_check_finds_the_modes_of_many_struts_that_each_fail_alone(build, tmp_path):
    tables, tops = comb(tmp_path, 30)
    tables["random"] = {f"P{n}": lognormal(2, 0.5) for n in range(30)}
    tables["load"] = [top | {"force": [0, -1], "scale": f"P{n}"} for n, top in enumerate(tops)]
    model = build(tables, {"limit.stable.pf": 0.02}, comm=MPI.COMM_SELF)
    analysis, (limit,) = model.analyze(model.design.fill(1.0), exact=True), model.limits
    limit.confirm(analysis, model.variables.mean[None])
    factors = limit.response(analysis, model.variables.mean + 7 * np.eye(30))
    assert factors == pytest.approx(np.full(30, factors.min()), rel=1e-3)
    assert limit.doubt(analysis) is None


@pytest.mark.slow
def test_a_strut_beside_a_far_greater_tension_is_never_called_safe(tmp_path):
    tables, tops = comb(tmp_path, 2)
    tables["load"] = [tops[0] | {"force": [0, -1e3]}]
    assert assess(tables)["verdict"] == "missed"
    tables["load"].append(tops[1] | {"force": [0, 1e10]})
    assert assess(tables)["verdict"] != "met"


def test_a_buckling_limit_at_a_mean_load_of_zero_holds():
    tables = column(random={"F": normal(0, 1)}, output={"part": False})
    keys = {"load[0].scale": "F", "optimize.max_iterations": 2}
    assert rbtofe.optimize(rbtofe.load(tables, keys)).summary["limits"]["stable"]["at_mean"] == 1e12


STIFF = {"stiff": {"response": "compliance", "max": 1e3}}


@pytest.mark.ranks
def test_a_part_that_buckles_is_not_met_although_no_limit_asks():
    summary = assess(column(limit=STIFF), {"load[0].scale": 8})
    assert summary["fitted"]["buckling_factor"] == pytest.approx(EULER / 8, rel=0.005)
    assert summary["limits"]["stiff"]["met"]
    assert summary["verdict"] == summary["solid"]["verdict"] == "missed" and not summary["met"]
    assert "BUCKLES under 0.64" in summary["reason"]


@pytest.mark.parametrize(("pf", "met"), [(1e-2, True), (1e-4, False)])
def test_a_limit_with_room_to_spare_is_checked_for_buckling_at_its_target(pf, met):
    limit = {"stiff": {"response": "compliance", "max": 0.2, "pf": pf}}
    summary = assess(column(limit=limit, random={"F": normal(2, 1)}), {"load[0].scale": "F"})
    factor = EULER / stats.norm(2, 1).isf(pf)
    assert summary["fitted"]["buckling_factor"] == pytest.approx(factor, rel=0.01)
    assert summary["met"] == met


def test_a_factor_far_from_1_comes_from_the_rough_search_alone(monkeypatch):
    monkeypatch.setattr("rbtofe.structures.modes.Modes.confirm", None)
    limit = {"stiff": STIFF["stiff"] | {"pf": 0.01}}
    summary = assess(column(limit=limit, random={"F": normal(0.1, 0.05)}), {"load[0].scale": "F"})
    # No likely load reaches the limit, so the factor is that at the mean.
    assert summary["fitted"]["buckling_factor"] == pytest.approx(EULER / 0.1, rel=0.01)


def test_a_part_is_not_met_if_it_buckles_under_likely_loads_that_no_limit_points_to():
    stretch = {"response": "displacement", "on": {"x": 20}, "direction": [1, 0], "pf": 0.01}
    tables = column(limit={"stretch": stretch | {"max": 0.03}}, random={"F": normal(0, 4)})
    summary = assess(tables, {"load[0].scale": "F"})
    assert summary["limits"]["stretch"]["met"] and summary["verdict"] == "missed"
    factor = EULER / stats.norm(0, 4).isf(0.01)
    assert summary["fitted"]["buckling_factor"] == pytest.approx(factor, rel=0.005)


def test_a_factor_near_1_under_a_turning_pressure_proves_nothing():
    loads = [{"on": {"x": 20}, "force": [-3, 0]}, {"on": {"x": [18, 20]}, "pressure": 0.01}]
    summary = assess(column(limit=STIFF, load=loads))
    assert summary["verdict"] == "unproven" and "load[1].pressure" in summary["reason"]


def test_the_check_for_buckling_can_be_declined():
    summary = assess(column(limit=STIFF), {"load[0].scale": 8, "verify.buckling": False})
    assert summary["met"] and summary["fitted"]["buckling_factor"] is None


def test_modes_that_have_not_converged_prove_nothing(monkeypatch):
    hasty = replace(modes.CHECKING, accuracy=Accuracy(1e-9, pairs=2, steps=1))
    monkeypatch.setattr(modes, "CHECKING", hasty)
    summary = assess(column(output={"part": False}), {"load[0].scale": 3})
    assert summary["verdict"] == "unproven"
    assert "has not converged" in summary["warnings"][0]


@pytest.mark.slow
def test_a_system_of_buckling_and_resonance_is_held_at_its_target():
    tables = block("quadrilateral") | {"system": {"pf": 0.05}}
    tables["limit"] = {"stable": BUCKLING, "stiff": FREQUENCY | {"min": 0.016}}
    keys = {"material": {"young": 2, "density": 1}, "load[1].scale": 0.002}
    keys |= {"domain.cells": [12, 6], "optimize.max_iterations": 40}
    summary = rbtofe.optimize(rbtofe.load(tables, keys)).summary
    assert summary["volume_fraction"] < 0.8
    assert summary["system"]["verified"]["pf"] == pytest.approx(0.05, rel=0.05)


FIELD = {"E": lognormal(1, 0.1) | {"length": 5}}


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"limit.stable": FREQUENCY}, "material.density: limit.stable needs it"),
        ({"material.density": -1}, "material.density: must be positive"),
        ({"mass": [{"on": {"x": 20}, "value": 1}]}, "mass: a payload acts on a frequency alone"),
        ({"load": []}, "load: this is required"),
        (
            {"truss": {"nodes": [5, 2], "section": "circle"}, "load[0].acts_at": [21, 0]},
            "acts_at on a truss",
        ),
        ({"limit.stable": {"response": "buckling", "max": 2}}, "takes min, not max"),
        ({"field": FIELD, "material.young": "E"}, "buckling is not supported with a random field"),
        (
            {"load": [{"on": {"x": [10, 20]}, "pressure": 1}]},
            "acts on a curved face",
        ),
        *(
            ({"material.density": 1, "limit.f": FREQUENCY} | keys, words)
            for keys, words in [
                ({"load": []}, r"limit.stable: buckling needs a \[\[load\]\]"),
                ({"limit.f.case": "a"}, "limit.f.case: no load changes a frequency"),
                ({"truss.nodes": [5, 2]}, "limit.f: a truss takes"),
                ({"mass": [{"on": {"x": 20}, "value": 0}]}, r"mass\[0\].value: must be positive"),
                ({"mass": [{"at": [30, 0], "value": 1}]}, r"mass\[0\].at: "),
            ]
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(keys, words):
    with pytest.raises(rbtofe.InputError, match=words):
        assess(column(), keys)
