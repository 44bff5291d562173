"""Which thread is building which instance."""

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
        """Wait for the slot. Returns False if its holder is this thread or is waiting for it."""
        me = get_ident()
        if slot not in self._holders and self._holders.setdefault(slot, me) == me:
            return True
        with self._released:
            # Listed before the next attempt, so that a release after that attempt notifies.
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
        thread: int | None = me
        for _ in self._waiting:
            if thread not in self._waiting:
                break
            thread = self._holders.get(self._waiting[thread])
            if thread == me:
                return True
        return False
