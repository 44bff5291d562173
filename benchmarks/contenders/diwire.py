"""diwire: strict, compiled, with no resolver context. Singletons are locked, scopes are not."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from diwire import Container, DependencyRegistrationPolicy, Lifetime, LockMode, MissingPolicy, Scope

from benchmarks.contenders import Application, Batch, Body, Jobs
from benchmarks.workloads import Graph, as_generator

OPTIONS = {
    "singleton": {"lifetime": Lifetime.SCOPED},
    "factory": {"lifetime": Lifetime.TRANSIENT},
    "scoped": {"lifetime": Lifetime.SCOPED, "scope": Scope.REQUEST, "lock_mode": LockMode.NONE},
}


def _container(graph: Graph) -> Container:
    container = Container(
        missing_policy=MissingPolicy.ERROR,
        dependency_registration_policy=DependencyRegistrationPolicy.IGNORE,
        use_resolver_context=False,
    )
    for node in graph.nodes:
        options = OPTIONS[node.lifetime]
        if node.is_resource:
            manager = asynccontextmanager(as_generator(node))
            container.add_context_manager(manager, provides=node.cls, **options)
        else:
            container.add(node.cls, **options)
    container.compile()
    return container


def resolver(graph: Graph) -> Batch:
    container = _container(graph).compile()
    keys = graph.keys
    return lambda: [container.resolve(key) for key in keys]


@asynccontextmanager
async def jobs(graph: Graph) -> AsyncIterator[Jobs]:
    container = _container(graph).compile()
    (key,) = graph.keys
    awaits = graph.has_resources

    async def run(count: int, body: Body) -> None:
        for _ in range(count):
            async with container.enter_scope() as scope:
                handler = await scope.aresolve(key) if awaits else scope.resolve(key)
                if body:
                    await body(handler)

    async with container:
        yield run


def application(graph: Graph) -> Application:
    container = _container(graph)

    @asynccontextmanager
    async def running() -> AsyncIterator[None]:
        for key in graph.keys:  # There is no start: a resource opens when it is first asked for.
            await container.aresolve(key)
        yield
        await container.aclose()

    return running()
