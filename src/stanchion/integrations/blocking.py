"""A running container for synchronous code: scripts, WSGI servers, commands and workers."""

from ._bridge.bridge import Bridge
from ._bridge.scope import BlockingScope

__all__ = ["BlockingScope", "Bridge"]
