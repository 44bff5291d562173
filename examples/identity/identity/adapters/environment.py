"""Configuration from environment variables."""

import os
from dataclasses import replace

from identity.choices import chosen
from identity.domain import Invalid, Settings
from identity.ports import Configuration
from stanchion import adapter

__all__ = ["Environment"]

OPTIONAL = {
    "poll_seconds": (float, "a number above 0"),
    "host": (str, "an IP address or a host name"),
    "port": (int, "a number from 0 to 65535"),
}


@adapter.for_(Configuration, when=chosen("environment"))
class Environment:
    def settings(self) -> Settings:
        settings = Settings.of(
            _require("IDENTITY_ID"),
            *_require("IDENTITY_PEERS").replace(",", " ").split(),
            certificates=os.environ.get("IDENTITY_CERTIFICATES"),
        )
        for field, (parse, description) in OPTIONAL.items():
            name = f"IDENTITY_{field.upper()}"
            if text := os.environ.get(name):
                try:
                    settings = replace(settings, **{field: parse(text)})
                except ValueError:
                    raise Invalid(f"{name} is {description}, not {text!r}") from None
        return settings


def _require(name: str) -> str:
    if value := os.environ.get(name, "").strip():
        return value
    raise Invalid(f"{name} is not set")
