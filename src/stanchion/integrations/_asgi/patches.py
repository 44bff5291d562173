"""The changes to a framework's own classes, for which there is no public hook.

Neither Starlette nor Litestar lets a library come between a response and its background task.
What an integration relies on is checked, so that a framework that has changed fails at ``setup``.
"""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Callable
from functools import cache, partial, wraps
from typing import Any

from .exchange import Exchange, current, defer


def require(framework: str, owner: object, *names: str) -> None:
    """Raise unless the object has the attributes that an integration reads or replaces."""
    for name in names:
        if not hasattr(owner, name):
            kind = owner if isinstance(owner, type) else type(owner)
            raise RuntimeError(
                f"stanchion does not support this version of {framework}: "
                f"{kind.__name__} has no {name!r}.\n  Upgrade stanchion, or pin {framework}."
            )


def defer_background_tasks() -> None:
    """Make the responses of the frameworks in use leave their tasks until after the commit."""
    if (module := sys.modules.get("starlette.responses")) is not None:
        _defer_on_starlette(module.Response)
    if (module := sys.modules.get("litestar.response.base")) is not None:
        _defer_on_litestar(module.ASGIResponse)
    if (module := sys.modules.get("litestar.handlers")) is not None:
        _defer_litestars_hook(module.HTTPRouteHandler)


@cache
def _defer_on_starlette(response_class: Any) -> None:
    """A response, of any subclass, reads its ``background`` once it has been sent, and calls it."""
    require("Starlette", response_class(), "background")

    def read(response: Any) -> Any:
        task = response.__dict__.get("background")
        return _Deferring(task) if task is not None and _has_answered() else task

    def write(response: Any, task: Any) -> None:
        response.__dict__["background"] = task

    response_class.background = property(read, write)


def _has_answered() -> bool:
    exchange = current.get(None)
    return isinstance(exchange, Exchange) and exchange.channel.status is not None


class _Deferring:
    """Stands in for a background task, which would keep a held response waiting."""

    def __init__(self, task: Callable[[], Awaitable[object]]) -> None:
        self._task = task

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_task"), name)

    async def __call__(self) -> None:
        if not defer(self._task):
            await self._task()


@cache
def _defer_on_litestar(response_class: Any) -> None:
    """A response calls ``after_response`` once it has been sent, and that calls the task."""
    require("Litestar", response_class, "after_response", "background")
    original = response_class.after_response

    @wraps(original)
    async def after_response(response: Any) -> None:
        if response.background is None or not defer(original.__get__(response)):
            await original(response)

    response_class.after_response = after_response


@cache
def _defer_litestars_hook(handler_class: Any) -> None:
    """A route asks its handler for the ``after_response`` hook once the response has been sent."""
    require("Litestar", handler_class, "resolve_after_response")
    original = handler_class.resolve_after_response

    @wraps(original)
    def resolve_after_response(handler: Any) -> Any:
        hook = original(handler)
        if hook is None or not _has_answered():
            return hook
        return lambda request: _Deferring(partial(hook, request))()

    handler_class.resolve_after_response = resolve_after_response
