"""The public contract of `stanchion.integrations.host`, used as a new integration would use it."""

import ast
import asyncio
import inspect
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import anyio
import pytest

import stanchion.integrations
from stanchion import (
    Container,
    LifecycleError,
    NotStartedError,
    ResolutionError,
    Scope,
    ScopeError,
    Supplied,
    factory,
)
from stanchion.integrations.blocking import Bridge
from stanchion.integrations.host import BlockingHost, Host, Inject, Unavailable
from tests.integrations.ledger import Transaction, Unbound, make_container
from tests.integrations.outages import Cache, Outages, Pool, until
from tests.servers import PATIENCE, eventually


@pytest.fixture(params=["asyncio", "trio"])
def anyio_backend(request):
    return request.param


@pytest.fixture
def outages(log):
    return Outages(log)


def write(entry: str, transaction: Inject[Transaction], error=None, *, commit_error=None):
    transaction.append(entry)
    if commit_error is not None:
        transaction.fail_to_commit(commit_error)
    if error is not None:
        raise error
    return entry


async def awrite(entry: str, transaction: Inject[Transaction], error=None, *, commit_error=None):
    return write(entry, transaction, error, commit_error=commit_error)


def write_with_cache(entry: str, transaction: Inject[Transaction], cache: Inject[Cache]):
    assert cache.up
    return write(entry, transaction)


def needs_unbound(thing: Inject[Unbound]): ...


each_kind = pytest.mark.parametrize("function", [write, awrite])


