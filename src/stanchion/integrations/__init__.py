"""One module for each framework, with ``setup(app, container)`` and ``Inject[T]``.

Import the module of the framework in use. Nothing here imports a framework. All of them are built
on ``host.py``, which is the file to read first, and is public for frameworks that have no module.
"""

from ._handlers.marker import Inject

__all__ = ["Inject"]
