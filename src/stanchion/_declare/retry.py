"""`Retry`, the policy for trying again, and `Backoff`, which follows one."""

from __future__ import annotations

import math
from typing import NoReturn

from .._compat import BaseExceptionGroup

_Kinds = type[BaseException] | tuple[type[BaseException], ...]

# A run counts as healthy once it has lasted this many seconds, or `max_delay` if that is longer.
_HEALTHY_AFTER = 60.0


class Retry:
    """How often to try, and how long to wait in between. One object can be used in many places.

    Each wait is a random time between half of the current delay and all of it. A run that has
    lasted a minute, and at least ``max_delay``, starts the count and the delay afresh.
    Cancellation, ``KeyboardInterrupt`` and ``SystemExit`` are never retried.

    Args:
        attempts: The number of tries, counting the first. None tries for ever.
        delay: Seconds before the second try. It doubles after each further failure.
        max_delay: The most that the delay grows to.
        on: The exception class, or tuple of classes, worth another try. An exception group is
            retried if all of its leaves match.
    """

    __slots__ = ("attempts", "delay", "max_delay", "on")

    attempts: int | None
    delay: float
    max_delay: float
    on: _Kinds

    def __init__(
        self,
        attempts: int | None = 5,
        delay: float = 0.1,
        max_delay: float = 30.0,
        on: _Kinds = Exception,
    ) -> None:
        if attempts is not None:
            if not isinstance(attempts, int) or isinstance(attempts, bool):
                raise TypeError(f"attempts= is a whole number or None, not {attempts!r}")
            if attempts < 1:
                raise ValueError(f"attempts= counts the first try, so it cannot be {attempts}")
        for name, seconds in ("delay", delay), ("max_delay", max_delay):
            if not isinstance(seconds, int | float) or isinstance(seconds, bool):
                raise TypeError(f"{name}= is a number of seconds, not {seconds!r}")
            if not 0 <= seconds < math.inf:
                raise ValueError(f"{name}= is a finite time, 0 or more seconds, not {seconds!r}")
        kinds = on if isinstance(on, tuple) else (on,)
        if not kinds or not all(isinstance(k, type) and issubclass(k, Exception) for k in kinds):
            raise TypeError(f"on= is a subclass of Exception or a tuple of them, not {on!r}")
        for name, value in zip(self.__slots__, (attempts, delay, max_delay, on), strict=True):
            object.__setattr__(self, name, value)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a Retry cannot be changed; make another")

    def __reduce__(self) -> tuple[type[Retry], tuple[object, ...]]:
        return Retry, (self.attempts, self.delay, self.max_delay, self.on)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Retry) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash(self.__reduce__())

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in self.__slots__)
        return f"Retry({settings})"


class Backoff:
    """The failures of one thing that is being tried under a policy.

    Attributes:
        failures: How many tries have failed in a row.
    """

    __slots__ = ("_delay", "_policy", "failures")

    def __init__(self, policy: Retry) -> None:
        self._policy = policy
        self._delay = policy.delay
        self.failures = 0

    def after(self, error: BaseException | None, ran_for: float = 0.0) -> float | None:
        """Count a failure. Returns the seconds to wait before the next try, or None to give up.

        Args:
            error: None for a failure that is worth another try whatever ``on`` says.
            ran_for: For how long the thing had worked before it failed.
        """
        import random  # Slow to import, and most programs never get here.

        policy = self._policy
        if ran_for >= max(_HEALTHY_AFTER, policy.max_delay):
            self.failures, self._delay = 0, policy.delay
        self.failures += 1
        if self.failures >= (policy.attempts or math.inf):
            return None
        if error is not None and not _matches(error, policy.on):
            return None
        delay = min(self._delay, policy.max_delay)
        self._delay = 2 * delay
        # Not the shared generator: a program that has seeded it must get its own sequence.
        return random.SystemRandom().uniform(delay / 2, delay)


def check_retry(retry: object) -> None:
    if retry is not None and not isinstance(retry, Retry):
        raise TypeError(f"retry= takes a Retry(...) or None, not {retry!r}")


def _matches(error: BaseException, kinds: _Kinds) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return all(_matches(inner, kinds) for inner in error.exceptions)
    return isinstance(error, kinds)
