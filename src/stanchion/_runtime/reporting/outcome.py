"""What resources are told about the end of a block's body, and what the block raises."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from ..._compat import BaseExceptionGroup, original_error
from ...errors import Aborted, ComponentError, LifecycleError, Phase, ScopeError
from ..backend.interface import Loop

logger = logging.getLogger("stanchion")

GIVEN_UP = "its start was given up"
RESTART_REASON = "a resource that it uses is being restarted"


class Failure(NamedTuple):
    """One thing that went wrong in one component.

    Attributes:
        stray: The component was cancelled, and not by the container. If the block's own task was
            cancelled too, that explains it, and the failure is not raised.
        is_synthetic: stanchion made the error, for a health check that returned False or timed out.
            A policy's ``on=`` is not asked about it.
    """

    component: Any
    phase: Phase
    error: BaseException
    stray: bool = False
    is_synthetic: bool = False

    @property
    def name(self) -> str:
        return str(getattr(self.component, "__name__", self.component))


def leaves(error: BaseException) -> Iterator[BaseException]:
    """The exceptions in a group, at any depth. For any other exception, just that exception."""
    if isinstance(error, BaseExceptionGroup):
        for inner in error.exceptions:
            yield from leaves(inner)
    else:
        yield error


def without(
    error: BaseException | None, unwanted: Callable[[BaseException], bool]
) -> BaseException | None:
    """What is left of an exception or group without the unwanted leaves."""
    if error is None or not any(map(unwanted, leaves(error))):
        return error
    if isinstance(error, BaseExceptionGroup):
        try:
            return error.split(lambda e: not isinstance(e, BaseExceptionGroup) and unwanted(e))[1]
        except Exception:  # A group of the user's own class that cannot be derived from.
            rest = [leaf for leaf in leaves(error) if not unwanted(leaf)]
            return BaseExceptionGroup(error.message, rest) if rest else None
    return None


def without_cancellation(error: BaseException | None, loop: Loop | None) -> BaseException | None:
    """What is left of an exception or group without the library's cancellations."""
    return error if loop is None else without(error, lambda e: isinstance(e, loop.Cancelled))


def without_outcome(error: BaseException, outcome: BaseException) -> BaseException | None:
    """What a tear-down raised, apart from the outcome that it was given and merely raised again."""
    passed_on = {id(leaf) for leaf in leaves(outcome)}
    return without(error, lambda leaf: id(original_error(leaf)) in passed_on)


def aborted(message: str, reason: str | None) -> Aborted:
    """Make an `Aborted` that remembers whether its reason is the constant `RESTART_REASON`."""
    error = Aborted(message)
    if reason is RESTART_REASON:
        error._blame_restart()
    return error


def aborted_by_restart(error: BaseException) -> bool:
    """Whether the error only says that a restart has ended, or refused, the work of a scope."""
    return isinstance(error, Aborted) and error._by_restart


def not_now(message: str) -> ScopeError:
    """Make a `ScopeError` for a refusal that is no wiring error, so that policies retry it."""
    error = ScopeError(message)
    error._mark_transient()
    return error


def outcome_of(error: BaseException | None, loop: Loop | None, abort: str | None) -> BaseException:
    """What resources are given if the body did not succeed: the body's exception, or `Aborted`.

    Args:
        abort: The run's ``abort_reason``, for the message of `Aborted`.
    """
    raised = without_cancellation(error, loop)
    if raised is not None and not isinstance(raised, GeneratorExit):
        return raised
    return aborted(abort or "the body was cancelled", abort)


def combine_errors(
    error: BaseException | None,
    held: BaseException | None,
    failures: Sequence[Failure],
    loop: Loop | None,
) -> BaseException | None:
    """Return the one exception that a block must raise for all that happened, or None.

    In order of precedence, that is:

    1. An exception that is no ``Exception``, such as ``KeyboardInterrupt``. The rest is logged.
    2. A `LifecycleError` with the components' failures and the body's error.
    3. The body's error, as itself.
    4. A cancellation. If 2 or 3 is raised instead, the task is cancelled again at a later await.

    Args:
        error: What the body raised.
        held: A cancellation or Ctrl-C that arrived during the clean-up.
        failures: What went wrong in components.
    """
    if held is None and not failures:
        return error
    own = [e for e in (held, error) if e is not None]
    cancelled = [e for e in own if without_cancellation(e, loop) is not e]
    raised = [rest for e in own if (rest := without_cancellation(e, loop)) is not None]
    if cancelled:
        for failure in failures:
            if failure.stray and failure.phase == "dispose":
                logger.warning("a dispose did not finish: %s", failure.error)
        failures = [failure for failure in failures if not failure.stray]

    # KeyboardInterrupt and its like fit in no ExceptionGroup, and must not be caught as one.
    everything = [*raised, *(failure.error for failure in failures)]
    fatal = [e for e in everything if not isinstance(e, Exception)]
    ordinary = [e for e in raised if isinstance(e, Exception)]
    failed = [
        ComponentError(failure.component, failure.phase, [failure.error])
        for failure in failures
        if isinstance(failure.error, Exception)
    ]
    result: BaseException | None = next(iter(ordinary), None)
    if failed:
        result = LifecycleError([*ordinary, *failed])
        result.__suppress_context__ = True
    if fatal:
        # The interpreter prints nothing for SystemExit, so the other errors might never be seen.
        for other in [result, *fatal[1:]]:
            if other is not None and other is not fatal[0]:
                logger.error("while stopping for %r", fatal[0], exc_info=other)
        if result is not None and fatal[0].__cause__ is None:
            BaseException.__setattr__(fatal[0], "__cause__", result)
        return fatal[0]
    if result is None:
        return next(iter(cancelled), None)
    for leaf in (leaf for each in cancelled for leaf in leaves(each)):
        if loop is not None and isinstance(leaf, loop.Cancelled):
            loop.cancel_again(leaf)
    return result
