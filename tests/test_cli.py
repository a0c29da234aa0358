import csv
import json
import os
import pty
import signal
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from support import MPIRUN, ROOT, cli, launch, read_stl

SAMPLE = ROOT / "tests" / "formats" / "1" / "problem.toml"
COARSE = ["--set", "domain.parameters.nx=32", "--set", "domain.parameters.ny=16"]
COARSE += ["--set", "design.filter_radius=30"]


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.slow
def test_from_example_to_verified_design_to_assessment(tmp_path):
    assert cli("example").stdout.startswith("cantilever ")
    assert cli("example", "cantilever", cwd=tmp_path).returncode == 0
    done = cli("run", "cantilever.toml", *COARSE, cwd=tmp_path, ranks=2)
    results = tmp_path / "cantilever-results"
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("iteration    1 ") == 1
    assert f"Picture: {results / 'design.png'}" in done.stdout
    run = summary(results)
    assert (run["status"], run["ranks"]) == ("converged", 2)
    assert run["limits"]["tip"]["verified"]["pf"] == pytest.approx(1e-3, rel=0.02)
    assert run["solid"]["met"] and read_stl(results / "design.stl") == pytest.approx(
        run["solid"]["volume"], rel=1e-3
    )
    darkness = 1 - np.mean(Image.open(results / "design.png").convert("L")) / 255
    assert darkness == pytest.approx(run["volume_fraction"], rel=0.2)

    done = cli("assess", "cantilever.toml", "--design", results, *COARSE, cwd=tmp_path)
    again = summary(tmp_path / "cantilever-assessment")
    assert (done.returncode, again["status"]) == (0, "assessed")
    assert again["limits"]["tip"]["pf"] == pytest.approx(run["limits"]["tip"]["pf"], rel=0.005)


@pytest.mark.full
def test_the_tetrahedral_demo_on_two_ranks_and_the_multigrid_path(tmp_path):
    settings = ["domain.size=6", "design.filter_radius=9", "solver.method=multigrid"]
    settings += ["domain.discretization=mesh", "verify.fitted=false", "design.min_size="]
    flags = [word for each in [*settings, "optimize.max_iterations=30"] for word in ("--set", each)]
    done = cli("run", ROOT / "demos" / "lug.toml", *flags, "--out", tmp_path, ranks=2)
    assert (done.returncode, done.stderr, summary(tmp_path)["solver"]) == (0, "", "multigrid")
    for limit in summary(tmp_path)["limits"].values():
        assert limit["verified"]["pf"] == pytest.approx(limit["target_pf"], rel=0.02)
    assert np.std(Image.open(tmp_path / "design.png").convert("L")) > 10


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.slow
def test_bad_input_gives_one_message_and_status_2_on_every_rank(tmp_path, ranks):
    command = f"{sys.executable} -m rbtofe run {SAMPLE} --set support.0.on=wall; echo $?"
    code = f"import subprocess; subprocess.run({command!r}, shell=True, close_fds=False)"
    done = launch("-c", code, ranks=ranks, cwd=tmp_path)
    assert done.stdout.split() == ["2"] * ranks
    (message,) = done.stderr.splitlines()
    assert "problem.toml: support[0].on: there is no physical group 'wall'" in message
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["run", "absent.toml"], 2, "absent.toml: cannot read"),
        (["run", SAMPLE, "--bogus"], 2, "--bogus"),
        (["run", SAMPLE, "--set", "seed"], 2, "expected key=value"),
        (["assess", SAMPLE, "--design", "1.5"], 2, "--design"),
        (["assess", SAMPLE, "--design", "1", "--method", "from"], 2, "Did you mean 'form'"),
        (["example", "cantilver"], 2, "Did you mean 'cantilever'"),
        (["assess", SAMPLE, "--design", "0.3", "--set=output.vtu=false"], 3, "MISSED"),
        (
            ["run", SAMPLE, "--set", "limit.stiffness.max=30", "--set=output.vtu=false"],
            3,
            "INFEASIBLE",
        ),
    ],
)
@pytest.mark.slow
def test_exit_statuses(tmp_path, arguments, status, words):
    done = cli(*arguments, cwd=tmp_path)
    assert done.returncode == status
    assert words in done.stdout + done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.full
