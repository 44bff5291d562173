"""One module per framework, each with ``setup(app, container)`` and ``Inject[T]``.

Import the module of the framework in use. Nothing here imports a framework.
"""

from ._handlers.function import Inject

__all__ = ["Inject"]
