"""A supervisor task that holds an anyio task group, and lends out its tasks."""

from __future__ import annotations

import sys
from collections.abc import Coroutine
from contextlib import suppress
from contextvars import Context
from typing import Any, Protocol

from .backend.interface import Callback, Child, Leash, Loop, Routine, uninterruptible
from .waiting import Shield
from .watchdog import Watchdog

_MOST_IDLE = 256

# Without reference counts there is no telling whether a task is free of its past.
_CAN_REUSE = hasattr(sys, "getrefcount")


class Errand(Protocol):
    """What a `Hand` is lent for."""

    def run(self, hand: Hand) -> Coroutine[Any, Any, bool]:
        """Raises nothing. Returns whether it went without incident."""

    def finish(self, leak: Exception | None) -> None:
        """The hand is done with it. ``leak`` is the complaint about a scope that it left open."""

    def cancelled(self) -> None:
        """Its task is being cancelled."""

    def loop_is_ending(self) -> None: ...


class Crew:
    """The tasks of a container and its scopes.

    The supervisor belongs to no task of the user's, because start and stop may come from
    different ones. Each task shields itself, and raises nothing.

    Attributes:
        shared: It serves a container and all of its scopes, and so keeps tasks for further use.
        token: The event loop that it runs on.
        dismissed: It keeps no idle tasks, and ends when the last has.
        ended: It starts no more tasks.
        disturbed: Somebody has cancelled all the tasks of the loop.
    """

    __slots__ = (
        "_dismiss_soon",
        "_gone",
        "_queued",
        "_tasks",
        "dismissed",
        "disturbed",
        "ended",
        "idle",
        "loop",
        "shared",
        "token",
        "watchdog",
    )

    def __init__(self, loop: Loop, *, shared: bool) -> None:
        self.loop = loop
        self.shared = shared
        self.token = loop.token()
        self.watchdog = Watchdog(loop)
        self.idle: list[Hand] = []
        self.ended = self.disturbed = False
        self.dismissed = False
        self._queued: list[Child] = []
        self._tasks: dict[object, Callback] = {}
        self._gone = loop.signal()
        self._dismiss_soon = loop.threadsafe(self._dismiss)
        loop.spawn_supervisor(self._supervise, self._on_cancel, self._gone.set)

    def serves(self, task: object) -> bool:
        """Whether it is open for work, and the task is known to be of its event loop."""
        return not self.dismissed and self.loop.token_of(task) is self.token

    def lend(self, errand: Errand, name: str, context: Context, reuse: bool) -> Hand:
        """Run an errand in ``context``. With ``reuse``, in a task that runs others in turn."""
        if reuse and self.idle:
            hand = self.idle.pop()
            hand.assign(errand, name, context)
        else:
            reuse = reuse and self.shared and _CAN_REUSE
            hand = Hand(self, errand, context if reuse else None)
            own_context = self.loop.context_to_adopt(context) if reuse else context
            self.spawn(hand.work, name, own_context, hand.loop_is_ending)
        return hand

    def spawn(self, routine: Routine, name: str, context: Context, on_loop_end: Callback) -> None:
        """Start a task. If the event loop ends, ``on_loop_end`` must see to it that it ends too."""
        self._tasks[routine] = on_loop_end
        self._queued.append((self._run(routine), name, context))
        self.watchdog.wake()

    async def close(self, shield: Shield) -> None:
        """Wait until its tasks have ended, if they are on the caller's event loop."""
        if shield.loop is not self.loop or self.token is not self.loop.token():
            self._dismiss_soon()
            return
        self._dismiss()
        while not self._gone.is_set():
            await shield.wait(self._gone.wait)

    @uninterruptible
    async def _run(self, routine: Routine) -> None:
        try:
            await routine()
        finally:
            del self._tasks[routine]
            if self.dismissed and not self._tasks:
                self.watchdog.wake()

    async def _supervise(self) -> None:
        import anyio  # Not at the top, to keep it out of the time that importing stanchion takes.

        # All that can come out is a complaint about a scope left open, which has been reported.
        with suppress(Exception):
            async with anyio.create_task_group() as group:
                with self.loop.cancel_scope(shield=True):
                    while self._tasks or not self.dismissed:
                        if self._queued:
                            await self.loop.start_children(group, self._take_queued())
                        elif await self.watchdog.take_a_turn() and len(self.idle) == len(
                            self._tasks
                        ):
                            self._dismiss()  # No step has begun for a while.
                    self.ended = True

    def _take_queued(self) -> list[Child]:
        queued, self._queued = self._queued, []
        return queued

    def _dismiss(self) -> None:
        """End as soon as no task has work."""
        self.dismissed = True
        self.watchdog.wake()
        for hand in self.idle:
            hand.bell.ring()

    def _on_cancel(self, loop_is_ending: bool) -> None:
        self.disturbed = True
        self._dismiss()
        for on_loop_end in list(self._tasks.values()) if loop_is_ending else ():
            on_loop_end()