def test_a_comparison_shows_forms_miss_and_ends_with_status_3(tmp_path):
    coarse = ["domain.parameters.nx=12", "domain.parameters.ny=24", "design.filter_radius=0.13"]
    coarse += ["output.vtu=false", "optimize.max_iterations=24", "output.part=false"]
    command = ["compare", ROOT / "demos" / "gusts.toml", *(f"--set={each}" for each in coarse)]
    done = cli(*command, "--methods", "pma,pma+sorm", "auto", cwd=tmp_path)
    table = (tmp_path / "gusts-comparison" / "comparison.csv").read_text().splitlines()
    rows = {row["method"]: row for row in csv.DictReader(table)}
    assert (done.returncode, list(rows)) == (3, ["pma", "pma+sorm", "auto"])
    assert float(rows["pma"]["claimed_pf"]) == pytest.approx(1.35e-3, rel=0.02)
    misses = [abs(np.log(float(row["ratio"]))) for row in rows.values()]
    assert misses[0] > max(0.2, misses[1]) and misses[2] < 0.02
    assert [line.split()[-3] for line in done.stdout.splitlines()[-3::2]] == ["MISSED", "met"]

    for methods, words in ((["auto"], "already holds"), (["sml", "pam"], "Did you mean 'pma'")):
        refused = cli(*command, "--methods", *methods, cwd=tmp_path)
        assert (refused.returncode, words in refused.stderr) == (2, True)
    assert not (tmp_path / "gusts-comparison" / "sml").exists()


def test_open_mpis_launcher_is_told_the_right_one():
    done = cli("run", SAMPLE, env={"OMPI_COMM_WORLD_SIZE": "2"})
    assert done.returncode == 2
    assert MPIRUN in done.stderr


@pytest.mark.slow
def test_an_exception_on_one_rank_stops_all(tmp_path):
    code = f"""import sys
from mpi4py import MPI
from rbtofe import cli
from rbtofe.optimization import mma
if MPI.COMM_WORLD.rank == 1:
    mma.MovingAsymptotes.step = lambda *_: open("/dev/full", "wb", 0).write(b"x")
sys.argv = ["rbtofe", "run", "{SAMPLE}"]
cli.main()"""
    done = launch("-c", code, ranks=2, cwd=tmp_path, timeout=60)
    assert done.returncode == 1
    assert done.stderr.count("No space left") == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_saves_the_design(tmp_path, number):
    command = [sys.executable, "-m", "rbtofe", "run", ROOT / "demos" / "cantilever.toml"]
    with subprocess.Popen([*command, "--out", tmp_path], stdout=subprocess.PIPE) as child:
        assert any(line.startswith(b"iteration") for line in child.stdout)
        child.send_signal(number)
        child.communicate(timeout=60)
    assert (child.returncode, summary(tmp_path)["status"]) == (128 + number, "interrupted")
    assert (tmp_path / "design.vtu").exists() and (tmp_path / "checkpoint.bin").exists()


@pytest.mark.slow
def test_a_terminal_gets_a_live_display(tmp_path):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "rbtofe", "run", SAMPLE, "--set=output.vtu=false"]
    shown = b""
    with subprocess.Popen(
        command, stdout=terminal, cwd=tmp_path, env=os.environ | {"TERM": "xterm"}
    ):
        while b"Results:" not in shown:
            shown += os.read(screen, 65536)
    os.close(screen)
    os.close(terminal)
    assert b"volume fraction" in shown
    assert b"iteration    1" not in shown


@pytest.mark.slow
def test_a_plain_run_loads_nothing_slow_that_it_does_not_need(tmp_path):
    script = """import sys
from rbtofe import cli
small = ["--set", "optimize.max_iterations=2", "--set", "domain.cells=[8, 4, 4]"]
cli.app(["run", sys.argv[1], "--out", sys.argv[2], *small, "--set", "design.filter_radius=0.4"])
slow = ("scipy.stats", "scipy.interpolate", "matplotlib", "vtkmodules", "pyvista", "gmsh")
print("loaded:", *(name for name in slow if name in sys.modules))"""
    done = launch("-c", script, ROOT / "benchmarks" / "speed.toml", tmp_path)
    assert done.stdout.splitlines()[-1] == "loaded:", done.stderr


@pytest.mark.full
def test_a_run_after_compile_compiles_nothing(tmp_path):
    caches = tmp_path / "caches"
    env = {"XDG_CACHE_HOME": str(caches), "NUMBA_CACHE_DIR": str(caches / "numba")}

    def compiled():
        return {*caches.rglob("*.nbc"), *caches.rglob("*.so")}

    assert cli("compile", ranks=2, env=env, cwd=tmp_path, timeout=600).returncode == 0
    before = compiled()
    done = cli("run", ROOT / "benchmarks" / "speed.toml", ranks=2, env=env, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert before and compiled() == before
