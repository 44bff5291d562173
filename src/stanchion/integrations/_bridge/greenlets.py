"""Detecting gevent, which turns all threads into greenlets, the bridge's thread too.

A bridge works under gevent only if the standard library was patched before stanchion was imported.
"""

from __future__ import annotations

import sys
import threading
from threading import get_ident

_TOO_LATE = (
    "gevent patches the standard library after stanchion has been imported, so a request would "
    "block the event loop that it waits for.\n"
    "  Leave out gunicorn's --preload, or call gevent.monkey.patch_all() before any other import."
)


def threads_are_greenlets() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_module_patched("threading"))


def refuse_late_patching() -> None:
    """Raise if gevent has patched too late, or gunicorn's worker is going to."""
    if threads_are_greenlets():
        is_late = threading.get_ident is not get_ident
    else:
        has_worker = "gunicorn.workers.ggevent" in sys.modules
        is_late = has_worker and not sys.modules["gevent.monkey"].is_anything_patched()
    if is_late:
        raise RuntimeError(_TOO_LATE)
