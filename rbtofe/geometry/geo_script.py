"""Make a .geo script safe to read: it must not write files or end Gmsh."""

import codecs
import re
from pathlib import Path

_TOKEN = re.compile(
    r"""(?P<comment> //[^\n]* | /\*.*?\*/ )
      | (?P<effect> \b(?:Save|Print|Exit)\b (?!\s*[.=]) (?:"[^"]*"|[^;"])* ; )
      | (?P<reader> \b(?:Include|Merge|ShapeFromFile) \s* \(? \s* ) "(?P<file>[^"]*)"
      | "[^"]*"
    """,
    re.VERBOSE | re.DOTALL,
)
_DEEPEST = 20


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8-sig", errors="surrogateescape")


def script_text(path: Path, depth: int = 0) -> str:
    """The script followed by those it includes, without comments."""
    text = _TOKEN.sub(lambda match: "" if match["comment"] else match[0], _read(path))
    neighbours = [path.parent / match["file"] for match in _TOKEN.finditer(text) if match["file"]]
    included = [other for other in neighbours if _is_script(other) and depth < _DEEPEST]
    return "\n".join([text, *(script_text(other, depth + 1) for other in included)])


def quiet_script(path: Path, scratch: Path) -> Path:
    """`path` itself, or a copy in `scratch` without its Save, Print and Exit commands."""
    has_effects = any(match["effect"] for match in _TOKEN.finditer(script_text(path)))
    raw = path.read_bytes()
    # Gmsh rejects a byte-order mark, and can drop a last statement that no line break follows.
    untidy = raw.startswith(codecs.BOM_UTF8) or not raw.endswith(b"\n")
    return _copy(path, scratch, 0) if has_effects or untidy else path


def _is_script(path: Path) -> bool:
    return path.suffix.lower() == ".geo" and path.is_file()


def _copy(path: Path, scratch: Path, depth: int) -> Path:
    def rewrite(match: re.Match[str]) -> str:
        if match["effect"]:
            return "\n" * match[0].count("\n")  # Gmsh's errors keep their line numbers
        if not match["file"]:
            return match[0]
        other = (path.parent / match["file"]).absolute()
        if _is_script(other) and depth < _DEEPEST:
            other = _copy(other, scratch, depth + 1)
        return f'{match["reader"]}"{other}"'

    text = _TOKEN.sub(rewrite, _read(path))
    copy = scratch / str(len(list(scratch.iterdir()))) / path.name
    copy.parent.mkdir()
    copy.write_text(text + "\n", encoding="utf-8", errors="surrogateescape")
    return copy