class TestHost:
    @pytest.fixture
    def host(self, log):
        return Host(make_container(log))

    @each_kind
    async def test_the_calls_in_a_block_share_a_scope_that_commits_at_its_end(
        self, host, log, function
    ):
        filled = host.inject(function)
        async with host:
            async with host.work():
                assert [await filled("a"), await filled("b")] == ["a", "b"]
                assert log == ["start"]
            assert log == ["start", "commit ['a', 'b']"]
        assert log[2:] == ["stop"]

    @each_kind
    async def test_an_exception_rolls_back_and_is_raised_as_itself(self, host, log, function):
        async with host:
            with pytest.raises(KeyError):
                async with host.work():
                    await host.inject(function)("a", KeyError())
        assert log == ["start", "rollback ['a']", "stop"]

    async def test_a_failed_commit_is_raised_from_the_block_as_itself(self, host, log):
        async with host:
            with pytest.raises(OSError, match="full"):
                async with host.work():
                    await host.inject(awrite)("a", commit_error=OSError("full"))
        assert log == ["start", "stop"]

    async def test_fail_rolls_back_with_the_first_error_and_raises_nothing(self, host, log):
        first = KeyError()
        async with host, host.work() as work:
            await host.inject(awrite)("a")
            assert work.error is None
            work.fail(first)
            work.fail(ValueError())
            assert work.error is first
        assert log == ["start", "rollback ['a']", "stop"]

    @each_kind
    async def test_a_helpers_caught_error_is_not_the_outcome(self, host, log, function):
        async with host, host.work() as work, work.attempt():
            with suppress(KeyError):
                await host.inject(function)("a", KeyError())
        assert log == ["start", "commit ['a']", "stop"]

    async def test_an_error_that_leaves_an_attempt_is_the_outcome(self, host, log):
        async with host, host.work() as work:
            with suppress(KeyError):
                async with work.attempt():
                    await host.inject(awrite)("a", KeyError())
        assert log == ["start", "rollback ['a']", "stop"]

    @each_kind
    async def test_the_next_attempt_begins_after_the_rollback(self, host, log, function):
        filled = host.inject(function)
        async with host, host.work() as work:
            with suppress(KeyError):
                async with work.attempt():
                    await filled("a", KeyError())
            async with work.attempt():
                assert log == ["start", "rollback ['a']"]
                await filled("b")
        assert log[2:] == ["commit ['b']", "stop"]

    async def test_a_retry_after_the_block_is_refused(self, host):
        async with host:
            async with host.work() as work:
                work.fail(KeyError())
            with pytest.raises(ScopeError, match="has ended"):
                async with work.attempt():
                    pass

    async def test_only_a_coroutine_that_a_plain_function_returns_is_awaited(self, host):
        class Answer:
            def __await__(self):
                raise AssertionError("it was sent before the commit")

        @host.inject
        def returning(make, transaction: Inject[Transaction]):
            return make()

        async with host:
            assert await returning(lambda: awrite("a", Transaction())) == "a"
            assert isinstance(await returning(Answer), Answer)

    async def test_values_are_supplied(self):
        @factory(scope=Scope.REQUEST)
        def greeting(number: Supplied[int]) -> str:
            return f"job {number}"

        host = Host(Container(components=[greeting]))

        @host.inject
        async def read(text: Inject[str]):
            return text

        async with host, host.work(values={int: 7}):
            assert await read() == "job 7"

    async def test_one_task_starts_it_and_another_stops_it(self, host, log):
        for step in host.start, host.start, host.stop, host.stop, host.start, host.stop:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(step)
        assert log == ["start", "stop"] * 2

    async def test_stop_waits_for_the_work_under_way(self, host, log):
        await host.start()
        async with anyio.create_task_group() as tasks, host.work():
            await host.inject(awrite)("a")
            tasks.start_soon(host.stop)
            await until(lambda: not host.container.running)
        assert log == ["start", "commit ['a']", "stop"]

    async def test_a_container_that_was_running_is_left_running(self, host, log):
        async with host.container:
            async with host:
                await host.inject(awrite)("a")
            assert log == ["start", "commit ['a']"]

    async def test_a_failed_first_start_is_raised(self, outages):
        outages.broken.add(Pool)
        with pytest.raises(LifecycleError):
            await Host(outages.container).start()
        assert outages.failed_starts == [Pool]

    @pytest.mark.parametrize("broken", [Pool, Cache])
    async def test_without_a_limit_work_waits_out_an_outage(self, outages, log, broken):
        host = Host(outages.container, patience=None)
        async with host, anyio.create_task_group() as tasks:
            with outages.of(broken):
                await until(lambda: outages.failed_starts)
                tasks.start_soon(host.inject(write_with_cache), "a")
                seen = len(outages.failed_starts)
                await until(lambda: len(outages.failed_starts) > seen)
                assert "commit ['a']" not in log
        assert log.count("commit ['a']") == 1

    @pytest.mark.parametrize("broken", [Pool, Cache])
    async def test_with_a_limit_work_is_unavailable_until_the_end(self, outages, log, broken):
        async with Host(outages.container, patience=0.01) as host:
            filled = host.inject(write_with_cache)
            with outages.of(broken):
                await until(lambda: outages.failed_starts)
                with pytest.raises(Unavailable):
                    await filled("a")
            await until(outages.are_over)
            await filled("b")
        assert [entry for entry in log if "commit" in entry] == ["commit ['b']"]

    async def test_work_that_has_given_up_may_wait_again(self, outages, log):
        async with Host(outages.container, patience=0.01) as host, host.work():
            filled = host.inject(write_with_cache)
            with outages.of(Cache):
                await until(lambda: outages.failed_starts)
                with pytest.raises(Unavailable):
                    await filled("a")
            for _ in range(1000):
                with suppress(Unavailable):
                    await filled("b")
                    break
        assert "commit ['b']" in log

    async def test_a_crash_under_waiting_work_makes_it_unavailable(self, outages):
        async with Host(outages.container, patience=None) as host:
            with outages.of(Cache):
                await until(lambda: outages.failed_starts)
                with pytest.raises(Unavailable):
                    async with host.work():
                        outages.broken.add(Pool)
                        await host.inject(write_with_cache)("a")
            outages.broken.clear()
            await until(outages.are_over)

    @pytest.mark.parametrize("broken", [Pool, Cache])
    async def test_stop_ends_a_wait_that_has_no_limit(self, outages, broken):
        host = Host(outages.container, patience=None)

        async def wait():
            with pytest.raises(Unavailable):
                await host.inject(write_with_cache)("a")

        async with anyio.create_task_group() as tasks:
            await host.start()
            outages.broken.add(broken)
            await until(lambda: outages.failed_starts)
            tasks.start_soon(wait)
            await anyio.wait_all_tasks_blocked()
            with suppress(LifecycleError):  # A restart may fail just as the host stops.
                await host.stop()

    async def test_an_unbound_key_is_refused_before_anything_starts(self, host, log):
        filled = host.inject(needs_unbound)
        with pytest.raises(ResolutionError, match="the parameter 'thing' of needs_unbound"):
            await host.start()
        assert (log, filled.__name__) == ([], "needs_unbound")

    async def test_after_the_start_an_unbound_key_is_refused_at_once(self, host):
        async with host:
            with pytest.raises(ResolutionError, match="the parameter 'thing'"):
                host.inject(needs_unbound)

    async def test_a_call_outside_a_block_is_a_unit_of_work(self, host, log):
        filled = host.inject(awrite)
        async with host:
            await filled("a")
            with pytest.raises(KeyError):
                await filled("b", KeyError())
        assert log == ["start", "commit ['a']", "rollback ['b']", "stop"]

    async def test_before_the_start_only_a_call_that_is_given_everything_works(self, host, log):
        filled = host.inject(awrite)
        assert await filled("a", transaction=Transaction()) == "a"
        with pytest.raises(NotStartedError, match="async with host"):
            await filled("a")
        assert log == []

    async def test_an_async_generator_keeps_its_scope_to_its_end(self, host, log):
        @host.inject
        async def entries(transaction: Inject[Transaction]):
            for entry in "ab":
                yield write(entry, transaction)

        async with host:
            assert [(entry, len(log)) async for entry in entries()] == [("a", 1), ("b", 1)]
        assert log == ["start", "commit ['a', 'b']", "stop"]

    def test_a_plain_generator_is_refused(self, host):
        def entries(transaction: Inject[Transaction]):
            yield

        with pytest.raises(TypeError, match="plain generator"):
            host.inject(entries)

    def test_a_function_that_makes_a_container_is_refused(self):
        with pytest.raises(TypeError, match="expected a Container"):
            Host(Container)


