"""The middleware that runs a container with the server, and a scope with each request.

`AsgiHost.handle` opens the scope, calls the app with a `Channel`, and closes the scope. Only then
does it send the messages that the channel has held, and run the background tasks. If the scope
fails to close, the held messages are dropped and the failure goes to the framework instead.

A mounted app may have a host of its own, so one request can pass through `handle` more than once.
`AsgiHost._shares` decides which host commits, and so whose exception handlers see a failed commit.
"""

from __future__ import annotations

import logging
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from typing import Any, ClassVar

import anyio

from ... import Container, LifecycleError
from ..._blocks import async_block
from ..._runtime.api import wait_limit
from .._handlers.checks import check_or_refuse
from .._http.hosts import HttpHost
from .._http.streaming import abandoned
from .._work.on_loop import LoopWork
from .._work.outcome import lone_exception
from .._work.patience import Patience, Unavailable
from .._work.runner import ContainerRunner
from .channel import Channel, refuse, send_reply
from .lifespan import run_lifespan
from .patches import patch_frameworks
from .protocol import App, Receive, Scope, Send
from .request import WORK, RequestWork, current

logger = logging.getLogger("stanchion")


class AsgiHost(HttpHost):
    """Wraps an ASGI app in `handle`. Each framework has a subclass.

    Args:
        inner: The ASGI app, or the part of one, that `handle` calls.
        app: What users serve, and name on the command line.
    """

    states_length: ClassVar[bool] = True
    """Whether the framework gives a content-length to every response that is not a stream."""

    cancels_requests: ClassVar[bool] = False
    """Whether to run every HTTP request in a cancel scope, so that a restart can end its stream.

    That costs time on each request, so it is off where the framework's streams can be ended anyway.
    """

    def __init__(
        self, inner: App, app: object, container: Container, patience: Patience, probes: str | None
    ) -> None:
        if not isinstance(container, Container):
            raise TypeError(f"setup() takes an app and then a Container, not {container!r}")
        super().__init__(container, app, patience, probes)
        patch_frameworks()
        self.inner = inner
        # Work that is never opened. It leads an `@inject` outside any request to the container.
        self._outside = self._origin()
        # One for each lifespan under way. Several test clients may be running the app at once.
        self._runners: list[ContainerRunner] = []
        self._adapted = self._warned = False

    # What a framework's subclass overrides.

    def supplied(self, scope: Scope, receive: Receive, send: Send) -> Mapping[Any, Any] | None:
        """Return the values of a request's scope, or None to supply them at the first injection."""
        return None

    def handlers(self) -> Iterable[Callable[..., Any]]:
        """Return the functions that may have injected parameters, as far as they can be listed."""
        raise NotImplementedError

    def check(self) -> None:
        for handler in self.handlers():
            self.check_handler(handler)

    def adapt(self) -> None:
        """Wrap the app's routes and mounts. The first request of each lifespan calls this."""

    def handled_exceptions(self, scope: Scope) -> Iterable[object]:
        """Return the keys of the framework's exception handlers."""
        return ()

    async def answer_failure(self, error: Exception, work: RequestWork, send: Send) -> None:
        """Have the framework answer ``error`` in place of the held response.

        Raising is enough where the exception handlers lie outside the host, as Starlette's do. If
        part of a stream has been sent, Starlette calls no handler and raises on to the server.
        """
        raise error

    # The same for all.

    def check_handler(self, function: Callable[..., Any]) -> None:
        """Raise if an injected parameter has no binding, or nothing to inject it."""
        check_or_refuse(function, self.container, even_optional=True)

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Serve one ASGI call: a lifespan, a probe, a request or a websocket.

        This is not ``__call__``, because Python calls a bound method faster than an object.
        """
        kind, container, outer = scope["type"], self._outside.container, scope.get(WORK)
        if kind == "lifespan":
            return await run_lifespan(self.inner, self._running(), scope, receive, send)
        if self.probes and (probe := self.probes.find_in_asgi(scope)) is not None:
            return await send_reply(await self.answer_probe(probe), scope, send)
        if kind not in ("http", "websocket") or (outer is not None and self._shares(outer)):
            return await self.inner(scope, receive, send)
        if not container.running:
            if not self._runners:
                self._warn_not_started()
            elif not await self.admit():
                return await refuse(scope, send)
        if not self._adapted:
            self.adapt()
            self._adapted = True

        channel = Channel(scope, receive, send, self.states_length)
        work = scope[WORK] = RequestWork(container, self._patience, scope, channel)
        work.values = self.supplied(scope, channel.receive, send)
        channel.on_stream = work.begin_stream
        token, limit_token = current.set(work), wait_limit.set(work)
        try:
            # This is `async with work`, unrolled, since a fast route would feel two more frames.
            try:
                await work.open()
                work.live = True
                try:
                    if self.cancels_requests or kind == "websocket":
                        await work.run_cancellably(self.inner)
                    else:
                        await self.inner(scope, channel.receive, channel.send)
                except BaseException as error:
                    await work.close(error)
                    raise
                if channel.answered is not None:
                    work.fail(channel.answered)
                elif not channel.finished and kind == "http":
                    work.fail(abandoned())
                await work.close(None)
            except Exception as error:
                return await self._failed(error, work, send)
            for message in channel.held:
                await send(message)
            if work.deferred:
                await work.run_deferred()
        finally:
            current.reset(token)
            wait_limit.reset(limit_token)
            scope[WORK] = outer or self._outside
            # Break the reference cycles, so that the request is freed without a garbage collection.
            channel.on_stream = channel.answered = work.error = work.values = None

    def _shares(self, outer: LoopWork) -> bool:
        """Whether this host, in a mounted app, must leave the request in the parent's scope.

        Usually the mounted app opens a scope itself, so that its own exception handlers see a
        failed commit. But if the parent has injected from the same container already, as a mount's
        middleware may, a second scope would give the request two transactions. The parent then
        commits after the mounted app has returned, and only the parent's handlers see a failure.
        """
        in_use = isinstance(outer, RequestWork) and outer.has_injected
        return in_use and outer.container is self.container

    async def _failed(self, error: Exception, work: RequestWork, send: Send) -> None:
        """Answer a request whose app has raised, or whose scope has failed to close."""
        channel, scope = work.channel, work.asgi_scope
        if isinstance(error, Unavailable) and (scope["type"] != "http" or not channel.has_sent):
            await refuse(scope, send)
            return
        if isinstance(error, LifecycleError):
            # Frameworks choose an exception handler by type, and do not look inside a group. So
            # unwrap a resource's lone failure if the app has a handler for it. `failures` leaves
            # out the endpoint's exception, which the resource may have translated into its own.
            kinds = tuple(
                kind
                for kind in self.handled_exceptions(scope)
                if isinstance(kind, type) and kind is not Exception
            )
            if error.failures:
                error = lone_exception(LifecycleError(error.failures), kinds) or error
        elif (channel.status or 0) >= 500:
            # A mounted app has sent its 500 for this exception, and re-raised it to be logged.
            await channel.release()
        await self.answer_failure(error, work, send)

    @async_block
    async def _running(self) -> AsyncIterator[None]:
        """The block around the app's own lifespan, in which the container runs."""
        lifespan = anyio.CancelScope()
        runner = ContainerRunner(self.container, lifespan.cancel)
        self._set_runners([*(other for other in self._runners if other.started), runner])
        self.check()
        self._adapted = False  # Left to the first request, since the lifespan may add routes.
        await runner.start()
        token = current.set(self._outside)
        try:
            with lifespan:
                yield
        except BaseException as error:
            # The runner stays listed: a server may go on listening, and must refuse its requests.
            await runner.stop(error)
            raise
        finally:
            current.reset(token)
        await runner.stop()
        self._set_runners([other for other in self._runners if other is not runner])

    def _set_runners(self, runners: list[ContainerRunner]) -> None:
        self._runners = runners
        self._runner = runners[0] if runners else self._runner

    def _warn_not_started(self) -> None:
        if not self._warned:
            self._warned = True
            logger.warning(
                "Serving a request, but %r is not running, so its resources have not started. "
                "Turn on the server's lifespan, or use the test client in a `with` block.",
                self.container,
            )


def host_behind(app: object) -> AsgiHost | None:
    """Return the host whose `handle` this ASGI app is, if it is one."""
    owner = getattr(app, "__self__", None)
    return owner if isinstance(owner, AsgiHost) else None
