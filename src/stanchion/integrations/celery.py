"""Celery: ``Inject[T]`` in tasks marked with `inject`, which may also be ``async def``."""

from __future__ import annotations

import logging
from collections.abc import Callable, Coroutine
from functools import wraps
from threading import Thread
from typing import Any, TypeVar, overload

import celery
from celery import Celery, bootsteps, signals
from celery.app.task import Context
from celery.concurrency import prefork

from .. import ScopeError
from ._bridge.sharing import SharedBridge, Source
from ._handling import Handling
from ._inject import Handler, Inject, hide_parameters

__all__ = ["Inject", "inject", "setup"]

T = TypeVar("T")

logger = logging.getLogger("stanchion")


def setup(app: Celery, container: Source) -> None:
    """Run the container in each worker process. A process that only sends tasks never starts it.

    A worker exits before it takes a message if a task injects what is not bound, or if the
    container fails to start. To find that out, the parent of a prefork pool starts and stops it
    once.

    Args:
        container: A container, a function that makes one, or a `Bridge`.
    """
    app.stanchion_bridge = SharedBridge(container)  # type: ignore[attr-defined]
    app.steps["worker"].add(_Start)
    signals.worker_process_init.connect(_start_in_child)
    signals.worker_process_shutdown.connect(_stop_in_child)
    signals.worker_shutdown.connect(_stop)


@overload
def inject(function: Callable[..., Coroutine[Any, Any, T]]) -> Callable[..., T]: ...
@overload
def inject(function: Callable[..., T]) -> Callable[..., T]: ...
def inject(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give each run of a task a scope. It goes below ``@app.task``.

    Celery checks the arguments of ``delay()`` against the signature, so this hides the injected
    parameters. The ``celery.Task`` and its request, a ``celery.app.task.Context``, are supplied.
    """
    if isinstance(function, celery.Task):
        raise TypeError("@inject goes below @app.task, not above it")
    handler = Handler(function)

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        proxy = celery.current_task
        task = proxy.app.tasks[proxy.name] if proxy else None
        bridge = _bridge_of(celery.current_app if task is None else task.app)
        if bridge is None:
            raise ScopeError(
                f"{function.__qualname__} is marked @inject, but its app has no container.\n"
                "  Call stanchion.integrations.celery.setup(app, container)."
            )
        values = {} if task is None else {celery.Task: task, Context: task.request}
        with Handling(bridge, values) as handling:
            return handling.call(handler, function, *args, **kwargs)

    hide_parameters(run, handler.keys)
    run._stanchion_handler = handler  # type: ignore[attr-defined]
    return run


class _Start(bootsteps.Step):
    """A step rather than a signal, whose errors Celery would only log."""

    name = "stanchion"

    def create(self, worker: Any) -> None:
        bridge: SharedBridge = worker.app.stanchion_bridge
        for task in worker.app.tasks.values():
            if hasattr(task.run, "_stanchion_handler"):
                task.run._stanchion_handler.check(bridge.container)
            elif Handler(task.run):
                raise TypeError(f"The task {task.name} has Inject[...] parameters but no @inject")
        bridge.start()
        if issubclass(worker.pool_cls, prefork.TaskPool):
            bridge.stop()


def _start_in_child(**_: object) -> None:
    def start(bridge: SharedBridge) -> None:
        try:
            bridge.start()
        except Exception:
            logger.exception("The container failed to start; the next task will try again")

    # The pool kills a child that spends more than a few seconds in this signal.
    if (bridge := _bridge_of(celery.current_app)) is not None:
        Thread(target=start, args=[bridge], name="stanchion start", daemon=True).start()


def _stop_in_child(**_: object) -> None:
    # A child leaves by os._exit, which calls no exit handler.
    if (bridge := _bridge_of(celery.current_app)) is not None:
        bridge.stop()


def _stop(sender: Any, **_: object) -> None:
    if (bridge := _bridge_of(sender.app)) is not None:
        bridge.stop()


def _bridge_of(app: Celery) -> SharedBridge | None:
    return getattr(app, "stanchion_bridge", None)