class TestBlockingHost:
    @pytest.fixture
    def host(self, log):
        return BlockingHost(make_container(log))

    @each_kind
    def test_the_calls_in_a_block_share_a_scope_that_commits_at_its_end(self, host, log, function):
        filled = host.inject(function)
        with host:
            with host.work():
                assert [filled("a"), filled("b")] == ["a", "b"]
                assert log == ["start"]
            assert log == ["start", "commit ['a', 'b']"]
        assert log[2:] == ["stop"]

    @each_kind
    def test_an_exception_rolls_back_and_is_raised_as_itself(self, host, log, function):
        with host, pytest.raises(KeyError), host.work():
            host.inject(function)("a", KeyError())
        assert log == ["start", "rollback ['a']", "stop"]

    def test_a_failed_commit_is_raised_from_the_block_as_itself(self, host, log):
        with host, pytest.raises(OSError, match="full"), host.work():
            host.inject(write)("a", commit_error=OSError("full"))
        assert log == ["start", "stop"]

    def test_fail_rolls_back_and_raises_nothing(self, host, log):
        with host, host.work() as work:
            host.inject(write)("a")
            work.fail(KeyError())
            with pytest.raises(TypeError, match="takes an exception"):
                work.fail("no")
        assert log == ["start", "rollback ['a']", "stop"]

    @each_kind
    def test_a_helpers_caught_error_is_not_the_outcome(self, host, log, function):
        with host, host.work() as work, work.attempt(), suppress(KeyError):
            host.inject(function)("a", KeyError())
        assert log == ["start", "commit ['a']", "stop"]

    def test_each_attempt_has_a_scope(self, host, log):
        with host, host.work() as work:
            for entry, error in ("a", KeyError()), ("b", None):
                with suppress(KeyError), work.attempt():
                    host.inject(write)(entry, error)
        assert log == ["start", "rollback ['a']", "commit ['b']", "stop"]

    def test_a_plain_generator_resource_stays_in_the_works_thread(self):
        threads = []

        @factory(scope=Scope.REQUEST)
        def label(number: Supplied[int]) -> Iterator[str]:
            threads.append(threading.get_ident())
            yield f"job {number}"
            threads.append(threading.get_ident())

        def read(text: Inject[str]):
            return text

        host = BlockingHost(lambda: Container(components=[label]))
        with host, host.work(values={int: 7}):
            assert host.inject(read)() == "job 7"
        assert threads == [threading.get_ident()] * 2

    def test_one_thread_starts_it_and_another_stops_it(self, host, log):
        for step in host.start, host.start, host.stop, host.stop, host.start, host.stop:
            with ThreadPoolExecutor(1) as thread:
                thread.submit(step).result(PATIENCE)
        assert log == ["start", "stop"] * 2

    def test_a_bridge_that_was_running_is_left_running(self, log):
        with Bridge(make_container(log), backend="trio") as bridge:
            with BlockingHost(bridge) as host:
                host.inject(awrite)("a")
            assert log == ["start", "commit ['a']"]

    @pytest.mark.parametrize("broken", [Pool, Cache])
    def test_without_a_limit_work_waits_out_an_outage(self, outages, log, broken):
        with BlockingHost(outages.container, patience=None) as host, ThreadPoolExecutor(1) as pool:
            with outages.of(broken):
                eventually(lambda: not outages.are_over())
                answer = pool.submit(host.inject(write_with_cache), "a")
                eventually(lambda: len(outages.failed_starts) > 1)
                assert not answer.done()
            assert answer.result(PATIENCE) == "a"
        assert log.count("commit ['a']") == 1

    @pytest.mark.parametrize("broken", [Pool, Cache])
    def test_with_a_limit_work_is_unavailable_until_the_end(self, outages, log, broken):
        def succeeds():
            with suppress(Unavailable):
                return filled("b")

        with BlockingHost(outages.container, patience=0.01) as host:
            filled = host.inject(write_with_cache)
            with outages.of(broken):
                eventually(lambda: not outages.are_over())
                with pytest.raises(Unavailable):
                    filled("a")
            eventually(succeeds)
        assert [entry for entry in log if "commit" in entry] == ["commit ['b']"]

    def test_a_crash_under_an_async_function_makes_its_work_unavailable(self, outages, log):
        async def crash(transaction: Inject[Transaction]):
            transaction.append("a")
            outages.broken.add(Pool)
            await asyncio.Event().wait()

        host = BlockingHost(outages.container)
        host.start()
        with pytest.raises(Unavailable):
            host.inject(crash)()
        with pytest.raises(LifecycleError):  # The crash is not lost, though no work restarted it.
            host.stop()
        assert log == ["start", "rollback ['a']", "stop"]

    def test_an_unbound_key_is_refused_before_anything_starts(self, host, log):
        filled = host.inject(needs_unbound)
        with pytest.raises(ResolutionError, match="the parameter 'thing' of needs_unbound"):
            host.start()
        assert (log, filled.__name__) == ([], "needs_unbound")

    def test_before_the_start_only_a_call_that_is_given_everything_works(self, host, log):
        filled = host.inject(write)
        assert filled("a", transaction=Transaction()) == "a"
        with pytest.raises(NotStartedError, match="with host"):
            filled("a")
        assert log == []

    def test_a_generator_outside_a_block_keeps_its_scope_to_its_end(self, host, log):
        @host.inject
        def entries(transaction: Inject[Transaction]):
            for entry in "ab":
                yield write(entry, transaction)

        with host:
            assert [(entry, len(log)) for entry in entries()] == [("a", 1), ("b", 1)]
        assert log == ["start", "commit ['a', 'b']", "stop"]


