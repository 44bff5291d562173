"""Nested and named scopes, supplied values, ``needs=``, ``call`` and plain ``with``."""

import gc
import weakref
from collections.abc import Iterator

import anyio
import pytest

from stanchion import (
    Aborted,
    Container,
    LifecycleError,
    NotStartedError,
    ResolutionError,
    ScopeError,
    ServiceNotFoundError,
    Supplied,
    factory,
)
from tests.runtime.world import Boom, blamed, leaves, no_task_left


class Job:
    pass


async def test_each_unnamed_scope_has_its_own_resources(scoped):
    tx = scoped.resource("Tx")
    async with scoped.container() as container, container.create_scope() as outer:
        async with outer.create_scope() as inner:
            assert inner[tx] is not outer[tx]
            assert (inner.parent, outer.parent) == (outer, container)
            assert inner.scope_id == inner.scope_id != outer.scope_id
        assert scoped.names("down") == ["Tx"]
    assert scoped.names("down") == ["Tx", "Tx"]


@pytest.mark.parametrize("needs", [None, ()])
async def test_a_named_scopes_resources_are_shared_by_inner_scopes(scoped, needs):
    tenant = scoped.resource("Tenant", scope="tenant")
    tx = scoped.resource("Tx", scoped.resource("Batch", tenant, scope="batch"))
    container = scoped.container(scopes=["tenant", "batch"])
    with no_task_left():
        async with container, container.create_scope("tenant", needs=needs) as outer:
            for _ in range(2):
                async with outer.create_scope("batch", needs=needs) as batch:
                    for _ in range(2):
                        async with batch.create_scope() as job:
                            assert job[tx].need0.need0 is outer[tenant]
    assert scoped.names("down") == [*["Tx", "Tx", "Batch"] * 2, "Tenant"]
    scoped.assert_clean()


async def test_the_nearest_named_scope_wins(scoped):
    batch = scoped.resource("Batch", scope="batch")
    async with (
        scoped.container(scopes=["batch"]).create_scope("batch") as outer,
        outer.create_scope("batch") as inner,
        inner.create_scope() as job,
    ):
        assert job[batch] is inner[batch] is not outer[batch]


async def test_scopes_that_are_missing_unknown_or_out_of_order(scoped):
    tx = scoped.resource("Tx", scoped.resource("Batch", scope="batch"))
    container = scoped.container(scopes=["tenant", "batch"])
    with pytest.raises(ScopeError, match="no scope named 'bacth'"):
        container.create_scope("bacth")
    with pytest.raises(ScopeError, match="lives in a request scope"):
        await container.aresolve(tx)
    async with container.create_scope() as job:
        with pytest.raises(ScopeError, match="'batch' scope"):
            await job.aresolve(tx)
    assert scoped.log == []
    async with container.create_scope("batch") as batch:
        with pytest.raises(ScopeError, match="cannot be opened inside"):
            batch.create_scope("tenant")
        with pytest.raises(ScopeError, match="lives in a request scope"):
            batch.resolve(tx)


async def test_supplied_values_reach_inner_scopes_and_decide_what_starts(scoped):
    audit = scoped.resource("Audit", Supplied[Job])
    scoped.resource("Above", audit)
    scoped.resource("Always")
    container, job = scoped.container(), Job()
    async with container.create_scope() as scope:
        assert scoped.names("up") == ["Always"]
        with pytest.raises(ScopeError, match="Job was not supplied"):
            scope.resolve(audit)
        with pytest.raises(ScopeError, match="Job was not supplied"):
            await scope.aresolve(audit)
    async with container.create_scope(values={Job: job}) as outer, outer.create_scope() as inner:
        assert inner[audit].need0 is inner[Job] is job
    scoped.assert_clean()


async def test_needs_starts_only_what_the_keys_need(scoped):
    handler = scoped.plain("Handler", scoped.resource("Tx"))
    mail = scoped.resource("Mail")
    async with scoped.container().create_scope(needs=[handler]) as scope:
        scope.resolve(handler)
        assert scoped.names("up") == ["Tx"]
        with pytest.raises(NotStartedError, match="aresolve"):
            scope.resolve(mail)
        assert await scope.aresolve(mail) is scope.resolve(mail)
    scoped.assert_clean()


async def test_needs_with_a_mistake_leaves_no_scope_open(scoped):
    async with scoped.container() as container:
        with pytest.raises(TypeError, match="list of keys"):
            container.create_scope(needs=Job)
        with pytest.raises(ServiceNotFoundError):
            await container.create_scope(needs=[Job]).__aenter__()
        began = anyio.current_time()
    assert anyio.current_time() == began


async def test_call_starts_and_injects_the_remaining_parameters(scoped):
    tx = scoped.resource("Tx")
    scoped.resource("Unused")

    async def handle(number: int, transaction: tx, job: Supplied[Job], *, flag: bool = False):
        return number, transaction, job, flag

    def plain(transaction: tx):
        return transaction

    job = Job()
    async with scoped.container().create_scope(values={Job: job}, needs=()) as scope:
        assert await scope.call(plain, transaction="given") == "given"
        assert scoped.log == []
        assert await scope.call(handle, 7, flag=True) == (7, scope[tx], job, True)
        assert await scope.call(plain) is scope[tx]
    assert scoped.names("down") == ["Tx"]


