"""How long a unit of work waits for a singleton that is being restarted."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from enum import Enum
from typing import Literal, TypeAlias

import anyio

from ... import Aborted, Container
from ..._container.scope import lifetime_of
from ..._declare.lifecycle import check_timeout
from .outcome import Outcome

POLL_INTERVAL = 0.05
"""Seconds between two looks at something that no event announces."""


class Unavailable(Aborted):
    """The work was not done, because something that it needs is down. It may be tried again.

    A server answers with a 503, and a queue should put the message back.
    """


class Default(Enum):
    """The type of the default of ``patience=``, which cannot be None: that means no limit."""

    STOP_TIMEOUT = "the container's stop_timeout"

    def __repr__(self) -> str:
        return f"<{self.value}>"


STOP_TIMEOUT: Literal[Default.STOP_TIMEOUT] = Default.STOP_TIMEOUT

Patience: TypeAlias = float | Default | None


def check_patience(patience: Patience) -> None:
    """Raise unless this is a number of seconds, None, or the default."""
    if patience is not STOP_TIMEOUT:
        check_timeout("patience", patience)


class PatientWork(Outcome):
    """The base of `LoopWork` and `ThreadWork`, which the runtime asks to limit their waits.

    Attributes:
        live: The work has begun and not yet closed, so functions can inject from it. Otherwise
            `limit_wait` sets no limit, for the sake of a task that has outlived the work.
    """

    live = False
    patience: Patience = STOP_TIMEOUT

    @property
    def container(self) -> Container:
        raise NotImplementedError

    async def client_leaves(self) -> None:
        """Return when nobody is waiting for the answer any more. By default that is never."""
        await anyio.sleep_forever()

    async def limit_wait(self, wait: Callable[[], Awaitable[object]]) -> None:
        """Await the end of a restart. Raise `Unavailable` if time runs out or the client leaves.

        The limit is for each wait. An error handler that injects the same singleton waits again.
        """
        if not self.live:
            await wait()
            return
        runtime = lifetime_of(self.container).runtime
        seconds = runtime.stop_timeout if self.patience is STOP_TIMEOUT else self.patience
        names = ", ".join(outage.node.name for outage in runtime.outages)
        error: Exception | None = Unavailable(f"The work gave up on the restart of {names}.")

        async def give_up_with_client() -> None:
            await self.client_leaves()
            limit.cancel()

        with anyio.move_on_after(seconds) as limit:
            async with anyio.create_task_group() as watchers:
                watchers.start_soon(give_up_with_client)
                try:
                    await wait()
                except Exception as caught:  # Kept from the task group, which would wrap it.
                    error = caught
                else:
                    error = None
                watchers.cancel_scope.cancel()
        if error is not None:
            raise error


async def poll_until(condition: Callable[[], object]) -> None:
    """Return once the condition holds."""
    while not condition():
        await anyio.sleep(POLL_INTERVAL)
