"""Finding the container of an app, from the calls of ``setup`` that loading the app made."""

from __future__ import annotations

import inspect
from collections.abc import Sequence

from ..integrations._work.setups import Setup
from ._output import WrongCall

# An app of these frameworks could be taken for a function that makes a container. Calling it would
# run the app.
_CALLABLE_APPS = ("aiohttp", "click", "typer")


def setup_of(app: object, setups: Sequence[Setup], name: str) -> Setup | None:
    """Return the call of ``setup`` that is in force for ``app``, or None if the object is no app.

    Args:
        setups: The calls that were made while the object was loaded.
        name: What to call the object in an error.

    Raises:
        WrongCall: The object is an app, but no call of ``setup`` can be matched with it.
    """
    if own := [setup for setup in setups if app is setup.app or app is setup.host]:
        return own[-1]
    if any(cls.__module__.partition(".")[0] in _CALLABLE_APPS for cls in type(app).__mro__):
        setups = ()
    elif not _is_served(app):
        return None
    # The object may be middleware around an app, and middleware has no common way to say what it
    # wraps. If just one app was set up, and the object is not another of its class, assume that.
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
    """Whether the object has the signature of an ASGI or a WSGI app."""
    try:
        first = next(iter(inspect.signature(app).parameters.values()))  # type: ignore[arg-type]
    except (TypeError, ValueError, StopIteration):
        return False
    return first.name in ("scope", "environ") and first.default is first.empty