async def test_a_repeated_call_follows_the_bindings_the_values_and_the_arguments():
    class Cache: ...

    def optional_binding(cache: Cache = None):
        return cache

    def optional_value(number: Supplied[int] = 0):
        return number

    def bare_value(number: int):
        return number

    async def call(function, *args, values=None, **kwargs):
        async with container.create_scope(values=values) as scope:
            return await scope.call(function, *args, **kwargs)

    container = Container(components=[])
    assert await call(optional_binding) is None
    container.register(Cache)
    assert await call(optional_binding) is container[Cache]
    assert [await call(optional_binding, 1), await call(optional_binding, cache=2)] == [1, 2]
    assert [await call(optional_value, values=v) for v in ({int: 7}, {}, {int: 8})] == [7, 0, 8]
    assert await call(bare_value, values={int: 7}) == 7
    with pytest.raises(ResolutionError, match="bare_value"):
        await call(bare_value)


@pytest.mark.parametrize("with_resource", [False, True])
async def test_a_scope_works_only_while_it_is_open(scoped, with_resource):
    key = (scoped.resource if with_resource else scoped.plain)("A")
    scope = scoped.container().create_scope()
    with pytest.raises(ScopeError, match="not been entered"):
        scope.resolve(key)
    with pytest.raises(ScopeError, match="not been entered"):
        await scope.create_scope().__aenter__()
    async with scope:
        provider = scope.provider(key)
        for _ in range(20):
            assert scope.resolve(key) is provider.get()
    for use in (lambda: scope[key]), provider.get, scope.create_scope().__enter__:
        with pytest.raises(ScopeError, match="closed"):
            use()
    for use in provider.aget, lambda: scope.call(print):
        with pytest.raises(ScopeError, match="closed"):
            await use()
    with pytest.raises(ScopeError, match="only once"):
        await scope.__aenter__()


def generator(log, name, key, *, before=None, after=None, below=int):
    def make(_: below = 0) -> Iterator[key]:
        if before:
            raise before
        try:
            yield key()
        except BaseException as error:
            log.append((name, error))
        else:
            log.append((name, None))
        if after:
            raise after

    make.__name__ = name
    return factory(scope="request")(make)


def test_a_plain_with_runs_generators_without_a_loop():
    log, body, dispose = [], Boom("body"), Boom("dispose")
    components = [generator(log, "low", Job), generator(log, "high", str, after=dispose, below=Job)]
    with pytest.raises(LifecycleError) as caught, Container(components=components).create_scope():
        raise body
    assert log == [("high", body), ("low", body)]
    assert leaves(caught.value) == [body, dispose]


def test_a_plain_with_rolls_a_failed_start_back():
    log = []
    components = [generator(log, "low", Job), generator(log, "high", str, before=Boom(), below=Job)]
    with pytest.raises(LifecycleError) as caught:
        Container(components=components).create_scope().__enter__()
    assert blamed(caught.value) == [("high", "initialize")]
    assert [(name, type(outcome)) for name, outcome in log] == [("low", Aborted)]


async def test_a_plain_with_refuses_what_must_be_awaited(scoped):
    tx = scoped.resource("Tx")
    async with scoped.container() as container:
        with pytest.raises(ScopeError, match="async with"):
            container.create_scope().__enter__()
        with container.create_scope(needs=()) as scope, pytest.raises(ScopeError, match="Tx"):
            await scope.aresolve(tx)
    assert scoped.log == []


async def test_a_resource_that_is_registered_later_joins_new_and_open_scopes(scoped):
    async with scoped.container() as container, container.create_scope() as early:
        container.register(tx := scoped.resource("Tx"))
        await early.aresolve(tx)
        async with container.create_scope() as late:
            assert late[tx] is not early[tx]
    assert scoped.names("down") == ["Tx", "Tx"]


@pytest.mark.parametrize("inline", [False, True])
async def test_a_closed_scope_lets_go_of_its_instances_at_once(scoped, inline):
    tx = scoped.resource("Tx", start=None, stop=None, inline=inline, run=None if inline else 0)
    handler = scoped.plain("Handler", tx)
    async with scoped.container() as container:
        gc.disable()
        try:
            async with container.create_scope() as scope:
                instances = [weakref.ref(scope[key]) for key in (tx, handler)]
            assert [instance() for instance in instances] == [None, None]
        finally:
            gc.enable()


async def test_a_running_container_keeps_no_closed_scope(scoped):
    pool = scoped.resource("Pool", scope="singleton")
    scoped.resource("Tx", pool, run=100)
    scopes = []

    async def job():
        async with container.create_scope(values={Job: Job()}) as scope:
            scopes.extend([weakref.ref(scope), weakref.ref(scope[Job])])

    container = Container()
    async with container:
        container.register(*scoped.components)
        async with anyio.create_task_group() as group:
            for _ in range(20):
                group.start_soon(job)
        await anyio.sleep(20)
        gc.collect()
        assert [scope() for scope in scopes] == [None] * 40


def test_values_can_be_supplied_to_an_open_scope():
    container = Container(components=[])
    with container.create_scope(values={int: 1}) as scope:
        earlier = scope.create_scope()
        scope.supply({str: "late"})

        assert (scope.resolve(int), scope.resolve(Supplied[str])) == (1, "late")
        with scope.create_scope() as inner:
            assert inner.resolve(str) == "late"
        with earlier, pytest.raises(ScopeError, match="str was not supplied"):
            earlier.resolve(Supplied[str])
    with pytest.raises(ScopeError, match="closed"):
        scope.supply({str: "too late"})
