"""Configuration from an object that the program made."""

from identity.choices import chosen
from identity.domain import Settings
from identity.ports import Configuration
from stanchion import adapter

__all__ = ["Given"]


@adapter.for_(Configuration, when=chosen("given"))
class Given:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def settings(self) -> Settings:
        return self._settings
