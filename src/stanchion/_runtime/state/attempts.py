"""Trying again: which errors are worth it, and the record of one thing's failed tries."""

from __future__ import annotations

from collections import deque

from ..._declare.retry import Backoff, ErrorTest, Retry
from ..._declare.scope_names import SINGLETON
from ..._graph.model.node import Node
from ..._resolve.notes import failed_node_of
from ...errors import StanchionError
from ..reporting.outcome import Failure

# A policy without a limit must not hoard tracebacks. The errors that are dropped have been logged.
_MOST_KEPT = 100


def is_wiring_error(error: BaseException) -> bool:
    """Whether the container refused something that it will refuse again, such as a missing key."""
    return isinstance(error, StanchionError) and not error._transient


def is_permanent(error: BaseException) -> bool:
    """Whether to try a job, a set-up or a background method again would only repeat the error.

    That holds for a wiring error, and for the constructor of a singleton that has no policy of
    its own, such as settings with a variable missing.
    """
    node = failed_node_of(error)
    if node is not None and node.scope == SINGLETON and not _has_policy(node):
        return True
    return is_wiring_error(error)


def is_permanent_in_constructor(error: BaseException) -> bool:
    """As `is_permanent`, while a resource and its arguments are being constructed.

    The resource's policy covers its own constructor, and not that of a dependency in any scope.
    """
    node = failed_node_of(error)
    return (node is not None and not _has_policy(node)) or is_wiring_error(error)


def _has_policy(node: Node) -> bool:
    return node.resource is not None and node.resource.settings.retry is not None


class Attempts:
    """The failed tries of one resource, or of one background method, under its policy.

    Attributes:
        delay: Seconds to wait before the next try. None once that wait has begun.
        up_since: When the resource last came up after a failure, until `end_run` is called.
    """

    def __init__(self, policy: Retry) -> None:
        self.policy = policy
        self.delay: float | None = None
        self.up_since: float | None = None
        self._backoff = Backoff(policy)
        self._failures: deque[Failure] = deque(maxlen=_MOST_KEPT)

    @property
    def next(self) -> int:
        """The number of the next try, counted from 1."""
        return self._backoff.failures + 1

    def allow_another(
        self, failure: Failure, ran_for: float = 0.0, permanent: ErrorTest = is_permanent
    ) -> bool:
        """Count a failure, and return whether to try again.

        Args:
            ran_for: Seconds for which the thing had worked. A long run starts the count afresh.
            permanent: Picks out the errors that another try cannot help.
        """
        self.note_run(ran_for)
        error = None if failure.is_synthetic else failure.error
        self.delay = None if failure.stray else self._backoff.after(error, permanent=permanent)
        if self._backoff.failures == 1 and not failure.stray:
            self._failures.clear()
        self._failures.append(failure)
        return self.delay is not None

    def note_run(self, seconds: float) -> None:
        """Start the count afresh if a run of this length shows that the trouble was over."""
        self._backoff.note_run(seconds)

    def end_run(self, now: float) -> float:
        """Return the seconds since the resource came up, or 0 if it has failed since then."""
        up_since, self.up_since = self.up_since, None
        return 0.0 if up_since is None else now - up_since

    def keep(self, failure: Failure) -> None:
        """Remember a failure that does not count as a try, to be raised if the tries run out."""
        self._failures.append(failure)

    def reset(self) -> None:
        """Forget all failures, and start the count afresh."""
        self._failures.clear()
        self._backoff, self.delay = Backoff(self.policy), None

    def give_up(self) -> list[Failure]:
        """Return the failures so far, for the caller to raise, and start afresh."""
        failures = list(self._failures)
        self.reset()
        return failures
