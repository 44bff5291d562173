"""Celery: ``Inject[T]`` in tasks marked with `inject`, which may also be ``async def``."""

from __future__ import annotations

import inspect
import os
import time
import types
from collections.abc import Callable, Coroutine, Generator
from contextvars import ContextVar
from functools import partial, wraps
from threading import Thread
from typing import Any, NamedTuple, TypeVar, overload
from weakref import ref

import celery
from celery import Celery, bootsteps, signals
from celery.app.task import Context
from celery.concurrency import prefork
from celery.exceptions import Ignore
from celery.utils.dispatch import Signal

from .. import Container, ScopeError
from ._bridge.sharing import SharedBridge, Source
from ._handlers.checks import refuse_unfilled
from ._handlers.function import Inject, InjectedFunction, hide_parameters
from ._handlers.hints import names_seen_by
from ._work.on_loop import ThreadWork
from ._work.runner import ThreadRunner
from ._work.setups import record_setup

__all__ = ["Inject", "inject", "setup"]

T = TypeVar("T")

_HOOKS = "before_start", "on_success", "on_retry", "on_failure", "after_return"

# Seconds that a task waits for a restart. Any longer, and it would hold up a warm shutdown.
_PATIENCE = 5.0


class _Run(NamedTuple):
    task: Any
    request: Context | None
    handling: ThreadWork


_current: ContextVar[_Run | None] = ContextVar("stanchion task", default=None)
_main_processes: set[int] = set()


def setup(app: Celery, container: Source) -> None:
    """Run the container in each worker process. A process that only sends tasks never starts it.

    A worker exits before it takes a message if a task injects what is not bound, or if the
    container fails to start. To find that out, the parent of a prefork pool starts and stops it
    once.

    Args:
        container: A container, a function that makes one, or a `Bridge`.

    Raises:
        TypeError: A signal's receiver has ``Inject[...]`` parameters but no `inject`. One that is
            connected later stops the worker.
    """
    _check_receivers(app)
    bridge = SharedBridge(container)
    app.stanchion_keeper = ThreadRunner(bridge)  # type: ignore[attr-defined]
    app.steps["worker"].add(_Start)
    signals.worker_init.connect(_note_main_process)
    signals.worker_process_init.connect(_start_in_child)
    signals.worker_process_shutdown.connect(_stop_in_child)
    signals.worker_shutdown.connect(_stop)
    record_setup(app, bridge, lambda: _check(app, bridge.container))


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
    handler = InjectedFunction(function)

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        proxy, outer = celery.current_task, _current.get()
        task = proxy.app.tasks[proxy.name] if proxy else None
        if outer and not outer.handling.closed and (task is None or task.request is outer.request):
            return _call(outer, handler, args, kwargs)
        runner = _keeper_of(celery.current_app if task is None else task.app)
        if runner is None:
            raise ScopeError(
                f"{function.__qualname__} is marked @inject, but its app has no container.\n"
                "  Call stanchion.integrations.celery.setup(app, container)."
            )
        if task is not None and _handler_of(task.run) is handler:
            _wait_or_send_back(task, runner)
        return _call_in_new_scope(task, runner.bridge, handler, args, kwargs)

    hide_parameters(run, handler.keys)
    run._stanchion_handler = handler  # type: ignore[attr-defined]
    return run


def _wait_or_send_back(task: Any, runner: ThreadRunner) -> None:
    """During a restart a message neither fails nor uses up a retry."""
    request, deadline = task.request, time.monotonic() + _PATIENCE
    if request.called_directly or request.is_eager:
        return  # Its caller is waiting, and gets the error of the start.
    if not runner.wait_until_up(lambda: time.monotonic() > deadline):
        task.signature_from_request(retries=request.retries).apply_async()
        raise Ignore("The container is down, so the task has been sent back to its queue.")


def _call_in_new_scope(
    task: Any, bridge: SharedBridge, handler: InjectedFunction, args: Any, kwargs: dict[str, Any]
) -> Any:
    request = None if task is None else task.request
    values = {} if task is None else {celery.Task: task, Context: request}
    if task is not None and not isinstance(task.on_replace, _Deferring):
        task.on_replace = _Deferring(_defer_replacement, task, task.on_replace)
    with ThreadWork(bridge, values) as handling:
        token = _current.set(run := _Run(task, request, handling))
        try:
            return _call(run, handler, args, kwargs)
        except _Replaced as replaced:
            send = replaced.send
        finally:
            _current.reset(token)
    return send()


