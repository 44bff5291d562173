"""The container of the process's one Django project, and the request that is using it."""

from __future__ import annotations

from collections.abc import Iterator
from contextvars import ContextVar

from django.conf import settings
from django.utils.module_loading import import_string

from ..._blocks import block
from .._bridge.sharing import SharedBridge
from .._work.on_loop import ThreadWork

current: ContextVar[ThreadWork | None] = ContextVar("stanchion handling", default=None)

_bridge: SharedBridge | None = None


def install(bridge: SharedBridge) -> None:
    global _bridge
    _bridge = bridge


def find_bridge() -> SharedBridge | None:
    """Neither ``manage.py`` nor the test client loads the module that calls ``setup``."""
    for name in "WSGI_APPLICATION", "ASGI_APPLICATION":
        if _bridge is None and settings.configured and (path := getattr(settings, name, None)):
            import_string(path)
    return _bridge


@block
def within(handling: ThreadWork) -> Iterator[None]:
    # No token: a generator may leave the block in another context than it entered it in.
    outer = current.get()
    current.set(handling)
    try:
        yield
    finally:
        current.set(outer)
