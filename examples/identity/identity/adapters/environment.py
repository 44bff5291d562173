"""Configuration from environment variables."""

import os
from dataclasses import replace

from identity.domain import Invalid, Settings
from identity.ports import Configuration
from stanchion import adapter

__all__ = ["Environment"]


@adapter.for_(Configuration)
class Environment:
    def settings(self) -> Settings:
        settings = Settings.of(
            _require("IDENTITY_ID"),
            *_require("IDENTITY_PEERS").replace(",", " ").split(),
            certificates=os.environ.get("IDENTITY_CERTIFICATES"),
        )
        seconds = os.environ.get("IDENTITY_POLL_SECONDS") or settings.poll_seconds
        try:
            return replace(settings, poll_seconds=float(seconds))
        except ValueError:
            raise Invalid(f"IDENTITY_POLL_SECONDS is a number above 0, not {seconds!r}") from None


def _require(name: str) -> str:
    if value := os.environ.get(name, "").strip():
        return value
    raise Invalid(f"{name} is not set")