@pytest.mark.parametrize("kind", [Host, BlockingHost])
class TestBoth:
    def test_inject_hides_what_injects_finds(self, kind):
        filled = kind(Container()).inject(write)
        assert list(inspect.signature(filled).parameters) == ["entry", "error", "commit_error"]
        assert [kind.injects(f) for f in (write, filled, print)] == [True, False, False]

    @pytest.mark.parametrize(("patience", "error"), [(-1, ValueError), ("long", TypeError)])
    def test_a_bad_patience_is_refused(self, kind, patience, error):
        with pytest.raises(error, match="patience"):
            kind(Container(), patience=patience)

    def test_what_is_no_container_is_refused(self, kind):
        with pytest.raises(TypeError, match="expected a Container"):
            kind("container")

    def test_a_parameter_that_takes_no_keyword_is_refused(self, kind):
        def handler(transaction: Inject[Transaction], /): ...

        with pytest.raises(TypeError, match="by keyword"):
            kind(Container()).inject(handler)

    @pytest.mark.parametrize("target", ["app", "host"])
    def test_the_check_command_finds_the_host(self, kind, target, check_app):
        check_app(
            f"""
            from stanchion.integrations.host import {kind.__name__}, Inject

            app = object()
            host = {kind.__name__}(container, app=app)

            @host.inject
            def handler(thing: Inject[Key]): ...
            """,
            target,
        )


@pytest.mark.parametrize("name", ["aiogram", "dramatiq"])
def test_an_integration_on_the_contract_uses_only_public_names(name):
    path = Path(stanchion.integrations.__file__).with_name(f"{name}.py")
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.level:
            module = import_module("." * node.level + (node.module or ""), "stanchion.integrations")
            assert "._" not in module.__name__
            assert {alias.name for alias in node.names} <= set(module.__all__)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            paths = [f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names]
            assert not [path for path in paths if "._" in path or "stanchion" in path]

    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)}
    private = {node.attr for node in attributes if node.attr[0] == "_" and node.attr[-2:] != "__"}
    assert private <= own - {*dir(Host(Container())), *dir(BlockingHost(Container()))}
