"""A running container for synchronous code: scripts, WSGI servers, commands and workers."""

from ._bridge.blocking_scope import BlockingScope
from ._bridge.bridge import Bridge

__all__ = ["BlockingScope", "Bridge"]
