"""Keeping ``sync_to_async``, and so the ORM, in the request's thread.

A transaction belongs to the thread that began it. But an async view or resource runs on the
container's loop, while the request's thread waits for it. So asgiref is given an executor that
hands calls to that waiting thread.
"""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from threading import get_ident
from typing import Any, TypeVar

from asgiref.sync import AsyncToSync, SyncToAsync, ThreadSensitiveContext, sync_to_async

from ..._blocks import async_block
from .._bridge.waiter import PlainCall, offer_to, step_runner
from .._work.in_thread import ThreadWork

T = TypeVar("T")

_TAKES_EXECUTOR = "executor" in inspect.signature(ThreadSensitiveContext).parameters


class _RequestThread(Executor):
    """Runs calls in the request's thread, even while that thread is waiting for the loop.

    Args:
        thread: The thread's id. Without it, the request's thread is this executor's own.
    """

    def __init__(self, thread: int | None = None) -> None:
        self._thread = thread
        self._own = ThreadPoolExecutor(1, initializer=self._adopt if thread is None else None)

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        call = partial(fn, *args, **kwargs)
        return offer_to(self._thread, call) or self._own.submit(call)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._own.shutdown(wait, cancel_futures=cancel_futures)

    def _adopt(self) -> None:
        self._thread = get_ident()


class _BackportedContext:
    """``ThreadSensitiveContext(executor=)``, which the last asgiref for Python 3.10 lacks."""

    def __init__(self, *, executor: Executor) -> None:
        self._executor = executor

    async def __aenter__(self) -> None:
        this: Any = self
        self._token = SyncToAsync.thread_sensitive_context.set(this)
        SyncToAsync.context_to_thread_executor[this] = this._executor
        self._outer = getattr(AsyncToSync.executors, "current", None)
        AsyncToSync.executors.current = None

    async def __aexit__(self, *_: object) -> None:
        AsyncToSync.executors.current = self._outer
        SyncToAsync.thread_sensitive_context.reset(self._token)


def _sending_to(executor: Executor) -> Any:
    return (ThreadSensitiveContext if _TAKES_EXECUTOR else _BackportedContext)(executor=executor)


@async_block
async def request_thread() -> AsyncIterator[None]:
    """Give an ASGI request its thread, which Django then uses instead of making one."""
    executor = _RequestThread()
    try:
        async with _sending_to(executor):
            yield
    finally:
        executor.shutdown(wait=False)


async def work_for(thread: int) -> None:
    """Send this task's ``sync_to_async`` calls to a thread, whenever that is waiting."""
    # Never left: the resources that the task starts inherit the context, and outlive the task.
    await _sending_to(_RequestThread(thread)).__aenter__()


async def on_loop(work: ThreadWork, routine: Callable[[], Awaitable[T]]) -> T:
    """Await a routine on the container's loop, if the work has a scope.

    Under WSGI, Django gives each async view a new loop, where no async resource would work.
    """
    if not work.opened:
        return await routine()
    origin = get_ident()

    async def arrive() -> T:
        if get_ident() != origin:
            # asgiref ties its locals, such as the active language and the way to the request's
            # thread, to one thread. A round trip through it hands them to this one.
            await sync_to_async(_nothing, thread_sensitive=False)()
        return await routine()

    token = step_runner.set(_run_step)
    try:
        return await work.scope.arun(arrive)
    finally:
        step_runner.reset(token)


async def in_request_thread(function: Callable[..., Any], *args: Any) -> Any:
    """As ``sync_to_async``, but a cancellation waits for the call, which is never dropped."""
    call = asyncio.ensure_future(sync_to_async(function)(*args))
    cancellation = None
    while not call.done():
        try:
            await asyncio.wait([call])
        except asyncio.CancelledError as caught:
            cancellation = caught
    result = call.result()
    if cancellation is not None:
        raise cancellation
    return result


async def _run_step(step: PlainCall) -> Any:
    return await sync_to_async(step)()


def _nothing() -> None:
    pass
