"""From a file's bytes and the overrides to a checked `ProblemFile`. Nothing here is collective."""

import codecs
import logging
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from rbtofe.common.errors import InputError
from rbtofe.problem.schema import ProblemFile, Table

_MOST_BYTES = 10_000_000


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file in UTF-8, UTF-16 or the Western Windows code page."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}).") from None
    if len(raw) > _MOST_BYTES:
        raise InputError(
            f"it has more than the {_MOST_BYTES:,} bytes allowed. Is it a problem file?"
        )
    text = re.sub(r"\r\n?", "\n", _decode(raw, path.name))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
        comma = " Numbers take a decimal point, not a decimal comma."
        hint = comma if re.search(r"=\s*[-+]?\d+,\d", line) else ""
        raise InputError(f"not valid TOML. {error}: {line!r}.{hint}") from None


def _decode(raw: bytes, name: str) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", errors="replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        logging.getLogger("rbtofe").warning(
            f"{name} is not UTF-8, so it is read as Windows-1252. "
            "If a name in it comes out wrong, save it as UTF-8."
        )
        return raw.decode("cp1252", errors="replace")


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split `key=value`. The value is TOML, or else plain text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InputError(f"--set {text}: expected key=value, such as optimize.max_iterations=40.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def _plain(value: Any) -> Any:
    """A copy in dicts and lists, which overrides may change."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _override(tables: Any, key: str, value: Any) -> None:
    parts = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    for depth, part in enumerate(parts):
        place: str | int = part
        if isinstance(tables, list):
            if not (part.isdecimal() and int(part) < len(tables)):
                raise InputError(
                    f"{key}: {'.'.join(parts[:depth])} is a list of {len(tables)}. "
                    f"Pick an entry by its number from 0, as in {'.'.join(parts[:depth])}[0]."
                )
            place = int(part)
        elif not isinstance(tables, dict):
            raise InputError(f"{key}: {'.'.join(parts[:depth])} is a value, and has no keys.")
        elif part not in tables:
            place = next((known for known in tables if known.lower() == part.lower()), part)
            tables.setdefault(place, {})
        if depth < len(parts) - 1:
            tables = tables[place]
        elif value is None or value == "":
            del tables[place]
        else:
            tables[place] = _plain(value)


def validate(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> ProblemFile:
    """Apply the overrides, of which an empty one removes its key, and check every key."""
    tables = _plain(tables)
    for key, value in overrides.items():
        _override(tables, key, value)
    return check_table(ProblemFile, tables)


def check_table[T: Table](kind: type[T], keys: Mapping[str, Any]) -> T:
    """The table of some keys, or an `InputError` that names the first wrong one."""
    try:
        return kind.model_validate(keys)
    except ValidationError as error:
        first = error.errors()[0]
    # Pydantic also lists the branch of a union that it tried, as a type in brackets.
    steps = [step for step in first["loc"] if "[" not in str(step) and step != "str"]
    key = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)[1:]
    if first["type"] == "missing":
        cause = "this is required, but missing. Add it."
    elif first["type"] == "value_error":
        cause = str(first["ctx"]["error"])
    else:
        cause = f"{first['msg'].replace('Input should be', 'expected')}, not {first['input']!r}."
    raise InputError(f"{key}: {cause}" if key else cause)
