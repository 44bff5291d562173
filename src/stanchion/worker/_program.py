"""`run`: a program's event loop, signals and exit code.

A signal never raises in the program. It only requests `Shutdown`, and `_Program._cancel_when_due`
then decides when to cancel ``main``. So the container is always stopped by its own ``async with``,
and every error reaches the caller of `run` after the last resource has been disposed.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, NoReturn

import anyio

from .._container.container import Container
from .._runtime.api import leaves, running_loop
from ._endings import error_in
from ._functions import CheckedFunction
from ._parents import stop_timeout_of
from ._shutdown import Shutdown, shutdown_of, within_main
from ._signals import signals_request, signals_wake_asyncio

logger = logging.getLogger("stanchion.worker")

# Seconds that main has after a second signal: enough to print a summary, and too short to annoy.
_URGENT_STOP_TIMEOUT = 1.0


def run(
    main: Callable[..., object],
    container: Container,
    *,
    backend: str = "asyncio",
    backend_options: Mapping[str, Any] | None = None,
    probes: tuple[str, int] | None = None,
) -> NoReturn:
    """Start the container, call ``main`` in a scope with injection, stop, and exit.

    SIGINT and SIGTERM request `Shutdown`. During the start, the request rolls the start back.
    Later, running jobs get their grace, and then ``main`` has the container's ``stop_timeout`` to
    return. A ``main`` that neither looks at `Shutdown` nor runs jobs is cancelled at once. A second
    signal cuts the waiting short, and a third kills the process.

    Example:
        ```python
        async def main(container: Container, queue: Queue) -> None:
            await run_jobs(container, queue, handle, on_done=queue.acknowledge)

        run(main, Container(packages=["shop"]), probes=("127.0.0.1", 8081))
        ```

    Args:
        main: A sync or async function. It can also ask for the `Container` and for `Shutdown`.
        container: A container that has not been started.
        backend: ``"asyncio"`` or ``"trio"``.
        backend_options: As for ``anyio.run``, such as ``{"use_uvloop": True}``.
        probes: A host and a port on which to answer ``/health/live`` and ``/health/ready``, from
            before the container starts until it has stopped. Without it, no port is opened.

    Raises:
        SystemExit: With what ``main`` returned if that is an int, and otherwise 0. If a signal
            kept ``main`` from returning, with 128 plus its number.
        OSError: The address in ``probes`` cannot be bound. Nothing has been started.
        Exception: What ``main`` or the container raised, once everything has been disposed.
    """
    if not isinstance(container, Container):
        raise TypeError(f"run() takes main and then a Container, not {container!r}")
    if backend not in ("asyncio", "trio"):
        raise ValueError(f"backend= is 'asyncio' or 'trio', not {backend!r}")
    if running_loop() is not None:
        raise RuntimeError(
            "run() starts an event loop, and one is running.\n"
            "  Here, write `async with container:` and await run_jobs() inside it."
        )
    shutdown = shutdown_of(container)
    program = _Program(CheckedFunction(main, container, takes_job=False), container, shutdown)

    probe_server = None
    if probes is not None:
        from ._probe_server import ProbeServer  # http.server is slow to import.

        probe_server = ProbeServer(probes, container)

    async def run_program() -> None:
        with signals_wake_asyncio() if backend == "asyncio" else nullcontext():
            if probe_server is None:
                await program.run()
            else:
                await probe_server.serve_during(program.run)

    try:
        with signals_request(shutdown), probe_server or nullcontext():
            anyio.run(run_program, backend=backend, backend_options=dict(backend_options or {}))
        raise program.ending()
    finally:
        shutdown._withdraw()


class _Program:
    """One run of ``main``, from the container's start to the exception that `run` ends with."""

    def __init__(self, main: CheckedFunction, container: Container, shutdown: Shutdown) -> None:
        self._main = main
        self._container = container
        self._shutdown = shutdown
        self._in_main = False
        self._code: int | None = None
        self._error: BaseException | None = None

    async def run(self) -> None:
        """Run the program to its end. Its error, if it has one, is kept for `ending`."""
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self._cancel_when_due, tasks.cancel_scope, name="stanchion shutdown")
            try:
                await self._start_and_call(tasks.cancel_scope)
            except BaseException as caught:
                # Stored and not raised, since the task group would wrap it in an exception group.
                self._error = await error_in(caught, self._main.name)
            tasks.cancel_scope.cancel()

    def ending(self) -> BaseException:
        """What `run` must raise: the program's own error, or a ``SystemExit`` with its code."""
        if self._error is not None:
            # A task group in main wraps a SystemExit, and the interpreter would ignore its code.
            errors = list(leaves(self._error))
            return errors[0] if all(isinstance(e, SystemExit) for e in errors) else self._error
        if self._code is None and self._shutdown.signal is not None:
            return SystemExit(128 + self._shutdown.signal)
        return SystemExit(self._code or 0)

    async def _start_and_call(self, program: anyio.CancelScope) -> None:
        await self._stop_if_requested(program)
        async with self._container, self._main.create_scope() as scope:
            await self._stop_if_requested(program)
            self._in_main = True
            within_main.set(True)
            try:
                result = await scope.call(self._main.function)
            except SystemExit as leaving:
                if leaving.code not in (0, None):
                    raise
                # sys.exit(0) counts as a return, so that main's scope commits, and so that a
                # failed dispose is not hidden behind an exit code of 0.
                result = 0
            finally:
                self._in_main = False
            self._code = int(result) if isinstance(result, int) else 0

    async def _stop_if_requested(self, program: anyio.CancelScope) -> None:
        if self._shutdown._is_requested():
            program.cancel()
            await anyio.sleep_forever()

    async def _cancel_when_due(self, program: anyio.CancelScope) -> None:
        """After a request, wait for the job loops, then for ``main``, and cancel what is left."""
        shutdown = self._shutdown
        await shutdown._until(shutdown._is_requested)
        if self._in_main:
            # A job loop that begins after the request takes no job, and is not waited for.
            draining = shutdown._job_loops.copy()
            await shutdown._until(lambda: draining.isdisjoint(shutdown._job_loops))
        if self._in_main and (shutdown._main_is_watching or Shutdown in self._main.needs):
            with anyio.move_on_after(stop_timeout_of(self._container)):
                await shutdown._until(shutdown._is_urgent)
                await anyio.sleep(_URGENT_STOP_TIMEOUT)
            if self._in_main:
                logger.warning(
                    "%s has not returned after the shutdown; cancelling it", self._main.name
                )
        program.cancel()
