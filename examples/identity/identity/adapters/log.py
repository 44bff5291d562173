"""Where calls are noted: in the `logging` module, or for tests in a list."""

import logging

from identity.domain import Call
from identity.ports import Log
from stanchion import Profile, adapter

__all__ = ["MemoryLog", "StandardLog"]

logger = logging.getLogger("identity.calls")


@adapter.for_(Log, fallback=True)
class StandardLog:
    """Logs each call. The record has the `Call` as ``call``, for handlers that want its fields."""

    def write(self, call: Call) -> None:
        logger.log(
            logging.INFO if call.outcome == "answered" else logging.WARNING,
            "Call %s %s %s in %.0f ms",
            "from" if call.incoming else "to",
            call.peer or "an unidentified server",
            call.outcome,
            1000 * call.seconds,
            extra={"call": call},
        )


@adapter.for_(Log, profile=Profile.TEST)
class MemoryLog:
    def __init__(self) -> None:
        self.calls: list[Call] = []

    def write(self, call: Call) -> None:
        self.calls.append(call)
