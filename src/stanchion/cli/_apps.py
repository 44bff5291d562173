"""From an app to the container that its ``setup`` was given."""

from __future__ import annotations

import inspect
from collections.abc import Sequence

from ..integrations._work.setups import Setup
from ._output import WrongCall

# Their apps can be called without arguments, which would run them.
_CALLABLE_APPS = ("aiohttp", "click", "typer")


def setup_of(app: object, setups: Sequence[Setup], name: str) -> Setup | None:
    """The call of ``setup`` that is in force for ``app``, or None if that is no app.

    Args:
        setups: The calls that were made while it was loaded.
        name: What to call it in an error.
    """
    if own := [setup for setup in setups if setup.app is app]:
        return own[-1]
    if any(cls.__module__.partition(".")[0] in _CALLABLE_APPS for cls in type(app).__mro__):
        setups = ()
    elif not _is_served(app):
        return None
    # It may be middleware around the app, and middleware has no common way to say what it wraps.
    latest = {id(setup.app): setup for setup in setups}
    if len(latest) == 1 and (inspect.isroutine(app) or type(app) is not type(setups[-1].app)):
        return setups[-1]
    if not latest:
        raise WrongCall(f"{name} is an app, but setup() has not been called on it.")
    raise WrongCall(
        f"{name} is an app, but not one that setup() was called on. "
        "Name that app, without the middleware around it, or its container."
    )


def _is_served(app: object) -> bool:
    """Whether it is called as an ASGI or WSGI app is."""
    try:
        first = next(iter(inspect.signature(app).parameters.values()))  # type: ignore[arg-type]
    except (TypeError, ValueError, StopIteration):
        return False
    return first.name in ("scope", "environ") and first.default is first.empty
