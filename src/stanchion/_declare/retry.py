"""`Retry`, the policy for trying again, and `Backoff`, which counts failures under one."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import NoReturn, get_origin

from .._compat import BaseExceptionGroup
from .arity import accepts

_Classes = type[BaseException] | tuple[type[BaseException], ...]
ErrorTest = Callable[[Exception], object]

# A run counts as healthy once it has lasted this many seconds, or `max_delay` if that is longer.
_HEALTHY_AFTER = 60.0


class Retry:
    """How often to try, and how long to wait in between. One object can be used in many places.

    Each wait is a random time between half of the current delay and all of it. A run that has
    lasted a minute, and at least ``max_delay``, starts the count and the delay afresh.

    Cancellation, ``KeyboardInterrupt`` and ``SystemExit`` are never retried. A wiring error, and
    an error in the constructor of a dependency that has no policy, are retried only if ``on``
    names a class for them that is narrower than ``Exception``.

    Example:
        ```python
        @factory(retry=Retry(attempts=None, max_delay=5, on=OSError))
        async def pool() -> AsyncIterator[Pool]: ...
        ```

    Args:
        attempts: The number of tries, counting the first. None tries for ever.
        delay: Seconds before the second try. It doubles after each further failure.
        max_delay: The most that the delay grows to.
        on: Which errors are worth another try: a class, a tuple of classes, or a function that
            takes the exception and returns true. An exception group is retried if all of its
            leaves are.
    """

    __slots__ = ("attempts", "delay", "max_delay", "on")

    attempts: int | None
    delay: float
    max_delay: float
    on: _Classes | ErrorTest

    def __init__(
        self,
        attempts: int | None = 5,
        delay: float = 0.1,
        max_delay: float = 30.0,
        on: _Classes | ErrorTest = Exception,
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
        _check_on(on)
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
    """Counts the failures of one thing under a policy, and works out the wait after each.

    Attributes:
        failures: How many tries have failed in a row.
    """

    __slots__ = ("_delay", "_policy", "failures")

    def __init__(self, policy: Retry) -> None:
        self._policy = policy
        self._delay = policy.delay
        self.failures = 0

    def note_run(self, seconds: float) -> None:
        """Start the count and the delay afresh, if the thing has worked for long enough."""
        if seconds >= max(_HEALTHY_AFTER, self._policy.max_delay):
            self.failures, self._delay = 0, self._policy.delay

    def after(
        self,
        error: BaseException | None,
        ran_for: float = 0.0,
        permanent: ErrorTest | None = None,
    ) -> float | None:
        """Count a failure. Returns the seconds to wait before the next try, or None to give up.

        Args:
            error: None for a failure that is worth another try whatever ``on`` says.
            ran_for: For how many seconds the thing had worked before it failed.
            permanent: Picks out the errors that are retried only if ``on`` names their class.
        """
        import random  # Slow to import, and most programs never get here.

        policy = self._policy
        self.note_run(ran_for)
        self.failures += 1
        if self.failures >= (policy.attempts or math.inf):
            return None
        if error is not None and not _is_worth_retrying(error, policy.on, permanent):
            return None
        delay = min(self._delay, policy.max_delay)
        self._delay = 2 * delay
        # Not the shared generator: a program that has seeded it must get its own sequence.
        return random.SystemRandom().uniform(delay / 2, delay)


def check_retry(retry: object) -> None:
    if retry is not None and not isinstance(retry, Retry):
        raise TypeError(f"retry= takes a Retry(...) or None, not {retry!r}")


def _check_on(on: object) -> None:
    # A hint such as ``Union[OSError, KeyError]`` is callable too.
    if callable(on) and not isinstance(on, type) and get_origin(on) is None:
        if inspect.iscoroutinefunction(on) or not accepts(on, 1):
            raise TypeError(f"on= takes a plain function of one exception, not {on!r}")
        return
    classes = on if isinstance(on, tuple) else (on,)
    if not classes or not all(isinstance(c, type) and issubclass(c, Exception) for c in classes):
        raise TypeError(
            "on= is a subclass of Exception, a tuple of them, or a function of the exception, "
            f"not {on!r}"
        )


def _is_worth_retrying(
    error: BaseException, on: _Classes | ErrorTest, permanent: ErrorTest | None
) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return all(_is_worth_retrying(inner, on, permanent) for inner in error.exceptions)
    if not isinstance(error, Exception):
        return False
    is_permanent = permanent is not None and permanent(error)
    if isinstance(on, type | tuple):
        classes = on if isinstance(on, tuple) else (on,)
        matches = [cls for cls in classes if isinstance(error, cls)]
        return any(cls is not Exception for cls in matches) if is_permanent else bool(matches)
    if is_permanent:
        return False
    try:
        return bool(on(error))
    except BaseException:  # Whatever the function raises, the original error must be reported.
        import logging

        logging.getLogger("stanchion").exception("Retry(on=%r) raised, so there is no retry", on)
        return False
