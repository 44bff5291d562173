"""Celery: ``Inject[T]`` in tasks marked with `inject`, which may also be ``async def``."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar, overload
from weakref import ref

import celery
from celery import Celery, bootsteps, signals
from celery.concurrency import prefork
from celery.exceptions import Ignore
from celery.utils.dispatch import Signal

from .. import ScopeError
from ._bridge.sharing import ContainerSource
from ._celery_task import Replaced, TaskWork, current_work
from ._handlers.checks import refuse_unfilled
from ._handlers.function import InjectedFunction
from ._handlers.hints import names_seen_by
from ._handlers.marker import Inject
from ._handlers.wrapper import Arguments, disguise, injected_function_of
from ._work.in_thread import setting
from ._work.patience import STOP_TIMEOUT, Unavailable
from .host import BlockingHost

__all__ = ["Inject", "inject", "setup"]

T = TypeVar("T")

_HOOKS = "before_start", "on_success", "on_retry", "on_failure", "after_return"

# Seconds that a task waits for a restart. Any longer, and it would hold up a warm shutdown.
_PATIENCE = 5.0

_SENT_BACK = "The container is down, so the task has been sent back to its queue."

_main_processes: set[int] = set()


def setup(app: Celery, container: ContainerSource) -> None:
    """Run the container in each worker process. A process that only sends tasks never starts it.

    A worker exits before it takes a message if a task injects what is not bound, or if the
    container fails to start. To find that out, the parent of a prefork pool starts and stops it
    once.

    Args:
        container: A container, a function that makes one, or a `Bridge`.

    Raises:
        TypeError: A signal's receiver has ``Inject[...]`` parameters but no `inject`. One that is
            connected later stops the worker.

    Example:
        ```python
        setup(app, container)

        @app.task
        @inject
        def bill(item: str, ledger: Inject[Ledger]) -> None:
            ledger.record(item)
        ```
    """
    _refuse_undecorated_receivers(app)
    app.stanchion_host = _CeleryHost(app, container)  # type: ignore[attr-defined]
    app.steps["worker"].add(_Start)
    signals.worker_init.connect(_note_main_process)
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

    A helper that the task calls shares its scope. A hook such as ``on_failure``, or a signal's
    receiver, has one of its own.
    """
    if isinstance(function, celery.Task):
        raise TypeError("@inject goes below @app.task, not above it")
    injected = InjectedFunction(function, sys._getframe(1).f_locals)

    def run(*args: Any, **kwargs: Any) -> Any:
        proxy, outer = celery.current_task, current_work.get()
        task = proxy.app.tasks[proxy.name] if proxy else None
        if outer is not None and outer.live and (task is None or task.request is outer.request):
            return outer.call(injected, args, kwargs)
        host = _host_of(celery.current_app if task is None else task.app)
        if host is None:
            raise ScopeError(
                f"{function.__qualname__} is marked @inject, but its app has no container.\n"
                "  Call stanchion.integrations.celery.setup(app, container)."
            )
        return host.run(task, injected, args, kwargs)

    return disguise(run, injected)


class _CeleryHost(BlockingHost):
    """A task that is called directly or eagerly starts the container too, without a worker."""

    def __init__(self, app: Celery, container: ContainerSource) -> None:
        super().__init__(container, app=app, patience=_PATIENCE)
        self._app = app

    def check(self) -> None:
        _refuse_undecorated_receivers(self._app)
        for task in self._app.tasks.values():
            for name in "run", *_HOOKS:
                function = getattr(task, name)
                if (injected := injected_function_of(function)) is not None:
                    injected.check(self.container)
                else:
                    what = "The task" if name == "run" else f"The {name} of the task"
                    advice = f"{what} {task.name} has Inject[...] parameters but no @inject."
                    refuse_unfilled(InjectedFunction(function), advice, even_optional=True)

    def stop(self, error: BaseException | None = None) -> None:
        """The worker's process is ending, so this stops the container whoever has started it."""
        self._bridge.stop(error)

    def start_in_background(self) -> None:
        self._runner.attempt_in_background()

    def run(self, task: Any, function: InjectedFunction, args: Arguments, kwargs: Any) -> Any:
        """Call a task, a hook or a receiver in a new scope."""
        is_task = task is not None and injected_function_of(task.run) is function
        if not is_task or task.request.called_directly or task.request.is_eager:
            # Its caller is waiting, and gets the error of the start.
            return _call(TaskWork(self._bridge, task, STOP_TIMEOUT), function, args, kwargs)
        if getattr(task.request, "stanchion_sent_back", False):
            # A decorator has caught `Ignore` and called again. The copy in the queue does the work.
            raise Ignore(_SENT_BACK)
        deadline = time.monotonic() + _PATIENCE
        with suppress(Unavailable):
            if self._runner.wait_until_up(lambda: time.monotonic() > deadline):
                return _call(TaskWork(self._bridge, task, self._patience), function, args, kwargs)
        # During an outage a message neither fails nor uses up a retry.
        task.signature_from_request(retries=task.request.retries).apply_async()
        task.request.stanchion_sent_back = True
        raise Ignore(_SENT_BACK)


def _call(work: TaskWork, function: InjectedFunction, args: Arguments, kwargs: Any) -> Any:
    with work, setting(current_work, work):
        try:
            return work.call(function, args, kwargs)
        except Replaced as replaced:
            send_replacement = replaced.send
    return send_replacement()


class _Start(bootsteps.Step):
    """A step rather than a signal, whose errors Celery would only log."""

    name = "stanchion"

    def create(self, worker: Any) -> None:
        host: _CeleryHost = worker.app.stanchion_host
        host.start()
        if issubclass(worker.pool_cls, prefork.TaskPool):
            host.stop()


def _refuse_undecorated_receivers(app: Celery) -> None:
    """Celery would only log that a receiver lacks an argument, each time that it is called."""
    for signal in *vars(signals).values(), *vars(app).values():
        # Not isinstance, which would set off an app's lazy proxies.
        for _, entry in list(signal.receivers) if issubclass(type(signal), Signal) else ():
            receiver = entry() if isinstance(entry, ref) else entry
            if receiver is not None:
                # With retry=True, only the closure of Celery's wrapper leads to the function.
                function = names_seen_by(receiver).get("retry_fun") or receiver
                refuse_unfilled(InjectedFunction(function))


def _note_main_process(**_: object) -> None:
    _main_processes.add(os.getpid())


def _start_in_child(**_: object) -> None:
    if os.getpid() in _main_processes:  # The solo pool sends this signal too.
        return
    # The pool kills a child that spends more than a few seconds in this signal.
    if (host := _host_of(celery.current_app)) is not None:
        host.start_in_background()


def _stop_in_child(**_: object) -> None:
    # A child leaves by os._exit, which calls no exit handler.
    if (host := _host_of(celery.current_app)) is not None:
        host.stop()


def _stop(sender: Any, **_: object) -> None:
    if (host := _host_of(sender.app)) is not None:
        host.stop()


def _host_of(app: Celery) -> _CeleryHost | None:
    return getattr(app, "stanchion_host", None)
