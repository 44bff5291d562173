"""Configuration from a TOML file."""

import sys
from functools import cached_property
from typing import Any

from identity.choices import chosen
from identity.domain import Invalid, Settings, SettingsFile
from identity.ports import Configuration
from stanchion import adapter

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

__all__ = ["TomlFile"]

KEYS: dict[str, tuple[str, tuple[type, ...]]] = {
    "id": ("a string", (str,)),
    "peers": ("a list of strings", (list,)),
    "certificates": ("a string", (str,)),
    "poll_seconds": ("a number", (int, float)),
    "host": ("a string", (str,)),
    "port": ("a whole number", (int,)),
}


@adapter.for_(Configuration, when=chosen("toml"))
class TomlFile:
    """Reads the file once. A relative ``certificates`` is taken from the file's folder."""

    def __init__(self, file: SettingsFile) -> None:
        self._file = file

    def settings(self) -> Settings:
        return self._settings

    @cached_property
    def _settings(self) -> Settings:
        try:
            table = tomllib.loads(_decode(self._file.read_bytes()))
            _check(table)
            if "certificates" in table:
                table["certificates"] = self._file.parent / table["certificates"]
            return Settings.of(table.pop("id"), *table.pop("peers"), **table)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise Invalid(f"cannot use {self._file}: {reason}") from error


def _decode(data: bytes) -> str:
    """Return the file's text, without the byte-order mark that Windows editors put first."""
    if b"\0" in data:  # UTF-16 and UTF-32 are full of these, and may pass for valid UTF-8.
        raise Invalid("it seems to be in UTF-16 or UTF-32; save it as UTF-8")
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise Invalid(f"line {line} is in another encoding; save it as UTF-8") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _check(table: dict[str, Any]) -> None:
    for key, value in table.items():
        if key not in KEYS:
            raise Invalid(f"{key!r} is not one of {', '.join(KEYS)}")
        description, kinds = KEYS[key]
        members = value if isinstance(value, list) else []
        if type(value) not in kinds or not all(isinstance(member, str) for member in members):
            raise Invalid(f"{key} is {description}, not {value!r}")
    for key in "id", "peers":
        if not table.get(key):
            raise Invalid(f"{key} is not set")
