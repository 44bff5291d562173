"""Logging errors that repeat, so that an outage does not bury the log in one traceback."""

from __future__ import annotations

import logging
import re
import threading
from collections.abc import Hashable
from traceback import walk_tb

from ..backend import on_thread, running_loop
from .outcome import leaves

# An error that has not been seen for this many seconds belongs to a new outage.
_FORGET_AFTER = 600.0
_MOST_REMEMBERED = 256
_LONGEST_SUMMARY = 300

# Ports, addresses, ids and durations differ from try to try, in what is still the same error.
_NUMBER = re.compile(r"[0-9a-f]*[0-9][0-9a-f]*")


class ErrorLog:
    """Gives the traceback the first time that an error is logged, and one line after that.

    Two errors are the same if they have the same subject, the same class, the same line that
    raised them, and the same message apart from its numbers.
    """

    def __init__(self) -> None:
        self._last_seen: dict[Hashable, float] = {}
        self._lock = threading.Lock()  # A plain generator is retried in its caller's thread.

    def warning(
        self,
        logger: logging.Logger,
        subject: str,
        error: BaseException,
        message: str,
        *args: object,
    ) -> None:
        """Log ``message % args`` and the error. ``subject`` names the component or handler."""
        self._log(logger, logging.WARNING, subject, error, message, *args)

    def error(
        self,
        logger: logging.Logger,
        subject: str,
        error: BaseException,
        message: str,
        *args: object,
    ) -> None:
        """As `warning`, at the level ``ERROR``."""
        self._log(logger, logging.ERROR, subject, error, message, *args)

    def _log(
        self,
        logger: logging.Logger,
        level: int,
        subject: str,
        error: BaseException,
        message: str,
        *args: object,
    ) -> None:
        if not logger.isEnabledFor(level):
            return
        if self._is_new((subject, frozenset(map(_identify, leaves(error))))):
            logger.log(level, message, *args, exc_info=error)
        else:
            summary = ", ".join(dict.fromkeys(map(_summarize, leaves(error))))
            logger.log(level, f"{message} (%s)", *args, summary[:_LONGEST_SUMMARY])

    def _is_new(self, identity: Hashable) -> bool:
        now = (running_loop() or on_thread).now()
        with self._lock:
            last_seen = self._last_seen.pop(identity, None)
            self._last_seen[identity] = now
            if len(self._last_seen) > _MOST_REMEMBERED:
                del self._last_seen[next(iter(self._last_seen))]
        return last_seen is None or not 0 <= now - last_seen <= _FORGET_AFTER


def _identify(error: BaseException) -> Hashable:
    places = [(frame.f_code.co_filename, line) for frame, line in walk_tb(error.__traceback__)]
    raised_at = places[-1] if places else None
    return raised_at, _NUMBER.sub("#", _summarize(error))


def _summarize(error: BaseException) -> str:
    """The class and the message, on one line."""
    try:
        message = " ".join(str(error).split())
    except Exception:  # A user's ``__str__`` must not keep a retry from happening.
        message = ""
    return f"{type(error).__name__}: {message}" if message else type(error).__name__