def _call(run: _Run, handler: InjectedFunction, args: Any, kwargs: dict[str, Any]) -> Any:
    def function(*args: Any, **kwargs: Any) -> Any:
        result = handler.handler(*args, **kwargs)
        if run.task is None or not inspect.iscoroutine(result):
            return result
        try:
            return run.handling.scope.run(_with_request, run, result)
        finally:
            if inspect.getcoroutinestate(result) == inspect.CORO_CREATED:
                result.close()

    return run.handling.call(handler, function, *args, **kwargs)


@types.coroutine
def _with_request(run: _Run, routine: Coroutine[Any, Any, T]) -> Generator[Any, Any, T]:
    """Await it with ``self.request`` in place.

    That is local to a thread, and other tasks use the loop's thread between any two steps.
    """
    step = partial(routine.send, None)
    while True:
        run.task.request_stack.push(run.request)
        try:
            awaited = step()
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        finally:
            run.task.request_stack.pop()
        try:
            step = partial(routine.send, (yield awaited))
        except BaseException as error:
            step = partial(routine.throw, error)


class _Replaced(Ignore):
    """Ends a task that has called ``replace``. The replacement is sent after the commit."""

    def __init__(self, send: Callable[[], Any]) -> None:
        super().__init__("Replaced by new task")
        self.send = send


class _Deferring(partial[Any]):
    """A task's ``on_replace``, once it has been overridden."""


def _defer_replacement(task: Any, original: Callable[[Any], Any], sig: Any) -> Any:
    run = _current.get()
    if run is None or run.request is not task.request:
        return original(sig)
    raise _Replaced(partial(original, sig))


class _Start(bootsteps.Step):
    """A step rather than a signal, whose errors Celery would only log."""

    name = "stanchion"

    def create(self, worker: Any) -> None:
        bridge: SharedBridge = worker.app.stanchion_keeper.bridge
        _check(worker.app, bridge.container)
        bridge.start()
        if issubclass(worker.pool_cls, prefork.TaskPool):
            bridge.stop()


def _check_receivers(app: Celery) -> None:
    """Celery would only log that a receiver lacks an argument, each time that it is called."""
    for signal in *vars(signals).values(), *vars(app).values():
        # Not isinstance, which would set off an app's lazy proxies.
        for _, entry in list(signal.receivers) if issubclass(type(signal), Signal) else ():
            receiver = entry() if isinstance(entry, ref) else entry
            if receiver is not None:
                # With retry=True, only the closure of Celery's wrapper leads to the function.
                refuse_unfilled(names_seen_by(receiver).get("retry_fun") or receiver)


def _check(app: Celery, container: Container) -> None:
    _check_receivers(app)
    for task in app.tasks.values():
        for name in "run", *_HOOKS:
            function = getattr(task, name)
            if (handler := _handler_of(function)) is not None:
                handler.check(container)
            elif InjectedFunction(function):
                what = "The task" if name == "run" else f"The {name} of the task"
                raise TypeError(f"{what} {task.name} has Inject[...] parameters but no @inject")


def _note_main_process(**_: object) -> None:
    _main_processes.add(os.getpid())


def _start_in_child(**_: object) -> None:
    if os.getpid() in _main_processes:  # The solo pool sends this signal too.
        return
    # The pool kills a child that spends more than a few seconds in this signal.
    if (runner := _keeper_of(celery.current_app)) is not None:
        Thread(target=runner.admit, name="stanchion start", daemon=True).start()


def _stop_in_child(**_: object) -> None:
    # A child leaves by os._exit, which calls no exit handler.
    if (runner := _keeper_of(celery.current_app)) is not None:
        runner.bridge.stop()


def _stop(sender: Any, **_: object) -> None:
    if (runner := _keeper_of(sender.app)) is not None:
        runner.bridge.stop()


def _keeper_of(app: Celery) -> ThreadRunner | None:
    return getattr(app, "stanchion_keeper", None)


def _handler_of(function: Callable[..., Any]) -> InjectedFunction | None:
    return getattr(function, "_stanchion_handler", None)
