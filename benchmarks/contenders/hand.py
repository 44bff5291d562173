"""No container: what one would write for each graph, behind the same method calls."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import anyio

from benchmarks.contenders import Application, Batch, Body, Jobs
from benchmarks.workloads import Graph


class Singletons:
    def __init__(self, graph: Graph) -> None:
        made: dict[type, Any] = {}
        for node in graph.nodes:
            if node.needs:
                a, b, c = node.needs
                made[node.cls] = node.cls(made[a], made[b], made[c])
            else:
                made[node.cls] = node.cls()
        self.made = made

    def resolve(self, key: type) -> Any:
        return self.made[key]


def _chain(graph: Graph) -> Any:
    a, b, c, d, e = graph.classes

    class Chain:
        def resolve(self, key: type) -> Any:
            return e(d(c(b(a()))))

    return Chain()


def _wide(graph: Graph) -> Any:
    shared, a, b, c, d, e, f, g, h, i, j, root = graph.classes
    s = shared()

    class Wide:
        def resolve(self, key: type) -> Any:
            return root(a(s), b(s), c(s), d(s), e(s), f(s), g(s), h(s), i(s), j(s))

    return Wide()


def resolver(graph: Graph) -> Batch:
    container = {"chain": _chain, "wide": _wide}.get(graph.name, Singletons)(graph)
    keys = graph.keys
    return lambda: [container.resolve(key) for key in keys]


def _scope_class(graph: Graph, form: str) -> type:
    make_session, users, orders, checkout, handler = graph.classes

    class Plain:
        __slots__ = ("session",)

        async def __aenter__(self) -> Any:
            self.session = make_session()
            return self

        async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
            pass

        def resolve(self, key: type) -> Any:
            session = self.session
            return handler(checkout(users(session), orders(session)))

    class Unshielded(Plain):
        __slots__ = ()

        async def __aenter__(self) -> Any:
            self.session = make_session()
            await self.session.initialize()
            return self

        async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
            await self.session.dispose()

    class Shielded(Unshielded):
        __slots__ = ()

        async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
            with anyio.CancelScope(shield=True):
                await self.session.dispose()

    class Owner(Plain):
        __slots__ = ("done", "group", "ready")

        async def __aenter__(self) -> Any:
            self.ready, self.done = anyio.Event(), anyio.Event()
            self.group = anyio.create_task_group()
            await self.group.__aenter__()
            self.group.start_soon(self.own)
            await self.ready.wait()
            return self

        async def own(self) -> None:
            with anyio.CancelScope(shield=True):
                self.session = make_session()
                await self.session.initialize()
                self.ready.set()
                await self.done.wait()
                await self.session.dispose()

        async def __aexit__(self, kind: Any, error: Any, traceback: Any) -> None:
            self.done.set()
            await self.group.__aexit__(kind, error, traceback)

    forms = {"unshielded": Unshielded, "shielded": Shielded, "owner": Owner}
    return forms[form] if graph.has_resources else Plain


@asynccontextmanager
async def jobs(graph: Graph, form: str = "unshielded") -> AsyncIterator[Jobs]:
    create_scope = _scope_class(graph, form)
    (key,) = graph.keys

    async def run(count: int, body: Body) -> None:
        for _ in range(count):
            async with create_scope() as scope:
                handler = scope.resolve(key)
                if body:
                    await body(handler)

    yield run


shielded_jobs = partial(jobs, form="shielded")
owner_jobs = partial(jobs, form="owner")


def application(graph: Graph) -> Application:
    depth: dict[type, int] = {}
    levels: dict[int, list[Any]] = {}
    for node in graph.nodes:
        depth[node.cls] = depth[node.needs[0]] + 1 if node.needs else 0
        levels.setdefault(depth[node.cls], []).append(node.cls)

    @asynccontextmanager
    async def running() -> AsyncIterator[None]:
        made = Singletons(graph).made
        for level in levels.values():
            await asyncio.gather(*[made[cls].initialize() for cls in level])
        yield
        for level in reversed(levels.values()):
            await asyncio.gather(*[made[cls].dispose() for cls in level])

    return running()
