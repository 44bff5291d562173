"""Finding and reading the [tool.stanchion.architecture] table."""

import codecs
import os
import re
import sys
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ._model import ProjectError, did_you_mean, lineage

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

LAYERS = ("primary", "secondary", "contract", "services", "ports", "domain")
_KEYS = (
    *LAYERS,
    "allow",
    "allow_stanchion",
    "excuses",
    "exclude",
    "source",
    "ignore_type_checking",
)
_TABLE = "[tool.stanchion.architecture]"


@dataclass(frozen=True)
class Config:
    """The table, checked for form. Whether its names match any module is checked in `_project`.

    Each name that a layer lists is an *entry*, which covers that module and all below it. The other
    fields are the table's keys, as docs/architecture.md describes them.
    """

    file: Path
    layers: dict[str, str]  # From each entry to the name of its layer.
    allow: tuple[str, ...]
    allow_stanchion: bool
    excuses: tuple[tuple[str, str], ...]
    exclude: frozenset[str]
    source: tuple[Path, ...]
    ignore_type_checking: bool

    def excludes(self, module: str) -> bool:
        return bool(self.exclude) and not self.exclude.isdisjoint(lineage(module))


def find_config(start: Path) -> Path:
    """Return `start` if it is a TOML file, or else the nearest pyproject.toml at or above it."""
    if not start.exists():
        raise ProjectError(f"{start} does not exist.")
    if start.is_file() and start.suffix.lower() == ".toml":
        return Path(os.path.abspath(start))
    start = start.resolve()
    for folder in (start, *start.parents):
        if (file := folder / "pyproject.toml").is_file():
            return file
    raise ProjectError(f"There is no pyproject.toml in {start} or any folder above it.")


def read_config(file: Path) -> Config:
    """Read the table from a TOML file. Raises `ProjectError` if it is missing or malformed."""
    table = _table(_parse(file))
    for key in table:
        if key not in _KEYS:
            hint = did_you_mean(key.lower(), _KEYS) or f" The keys are {', '.join(_KEYS)}."
            raise ProjectError(f"Unknown key {key!r} in {_TABLE}.{hint}")
    return Config(
        file=file,
        layers=_layers(table),
        allow=_module_names(table, "allow"),
        allow_stanchion=_flag(table, "allow_stanchion", default=True),
        excuses=tuple(dict.fromkeys(map(_excuse, _strings(table, "excuses")))),
        exclude=frozenset(_module_names(table, "exclude")),
        source=_source_folders(table, file.parent),
        ignore_type_checking=_flag(table, "ignore_type_checking", default=False),
    )


def _parse(file: Path) -> dict[str, Any]:
    """Parse the file as editors save it: with a byte-order mark, in UTF-16, with any line ends."""
    data = file.read_bytes()
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ProjectError(f"Line {line} is not valid UTF-8. Save the file as UTF-8.") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ProjectError(f"Line {line} holds a null byte. Is the file UTF-16? Save it as UTF-8.")
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except tomllib.TOMLDecodeError as error:
        raise ProjectError(f"Invalid TOML: {error}.") from None


def _table(document: dict[str, Any]) -> dict[str, Any]:
    """Return the table from the whole document, or raise with a hint at a misspelled header."""
    for key in ("tool", "stanchion", "architecture"):
        inner = document.get(key)
        if not isinstance(inner, dict):
            typos = get_close_matches(key, document.keys() - {key}, n=1, cutoff=0.8)
            hint = f" Is {typos[0]!r} a typo for {key!r}?" if typos else ""
            raise ProjectError(f"There is no {_TABLE} table.{hint}")
        document = inner
    return document


def _layers(table: dict[str, Any]) -> dict[str, str]:
    layers: dict[str, str] = {}
    for layer in LAYERS:
        modules = _module_names(table, layer)
        if layer in table and not modules:
            raise ProjectError(f"{layer} is empty. List its modules, or leave the key out.")
        for module in modules:
            if layers.setdefault(module, layer) != layer:
                raise ProjectError(f"{module!r} is in both {layers[module]} and {layer}.")
    if not layers:
        raise ProjectError(f"{_TABLE} names no layer. Give at least one of {', '.join(LAYERS)}.")
    return layers


def _flag(table: dict[str, Any], key: str, *, default: bool) -> bool:
    value = table.get(key, default)
    if not isinstance(value, bool):
        raise ProjectError(f"{key} must be true or false, not {value!r}.")
    return value


def _strings(table: dict[str, Any], key: str) -> list[str]:
    value = table.get(key, [])
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise ProjectError(f"{key} must be a list of strings, not {value!r}.")
    return [item.strip() for item in value]


def _module_names(table: dict[str, Any], key: str) -> tuple[str, ...]:
    names = _strings(table, key)
    for name in names:
        if not all(part.isidentifier() for part in name.split(".")):
            raise ProjectError(
                f"{key}: {name!r} is not a module name. Write it as an import statement would, "
                "not as a path, a pattern or the name of a distribution."
            )
    return tuple(names)


def _excuse(text: str) -> tuple[str, str]:
    sides = [side.strip() for side in text.split("->")]
    if len(sides) != 2 or not all(sides) or "*" in text:
        raise ProjectError(
            f"excuses: {text!r} does not name one import. Write 'importer -> imported'."
        )
    return sides[0], sides[1]


def _source_folders(table: dict[str, Any], root: Path) -> tuple[Path, ...]:
    if "source" not in table:
        return tuple(folder for folder in (root / "src", root) if folder.is_dir())
    names = _strings(table, "source")
    if not names:
        raise ProjectError("source is empty. List its folders, or leave the key out.")
    for name in names:
        if not (root / name).is_dir():
            raise ProjectError(f"source: {name!r} is not a folder in {root}.")
    return tuple(Path(os.path.normpath(root / name)) for name in names)
