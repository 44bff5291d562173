"""The event loop on which ``timeline`` and ``chaos`` run a container, and their options for it."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from importlib.util import find_spec
from typing import Any, TypeVar

import anyio
import click

from .._compat import BaseExceptionGroup

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def timeout_option(default: float, help: str) -> Callable[[F], F]:
    return click.option(
        "--timeout",
        metavar="SECONDS",
        type=float,
        default=default,
        show_default=True,
        callback=_require_seconds,
        help=help,
    )


def _require_seconds(context: click.Context, _: click.Parameter, seconds: float) -> float:
    if not 0 < seconds < math.inf:  # Unlike click.FloatRange, this also refuses "nan".
        raise click.BadParameter(f"{seconds:g} is not a positive, finite number.")
    return seconds


def _require_backend(context: click.Context, _: click.Parameter, backend: str) -> str:
    if find_spec(backend) is None:
        raise click.BadParameter(f'{backend} is not installed. It comes with the "trio" extra.')
    return backend


backend_option = click.option(
    "--backend",
    type=click.Choice(["asyncio", "trio"]),
    default="asyncio",
    show_default=True,
    callback=_require_backend,
    help="The event loop to run on.",
)


def run_loop(main: Callable[[], Awaitable[T]], backend: str) -> T:
    """As ``anyio.run``, but Ctrl-C always comes out as a plain KeyboardInterrupt."""
    try:
        return anyio.run(main, backend=backend)
    except asyncio.CancelledError:
        # Ctrl-C cancels the main task, and on Python 3.10 anyio does not translate that back.
        raise KeyboardInterrupt from None
    except BaseExceptionGroup as group:
        if group.subgroup(KeyboardInterrupt) is None:
            raise
        raise KeyboardInterrupt from group
