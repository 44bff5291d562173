"""The middleware that runs a container with the server, and a scope with each request."""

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
    """Whether a response without a content-length is sure to be a stream."""

    cancels_requests: ClassVar[bool] = False
    """Whether each request pays for a cancel scope, since nothing else would end its stream."""

    def __init__(
        self, inner: App, app: object, container: Container, patience: Patience, probes: str | None
    ) -> None:
        if not isinstance(container, Container):
            raise TypeError(f"setup() takes an app and then a Container, not {container!r}")
        super().__init__(container, app, patience, probes)
        patch_frameworks()
        self.inner = inner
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
        """Fit the app's routes, which by now have been added. It may be called again."""

    def handled_exceptions(self, scope: Scope) -> Iterable[object]:
        """Return the keys of the framework's exception handlers."""
        return ()

    async def answer_failure(self, error: Exception, work: RequestWork, send: Send) -> None:
        """Hand the framework an exception that takes the place of the held response."""
        raise error

    # The same for all.

    def check_handler(self, function: Callable[..., Any]) -> None:
        """Raise if an injected parameter has no binding, or nothing to inject it."""
        check_or_refuse(function, self.container, even_optional=True)

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        """The ASGI app. A bound method is called faster than an object with ``__call__``."""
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
            # Each of these leads back here, and would leave the request to the garbage collector.
            channel.on_stream = channel.answered = work.error = work.values = None

    def _shares(self, outer: LoopWork) -> bool:
        """Whether a mounted app must use the scope of its parent, which has injected already.

        Otherwise it opens a scope itself, so that its own exception handlers see a failed commit.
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
            # Beside the one failure there may be the handler's exception, which it translates.
            kinds = tuple(
                kind
                for kind in self.handled_exceptions(scope)
                if isinstance(kind, type) and kind is not Exception
            )
            if error.failures:
                error = lone_exception(LifecycleError(error.failures), kinds) or error
        elif (channel.status or 0) >= 500:
            # A mounted app has answered this very exception, and passes it on to be logged.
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
