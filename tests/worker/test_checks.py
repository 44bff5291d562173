"""What run_jobs refuses before it takes a job, and what a handler may ask for."""

import functools
import math

import pytest

from stanchion import (
    Container,
    NotStartedError,
    Scope,
    ScopeError,
    ServiceNotFoundError,
    Supplied,
    service,
)
from stanchion.worker import JobCounts, Shutdown, run_jobs
from tests.worker.support import handle, make


class Unbound: ...


@service(scope=Scope.REQUEST)
class Greeter:
    def __init__(self, name: Supplied[str]):
        self.name = name


@service(scope="tenant")
class Quota: ...


async def no_job(greeter: Greeter): ...
async def two_jobs(a: Supplied[int], b: Supplied[bytes]): ...
async def unbound(job: Supplied[int], other: Unbound): ...
async def unhinted(job: Supplied[int], other): ...
async def unreadable(job: "Supplied[Nowhere]"): ...  # noqa: F821
async def unsupplied(job: Supplied[int], greeter: Greeter): ...
async def unopened(job: Supplied[int], quota: Quota): ...
async def generator(job: Supplied[int]):
    yield


@pytest.mark.parametrize(
    ("handler", "kind", "text"),
    [
        (no_job, TypeError, "no_job has: none"),
        (two_jobs, TypeError, "two_jobs has: a, b"),
        (unbound, ServiceNotFoundError, "Unbound"),
        (unhinted, Exception, "other"),
        (unreadable, Exception, "Nowhere"),
        (unsupplied, ScopeError, r"unsupplied -> Greeter -> Supplied\[str\]"),
        (unopened, ScopeError, "'tenant' scope is not open"),
        (generator, TypeError, "is a generator"),
        (Greeter, TypeError, "expected a function"),
        (None, TypeError, "expected a function"),
    ],
)
async def test_a_bad_handler(handler, kind, text):
    container, record = make(Greeter, Quota, scopes=["tenant"])
    async with container:
        with pytest.raises(kind, match=text):
            await run_jobs(container, record.source([1]), handler)
    assert record.taken == []


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("concurrency", 0),
        ("concurrency", 1.5),
        ("timeout", -1),
        ("grace", -1),
        ("grace", math.nan),
        ("grace", "1"),
        ("on_done", "ack"),
    ],
)
async def test_a_bad_setting(name, value):
    container, record = make()
    async with container:
        with pytest.raises((TypeError, ValueError), match=name):
            await run_jobs(container, record.source([1]), handle, **{name: value})
    assert record.taken == []


async def test_a_generator_function_in_place_of_jobs():
    container, record = make()
    async with container:
        with pytest.raises(TypeError, match="Call it first"):
            await run_jobs(container, record.source, handle)


async def test_a_container_or_scope_that_is_not_running():
    container, record = make()
    with pytest.raises(NotStartedError, match="async with"):
        await run_jobs(container, record.source([1]), handle)
    async with container:
        with pytest.raises(ScopeError, match="not been entered"):
            await run_jobs(container.create_scope(), record.source([1]), handle)
    assert record.taken == []


async def test_jobs_in_a_scope_share_its_components_and_values():
    seen = []

    async def handler(name: Supplied[str], job: Supplied[int], greeter: Greeter, quota: Quota):
        seen.append((name, job, greeter.name, quota))

    container, _ = make(Greeter, Quota, scopes=["tenant"])
    async with container, container.create_scope("tenant", values={str: "acme"}) as tenant:
        await run_jobs(tenant, [1, 2], handler, concurrency=1)
        assert seen == [("acme", job, "acme", tenant.resolve(Quota)) for job in (1, 2)]


async def test_methods_partials_and_callable_objects_are_handlers():
    container, _ = make()

    class Handler:
        async def __call__(
            self, job: Supplied[int], own: Container, shutdown: Shutdown, spare: Unbound = None
        ):
            assert (job, own, shutdown, spare) == (1, container, container[Shutdown], None)

    async with container:
        for handler in (Handler(), Handler().__call__, functools.partial(unbound, other=1)):
            assert await run_jobs(container, [1], handler) == JobCounts(succeeded=1)
