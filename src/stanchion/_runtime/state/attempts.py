"""Trying a resource again: the record of its failures, and the wait before the next try."""

from __future__ import annotations

from collections import deque

from ..._declare.retry import Backoff, Retry
from ..reporting.outcome import Failure

# So that a policy without a limit does not hoard tracebacks. All of them have been logged.
_MOST_KEPT = 100


class Attempts:
    """The tries of one resource, or of one background method.

    Attributes:
        delay: Seconds that the next try has yet to wait.
        began: When the last try began.
    """

    def __init__(self, policy: Retry) -> None:
        self.policy = policy
        self.delay: float | None = None
        self.began = 0.0
        self._backoff = Backoff(policy)
        self._failures: deque[Failure] = deque(maxlen=_MOST_KEPT)

    @property
    def next(self) -> int:
        """The number of the next try, counted from 1."""
        return self._backoff.failures + 1

    def allow_another(self, failure: Failure, ran_for: float = 0.0) -> bool:
        """Count a failure, and say whether to try again."""
        error = None if failure.is_synthetic else failure.error
        self.delay = None if failure.stray else self._backoff.after(error, ran_for)
        if self._backoff.failures == 1 and not failure.stray:
            self._failures.clear()
        self._failures.append(failure)
        return self.delay is not None

    def keep(self, failure: Failure) -> None:
        """Add a failure that is no try of its own."""
        self._failures.append(failure)

    def give_up(self) -> list[Failure]:
        """Returns the failures, and starts afresh."""
        failures = list(self._failures)
        self._failures.clear()
        self._backoff, self.delay = Backoff(self.policy), None
        return failures
