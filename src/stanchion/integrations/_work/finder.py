"""How ``@inject`` finds its work on an event loop, and makes one for a call outside any."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Mapping
from contextlib import nullcontext
from contextvars import ContextVar
from typing import Any

from ... import Aborted, Container
from ..._container.scope import lifetime_of
from ..._resolve.resolver import read_key
from ..._runtime.api import detach, roll_back
from .._bridge.link import Link
from .._handlers.function import InjectedFunction
from .._handlers.wrapper import Arguments
from .on_loop import LoopWork

logger = logging.getLogger("stanchion")


class LoopWorkFinder:
    """The `WorkFinder` of a host on an event loop. A subclass says where the container is.

    Args:
        variable: Where the host keeps the work that is under way.
    """

    advice = "Call setup(app, container), or outside a request pass the arguments by keyword."

    def __init__(self, variable: ContextVar[Any]) -> None:
        self.variable = variable

    def current(self, function: InjectedFunction, args: Arguments) -> Any:
        work: LoopWork | None = self.variable.get(None)
        return self.around(work, function, args) if work is not None and work.live else None

    def around(self, work: LoopWork, function: InjectedFunction, args: Arguments) -> Any:
        """Return the async block for one call within the work. By default it sets no outcome.

        A host overrides this to return ``work.calling_handler()`` for the function that its
        framework has routed the work to.
        """
        return nullcontext(work)

    def separate(self, function: InjectedFunction, args: Arguments) -> Any:
        origin = self.origin(args)
        if origin is None:
            return None
        if self.is_lifespan(function, args):
            return LifespanWork(origin.container, function)
        values = self.values_among(args) or origin.values
        return LoopWork(origin.container, values, origin.patience, self.variable)

    def origin(self, args: Arguments) -> LoopWork | None:
        """Return the work from which `separate` copies the container, values and patience.

        That work need not be open. By default it is the closed work that the calling task has
        outlived, or None if there is no such work.
        """
        origin: LoopWork | None = self.variable.get(None)
        return origin

    def values_among(self, args: Arguments) -> Mapping[Any, object] | None:
        """Return what to supply to a call outside any work, if it has been passed a request."""
        return None

    def is_lifespan(self, function: InjectedFunction, args: Arguments) -> bool:
        """Whether a call outside any work may last for as long as the host does."""
        return inspect.isasyncgenfunction(function.function)


class LifespanWork(LoopWork):
    """The work of one function that lasts as long as the host does, such as a lifespan.

    A restart waits for open scopes, so this must not hold one. If the function wants only
    singletons, it gets them from the container itself. Otherwise it gets a scope, which is rolled
    back as soon as a restart would wait for it.
    """

    def __init__(self, container: Container, function: InjectedFunction) -> None:
        super().__init__(container)
        graph = lifetime_of(container).runtime.resolver.graph
        nodes = [graph.find(read_key(key)) for key in function.keys.values()]
        self._has_scope = any(node is not None and node.depth for node in nodes)
        self._name = getattr(function.function, "__qualname__", function.function)

    async def __aenter__(self) -> LoopWork:
        if self._has_scope:
            await self.open()
            detach(lifetime_of(self.scope))
            self.begin_stream()
        else:
            self.scope = self.container  # type: ignore[assignment]
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._has_scope:
            await self.finish(error)

    def interrupt(self) -> None:
        self.fail(Aborted("a restart was waiting for this scope"))
        Link().start_soon(self._roll_back)

    async def _roll_back(self) -> None:
        logger.warning("The scope of %s is rolled back, since a restart waits for it", self._name)
        assert self.error is not None
        try:
            await roll_back(lifetime_of(self.scope), self.error)
        except Exception:
            logger.exception("The scope of %s failed to close", self._name)
