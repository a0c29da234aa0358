"""The shipped examples. Nothing here is collective."""

import re
import tomllib
from pathlib import Path

from rbtofe.common.errors import InputError, suggest

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the demos inside the package; a checkout has them beside it.
_DEMOS = (_PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent) / "demos"


def list_examples() -> dict[str, str]:
    """Each example's title by its name, `cantilever` first."""
    paths = sorted(_DEMOS.glob("*.toml"), key=lambda path: (path.stem != "cantilever", path.stem))
    return {path.stem: tomllib.loads(path.read_text("utf-8"))["title"] for path in paths}


def copy_example(name: str, folder: Path) -> list[Path]:
    """Write an example's problem file, then any geometry, into a folder. Overwrites nothing."""
    if name not in list_examples():
        raise InputError(f"there is no example {name!r}. {suggest(name, list_examples())}")
    text = (_DEMOS / f"{name}.toml").read_text("utf-8")
    files = {folder / f"{name}.toml": re.sub(r'"\.\./meshes/', '"', text)}
    if geometry := tomllib.loads(text)["domain"].get("geometry"):
        files[folder / Path(geometry).name] = (_DEMOS / geometry).read_text("utf-8")
    try:
        for path, content in files.items():
            if path.exists() and path.read_bytes() != content.encode():
                raise InputError(f"{path} exists and differs from the example. Move it away first.")
        for path, content in files.items():
            path.write_bytes(content.encode())
    except OSError as error:
        raise InputError(f"cannot write {error.filename} ({error.strerror}).") from None
    return list(files)
