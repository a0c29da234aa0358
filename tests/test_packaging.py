import subprocess
import sys
import zipfile

from support import ROOT, launch


def test_the_wheel_from_the_sdist_holds_the_examples_and_runs_them_from_elsewhere(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    package = tmp_path / "site" / "rbtofe"
    assert (package / "py.typed").exists() and (package / "results" / "viewer.js").exists()
    code = "from rbtofe.problem import examples as e; import pathlib; print(e.__file__)\n"
    code += "for name in e.list_examples(): e.copy_example(name, pathlib.Path())"
    done = launch("-c", code, cwd=tmp_path, env={"PYTHONPATH": str(tmp_path / "site")})
    assert done.stdout.startswith(str(package)), done.stderr
    shipped = [*(ROOT / "demos").glob("*.toml"), *(ROOT / "meshes").iterdir()]
    assert [path.name for path in shipped if not (tmp_path / path.name).exists()] == []
