"""The classes that the contenders wire. Each function gives new classes, as a `Graph`."""

import asyncio
import random
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass, field
from functools import cache
from types import FunctionType
from typing import Any, Literal

Lifetime = Literal["singleton", "factory", "scoped"]
Backend = Literal["asyncio", "trio"]

KEYS_PER_BATCH = 100
JOBS_AT_A_TIME = 50
LEVEL_DELAY = 0.05

# The settings of the workers in the job-loop rows.
SLOTS = 20
JOB_TIMEOUT = 30


@dataclass(frozen=True)
class Node:
    """A class with hinted parameters `d0`, `d1`, ..., which it keeps as attributes."""

    cls: type
    needs: tuple[type, ...]
    lifetime: Lifetime
    is_resource: bool


@dataclass
class Graph:
    """An application: its classes, dependencies first, and the keys to ask for.

    Attributes:
        started: The resources that record themselves, in the order in which they started.
        stopped: The same, in the order in which they stopped.
        store: What the jobs of `stored_job` write to. The timing sets it.
    """

    name: str
    backend: Backend = "asyncio"
    nodes: list[Node] = field(default_factory=list)
    keys: list[type] = field(default_factory=list)
    started: list[object] = field(default_factory=list)
    stopped: list[object] = field(default_factory=list)
    store: Any = None

    @property
    def classes(self) -> list[type]:
        return [node.cls for node in self.nodes]

    @property
    def has_resources(self) -> bool:
        return any(node.is_resource for node in self.nodes)

    def add(self, name: str, lifetime: Lifetime, *needs: type, base: type = object) -> type:
        """Define a class. A `base` gives it `initialize` and `dispose`, and makes it a resource."""
        init = _from_template("__init__", needs, returns=None)
        cls = type(name, (base,), {"__init__": init, "__module__": __name__})
        self.nodes.append(Node(cls, needs, lifetime, is_resource=base is not object))
        return cls


_TEMPLATES = """
def __init__(self, {names}):
    {assignments}

async def provide({names}):
    resource = cls({names})
    await resource.initialize()
    try:
        yield resource
    finally:
        await resource.dispose()
"""


@cache
def _templates(arity: int) -> dict[str, Any]:
    names = [f"d{index}" for index in range(arity)]
    assignments = "; ".join(f"self.{name} = {name}" for name in names) or "pass"
    namespace: dict[str, Any] = {}
    exec(_TEMPLATES.format(names=", ".join(names), assignments=assignments), namespace)
    return namespace


def _from_template(name: str, needs: tuple[type, ...], returns: Any, **names: Any) -> FunctionType:
    # The interpreter specializes per code object, so each function gets its own, as in real code.
    code = _templates(len(needs))[name].__code__.replace()
    function = FunctionType(code, {"__name__": __name__, **names})
    function.__annotations__ = {f"d{i}": need for i, need in enumerate(needs)} | {"return": returns}
    return function


def as_generator(node: Node) -> Callable[..., AsyncGenerator[Any, None]]:
    """Wrap a resource in an async generator function, the form that most containers take."""
    return _from_template(
        "provide", node.needs, returns=AsyncGenerator[node.cls, None], cls=node.cls
    )


def singletons() -> Graph:
    graph = Graph("singletons")
    graph.keys = [graph.add(f"Single{index}", "singleton") for index in range(KEYS_PER_BATCH)]
    return graph


def chain() -> Graph:
    graph = Graph("chain")
    link = graph.add("Link0", "factory")
    for index in range(1, 5):
        link = graph.add(f"Link{index}", "factory", link)
    graph.keys = [link] * KEYS_PER_BATCH
    return graph


def wide() -> Graph:
    graph = Graph("wide")
    shared = graph.add("Shared", "singleton")
    leaves = [graph.add(f"Leaf{index}", "factory", shared) for index in range(10)]
    graph.keys = [graph.add("Root", "factory", *leaves)] * KEYS_PER_BATCH
    return graph


def job(
    cleanup: Literal["plain", "awaits", "both await"] | None = None, backend: Backend = "asyncio"
) -> Graph:
    """Five scoped classes. With a `cleanup`, the session at the bottom is a resource."""
    if backend == "trio":
        from trio import sleep
    else:
        from asyncio import sleep

    class Plain:
        opened = closed = 0

        async def initialize(self) -> None:
            self.opened += 1

        async def dispose(self) -> None:
            self.closed += 1

    class Awaits(Plain):
        async def dispose(self) -> None:
            await sleep(0)
            self.closed += 1

    class BothAwait(Awaits):
        async def initialize(self) -> None:
            await sleep(0)
            self.opened += 1

    for hook in (Plain.initialize, Plain.dispose, Awaits.dispose, BothAwait.initialize):
        hook.__code__ = hook.__code__.replace()  # For the reason given in `_from_template`.

    graph = Graph("job", backend)
    base = {None: object, "plain": Plain, "awaits": Awaits, "both await": BothAwait}[cleanup]
    session = graph.add("Session", "scoped", base=base)
    users = graph.add("Users", "scoped", session)
    orders = graph.add("Orders", "scoped", session)
    checkout = graph.add("Checkout", "scoped", users, orders)
    graph.keys = [graph.add("Handler", "scoped", checkout)]
    return graph


def stored_job(backend: Backend) -> Graph:
    """A scoped transaction on the graph's store, and a repository that is built on it."""
    graph = Graph("stored job", backend)

    class InTransaction:
        opened = closed = 0

        async def initialize(self) -> None:
            self.transaction = await graph.store.begin()
            self.opened += 1

        async def dispose(self) -> None:
            await graph.store.commit(self.transaction)
            self.closed += 1

    session = graph.add("Session", "scoped", base=InTransaction)
    graph.keys = [graph.add("Orders", "scoped", session)]
    return graph


def layers(size: int) -> Graph:
    """`size` singletons in 10 layers, each on 3 from the layer below."""
    return _stack(Graph("layers"), depth=10, width=size // 10, base=object)


def resources(size: int) -> Graph:
    """Like `layers`, of resources that only record their start and stop."""
    graph = Graph("resources")
    return _stack(graph, depth=10, width=size // 10, base=_recorder(graph))


def levels(slow: Literal["start", "stop"]) -> Graph:
    """3 levels of 10 resources, which all sleep either as they start or as they stop."""
    graph = Graph("levels")
    return _stack(graph, depth=3, width=10, base=_recorder(graph, slow))


def _recorder(graph: Graph, slow: str | None = None) -> type:
    class Recorder:
        async def initialize(self) -> None:
            if slow == "start":
                await asyncio.sleep(LEVEL_DELAY)
            graph.started.append(self)

        async def dispose(self) -> None:
            if slow == "stop":
                await asyncio.sleep(LEVEL_DELAY)
            graph.stopped.append(self)

    return Recorder


def _stack(graph: Graph, depth: int, width: int, base: type) -> Graph:
    sample = random.Random(0).sample
    below: list[type] = []
    for level in range(depth):
        below = [
            graph.add(f"Part{level}x{i}", "singleton", *sample(below, 3 if level else 0), base=base)
            for i in range(width)
        ]
    graph.keys = graph.classes
    return graph