class Hand:
    """A task that runs errands, one after another, each on its `Leash`.

    Making a task and its cancel scopes would be most of the cost of a job. So a hand stays for
    another errand, but only if nothing can have passed from the last: after any incident it ends.

    Attributes:
        bell: What it waits on. An errand may use it too.
        reply: For the errand to wake whoever is waiting for it.
    """

    __slots__ = ("_context", "_disturbed", "_errand", "bell", "crew", "leash", "reply", "task")

    leash: Leash

    def __init__(self, crew: Crew, errand: Errand, context: Context | None) -> None:
        self.crew = crew
        self.bell = crew.loop.bell()
        self.reply = crew.loop.bell()
        self.task: Any = None
        self._errand: Errand | None = errand
        self._context = context
        self._disturbed = False

    def assign(self, errand: Errand, name: str, context: Context) -> None:
        self._errand, self._context = errand, context
        self.crew.loop.adopt(self.task, name, context)
        self.bell.ring()

    def loop_is_ending(self) -> None:
        if self._errand is not None:
            self._errand.loop_is_ending()

    async def work(self) -> None:
        crew, loop = self.crew, self.crew.loop
        self.task = loop.current_task()
        loop.watch_cancellations(self._cancelled)
        if self._context is not None:
            loop.watch_for_claims(self._spoil)
        self.leash = leash = loop.leash().__enter__()
        ties = None if self._context is None else leash.ties()
        try:
            while (errand := self._errand) is not None:
                if self._context is None:
                    await errand.run(self)
                    break
                calm = await loop.run_in(self._context, errand.run(self))
                if not calm or self._disturbed:
                    break
                # Whatever has taken hold of the task could reach into the next errand.
                if leash.ties() != ties and not await self._comes_free(ties):
                    break
                if crew.dismissed or len(crew.idle) >= _MOST_IDLE:
                    break
                self._errand = self._context = None
                errand.finish(None)
                del errand
                loop.disown(self.task)
                crew.idle.append(self)
                try:  # noqa: SIM105, since suppress() is slow.
                    await self.bell.wait()
                except loop.Cancelled:
                    pass
                if self._errand is None:
                    crew.idle.remove(self)
        finally:
            leak = self._unleash()
            errand, self._errand, self._context, self.task = self._errand, None, None, None
            if errand is not None:
                errand.finish(leak)

    async def _comes_free(self, ties: object) -> bool:
        """What woke the task last, such as the end of a sleep, holds it until its next step."""
        from anyio.lowlevel import cancel_shielded_checkpoint

        await cancel_shielded_checkpoint()
        return not self._disturbed and self.leash.ties() == ties

    def _unleash(self) -> Exception | None:
        try:
            self.leash.__exit__(None, None, None)
        except Exception as complaint:  # A scope refuses to close around one that is open.
            self.leash.inner.cancel()
            return complaint
        return None

    def _spoil(self) -> None:
        self._disturbed = True

    def _cancelled(self) -> None:
        self._spoil()
        if self._errand is not None:
            self._errand.cancelled()
