import time
from collections.abc import Iterator
from contextlib import ExitStack

import anyio
import pytest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import StatusCode

from stanchion import Container, LifecycleError, Scope, background, factory, lifecycle
from stanchion._declare.registry import isolated_registry
from stanchion.integrations.otel import SpanListener


class Traces:
    def __init__(self):
        self._exporter = InMemorySpanExporter()
        provider = TracerProvider(shutdown_on_exit=False)
        provider.add_span_processor(SimpleSpanProcessor(self._exporter))
        self.listener = SpanListener(provider)
        self.span = provider.get_tracer("test").start_as_current_span

    def container(self, *components):
        return Container(components=components, listeners=[self.listener])

    @property
    def finished(self):
        return self._exporter.get_finished_spans()

    def __getitem__(self, name):
        [span] = [span for span in self.finished if span.name == name]
        return span


@pytest.fixture
def traces(caplog):
    yield Traces()
    # A listener's errors, and the SDK's complaints, are only logged.
    assert [record.getMessage() for record in caplog.get_records("call")] == []


@lifecycle
class Db:
    async def initialize(self):
        self.started_at = time.time_ns()

    async def dispose(self): ...


class Search(Db):
    def __init__(self, db: Db): ...


async def test_each_start_and_stop_is_a_span_below_the_current_one(traces):
    with traces.span("program"):
        async with traces.container(Db, Search) as container:
            started_at = container[Db].started_at
    *spans, program = traces.finished
    assert [span.name for span in spans] == ["start Db", "start Search", "stop Search", "stop Db"]
    assert {span.parent.span_id for span in spans} == {program.context.span_id}
    assert {span.status.status_code for span in spans} == {StatusCode.UNSET}
    assert program.start_time <= spans[0].start_time <= started_at <= spans[0].end_time
    assert dict(traces["start Search"].attributes) == {
        "stanchion.component": "Search",
        "stanchion.scope": "singleton",
        "stanchion.level": 2,
        "stanchion.run_id": traces["stop Search"].attributes["stanchion.run_id"],
        "stanchion.outcome": "ok",
    }


async def test_a_failure_is_an_error_and_its_cancelled_sibling_is_not(traces):
    waiting = anyio.Event()

    class Slow(Db):
        async def initialize(self):
            waiting.set()
            await anyio.sleep_forever()

    class Broken(Db):
        async def initialize(self):
            await waiting.wait()
            raise ConnectionError("refused")

    with pytest.raises(LifecycleError):
        await traces.container(Slow, Broken).start()
    broken, slow = traces["start Broken"], traces["start Slow"]
    assert broken.status.status_code is StatusCode.ERROR
    assert broken.status.description == "ConnectionError: refused"
    assert broken.attributes["stanchion.phase"] == "initialize"
    assert broken.attributes["error.type"] == "ConnectionError"
    assert "in initialize" in broken.events[0].attributes["exception.stacktrace"]
    assert slow.status.status_code is StatusCode.UNSET
    assert slow.attributes["stanchion.outcome"] == "cancelled"


async def test_a_crash_and_a_failed_stop_each_get_a_span(traces):
    class Poller(Db):
        @background
        async def poll(self):
            raise KeyError("crash")

        async def dispose(self):
            raise OSError("busy")

    with pytest.raises(LifecycleError):
        async with traces.container(Poller):
            await anyio.sleep_forever()
    assert [(span.name, span.attributes.get("error.type")) for span in traces.finished] == [
        ("start Poller", None),
        ("run Poller", "KeyError"),
        ("stop Poller", "OSError"),
    ]


async def test_concurrent_scopes_keep_to_their_own_traces(traces):
    inside, both = [], anyio.Event()

    with isolated_registry():

        @factory(scope=Scope.REQUEST)
        async def session() -> str:
            inside.append(None)
            if len(inside) == 2:
                both.set()
            await both.wait()
            return "session"

    async def job(name):
        with traces.span(name):
            async with container.create_scope():
                pass

    async with traces.container(session) as container, anyio.create_task_group() as jobs:
        jobs.start_soon(job, "one")
        jobs.start_soon(job, "two")
    for name in ("one", "two"):
        trace = traces[name].context.trace_id
        names = [span.name for span in traces.finished if span.context.trace_id == trace]
        assert names == ["start session", "stop session", name]


def test_a_span_that_a_resource_holds_open_stays_current(traces):
    with isolated_registry():

        @factory(scope=Scope.REQUEST)
        def transaction() -> Iterator[str]:
            with traces.span("transaction"):
                yield "transaction"

    with traces.container(transaction).create_scope(), traces.span("query"):
        pass
    assert traces["query"].parent.span_id == traces["transaction"].context.span_id


async def test_a_listener_that_comes_late_passes_over_steps_under_way(traces):
    with ExitStack() as later:

        class Late(Db):
            async def initialize(self):
                later.enter_context(container.listen(traces.listener))

        container = Container(components=[Late])
        async with container:
            pass
    assert [span.name for span in traces.finished] == ["stop Late"]


async def test_without_an_sdk_it_does_nothing(caplog):
    async with Container(components=[Db], listeners=[SpanListener()]) as container:
        assert container.running
    assert not caplog.records
