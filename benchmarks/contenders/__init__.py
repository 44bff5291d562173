"""One module per contender, each with the same three functions of a `Graph`.

- `resolver` declares and validates the graph, and gives a `Batch` that resolves `graph.keys`.
- `jobs` is an async context manager. It gives a `Jobs`, which runs `count` jobs in turn: open a
  scope, resolve the graph's one key, await `body` if there is one, close the scope.
- `application` declares the graph, and gives an async context manager that starts and stops it.

stanchion and dishka also have `worker`, which is like `jobs`, but runs the jobs as a queue's
consumer would: in `SLOTS` slots, each in a task, with a timeout and a report.

Every module spells out the same loops, so that no adapter stands between a loop and a container.
Containers are safe to share between threads; a scope need only serve one job.
"""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from importlib.util import find_spec, module_from_spec
from types import ModuleType
from typing import Any

Batch = Callable[[], list[Any]]
Body = Callable[[Any], Awaitable[None]] | None
Jobs = Callable[[int, Body], Awaitable[None]]
Application = AbstractAsyncContextManager[Any]

# The least that a program imports to make a container. `import stanchion` leaves the runtime for
# later, so the import row also times `from stanchion import Container`, which is the fair match.
IMPORTS = {
    "stanchion": "import stanchion",
    "dishka": "from dishka import make_container",
    "wireup": "from wireup import create_sync_container",
    "diwire": "from diwire import Container",
    "dependency-injector": "from dependency_injector import containers, providers",
    "modern-di": "from modern_di import Container",
    "dioxide": "from dioxide import Container",
}
NAMES = ("hand", *IMPORTS)
PEERS = NAMES[2:]


class Unsupported(Exception):
    """The contender has no way to do this; the message says what it lacks."""


def load(name: str) -> ModuleType:
    """Run a contender's module anew, so that its variants share no specialized bytecode."""
    spec = find_spec(f"{__name__}.{name.replace('-', '_')}")
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
