"""The locks that make each instance be built once, however many threads ask for it.

A constructor may resolve from the container, so two threads can each hold the lock of one instance
and want the other's. That is a cycle in the user's code, and should be an error and not a hang. So
each waiting thread records which slot it waits for, and follows those records before it sleeps.
"""

from __future__ import annotations

from collections.abc import Hashable
from threading import Condition, get_ident


class SlotLocks:
    """A lock for each slot, made on demand, that reports a deadlock instead of entering it."""

    def __init__(self) -> None:
        self._holders: dict[Hashable, int] = {}
        self._waiting: dict[int, Hashable] = {}
        self._released = Condition()

    def acquire(self, slot: Hashable) -> bool:
        """Wait for the slot's lock and take it.

        Returns False, without the lock, if this thread holds it already, or if its holder is
        waiting for this thread.
        """
        me = get_ident()
        if slot not in self._holders and self._holders.setdefault(slot, me) == me:
            return True
        with self._released:
            # Recorded before the next attempt. `release` notifies only if it sees a waiter, so a
            # release just after that attempt would otherwise be missed.
            self._waiting[me] = slot
            try:
                while self._holders.get(slot) == me or self._holders.setdefault(slot, me) != me:
                    if self._waits_for_itself(me):
                        return False
                    self._released.wait()
                return True
            finally:
                del self._waiting[me]

    def release(self, slot: Hashable) -> None:
        del self._holders[slot]
        if self._waiting:
            with self._released:
                self._released.notify_all()

    def _waits_for_itself(self, me: int) -> bool:
        """Whether going from each waiting thread to the holder of its slot leads back to ``me``."""
        thread: int | None = me
        for _ in self._waiting:
            if thread not in self._waiting:
                break
            thread = self._holders.get(self._waiting[thread])
            if thread == me:
                return True
        return False
