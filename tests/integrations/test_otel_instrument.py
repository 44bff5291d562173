"""`instrument`, read through the real SDK."""

from collections.abc import AsyncIterator

import anyio
import pytest
from opentelemetry import trace
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.sampling import StaticSampler
from opentelemetry.trace import SpanKind, StatusCode

from stanchion import Container, Retry, Supplied, background, component, factory, lifecycle
from stanchion.integrations.otel import SpanListener, instrument
from stanchion.worker import JobCounts, run_jobs
from tests.runtime.clocks import virtual_options
from tests.runtime.world import Boom, Script
from tests.worker.support import handle, make


@pytest.fixture(params=["asyncio", "trio"])
def anyio_backend(request):
    return request.param, virtual_options(request.param)


class Telemetry:
    def __init__(self):
        self._exporter, self._reader = InMemorySpanExporter(), InMemoryMetricReader()
        self.tracers = TracerProvider(shutdown_on_exit=False)
        self.tracers.add_span_processor(SimpleSpanProcessor(self._exporter))
        self._meters = MeterProvider([self._reader], shutdown_on_exit=False)
        self.span = self.tracers.get_tracer("test").start_as_current_span

    def instrument(self, container):
        instrument(container, tracer_provider=self.tracers, meter_provider=self._meters)
        return container

    def spans(self, name):
        return [span for span in self._exporter.get_finished_spans() if span.name == name]

    def values(self, name):
        """By the values of each point's attributes. For a histogram, the counts."""
        [resource] = self._reader.get_metrics_data().resource_metrics
        [scope] = resource.scope_metrics
        return {
            " ".join(point.attributes.values()): getattr(point, "count", None) or point.value
            for metric in scope.metrics
            if metric.name == f"stanchion.{name}"
            for point in metric.data.data_points
        }


@pytest.fixture
def telemetry(caplog):
    yield Telemetry()
    assert [r for r in caplog.get_records("call") if r.name.startswith("opentelemetry")] == []


async def test_each_try_is_a_span_and_each_job_is_counted_once(telemetry):
    container, record = make()
    record.hooks["work"] = Script(Boom(), None, Boom(), KeyError(), 100)
    async with telemetry.instrument(container):
        with anyio.move_on_after(50):
            await run_jobs(container, range(3), handle, concurrency=1, retry=Retry(2))
    spans = telemetry.spans("process handle")
    keys = "stanchion.attempt", "stanchion.outcome", "error.type"
    assert [(*map(s.attributes.get, keys), s.status.status_code) for s in spans] == [
        (1, "failed", "Boom", StatusCode.ERROR),
        (2, "ok", None, StatusCode.UNSET),
        (1, "failed", "Boom", StatusCode.ERROR),
        (2, "failed", "KeyError", StatusCode.ERROR),
        (1, "cancelled", None, StatusCode.UNSET),
    ]
    assert {(span.kind, span.parent) for span in spans} == {(SpanKind.CONSUMER, None)}
    assert [event.name for event in spans[0].events] == ["exception"]
    endings = {"handle succeeded": 1, "handle failed KeyError": 1, "handle cancelled": 1}
    assert telemetry.values("job.endings") == telemetry.values("job.duration") == endings
    assert telemetry.values("retries") == {"handle Boom": 2}
    assert telemetry.values("job.active") == {"handle": 0}


async def test_a_try_is_the_parent_of_its_own_spans_and_the_child_of_its_source(telemetry):
    active = []

    async def work(job):
        await anyio.sleep(1)
        active.append(telemetry.values("job.active"))
        with telemetry.span("query"):
            await anyio.sleep(1)

    def source():
        for job in range(2):
            with telemetry.span("receive"):
                yield job

    container, record = make(listeners=[SpanListener(telemetry.tracers)])
    record.hooks["work"] = work
    async with telemetry.instrument(container):
        await run_jobs(container, source(), handle)
    tries = telemetry.spans("process handle")
    assert {s.parent.span_id for s in tries} == {
        s.context.span_id for s in telemetry.spans("receive")
    }
    for name in "query", "start Transaction", "stop Transaction":
        assert {s.parent.span_id for s in telemetry.spans(name)} == {
            s.context.span_id for s in tries
        }
    assert active == [{"handle": 2}] * 2


async def test_each_periodic_call_begins_a_trace_and_a_consumer_makes_no_span(telemetry):
    script = Script(None, Boom(), 100)

    @lifecycle
    class Billing:
        @background(every=10, retry=Retry(2, 1))
        async def collect(self):
            with telemetry.span("query"):
                await script()

        @background
        async def consume(self): ...

    with telemetry.span("start-up"):
        async with telemetry.instrument(Container(components=[Billing])):
            await anyio.sleep(30)
    calls = telemetry.spans("Billing.collect")
    assert [call.attributes["stanchion.outcome"] for call in calls] == ["ok", "failed", "cancelled"]
    assert [call.parent for call in calls] == [None] * 3
    assert [span.parent for span in telemetry.spans("query")] == [call.context for call in calls]
    assert telemetry.spans("Billing.consume") == []
    assert telemetry.values("retries") == {"Billing Boom": 1}


async def test_a_restart_is_counted_and_shows_what_is_down(telemetry):
    starts, runs, seen = Script(Boom(), 10, 10), Script(100, 1000), []

    @lifecycle(retry=Retry(None, 0))
    class Pool:
        async def initialize(self):
            seen.append(telemetry.values("resource.up"))
            await starts()

        @background
        async def watch(self):
            await runs()
            raise ConnectionError

    @factory
    async def client(pool: Pool) -> AsyncIterator[str]:
        yield ""

    async with telemetry.instrument(Container(components=[Pool, client])):
        await anyio.sleep(200)
        seen.append(telemetry.values("resource.up"))
    seen.append(telemetry.values("resource.up"))
    up, down = {"Pool": 1, "client": 1}, {"Pool": 0, "client": 0}
    assert seen == [{"Pool": 0}, {"Pool": 0}, down, up, down]
    assert telemetry.values("restarts") == {"Pool ConnectionError": 1}
    assert telemetry.values("retries") == {"Pool Boom": 1}


@lifecycle
class Db:
    async def initialize(self): ...
    async def dispose(self): ...


async def test_a_running_container_can_be_instrumented_twice_and_counts_once(telemetry):
    container, _ = make(Db)
    async with container:
        telemetry.instrument(telemetry.instrument(container))
        await run_jobs(container, [1], handle)
        assert telemetry.values("resource.up") == {"Db": 1}
    assert telemetry.values("resource.up") == {"Db": 0}
    assert telemetry.values("job.endings") == {"handle succeeded": 1}


async def test_other_listeners_hear_the_same_with_it_and_without(telemetry):
    async def kinds(prepare):
        events = []
        container, _ = make(Db, listeners=[events.append])
        async with prepare(container):
            await run_jobs(container, [1], handle)
        return [(event.kind, event.name) for event in events]

    assert await kinds(telemetry.instrument) == await kinds(lambda container: container) != []


async def test_a_broken_sampler_loses_no_job(telemetry, caplog):
    class Broken(StaticSampler):
        def should_sample(self, *args, **kwargs):
            raise Boom

    container, _ = make()
    instrument(container, tracer_provider=TracerProvider(Broken(None), shutdown_on_exit=False))
    async with container:
        assert await run_jobs(container, [1], handle) == JobCounts(succeeded=1)
    assert [record.exc_info[0] for record in caplog.records] == [Boom]


async def test_an_error_that_cannot_be_recorded_is_still_reported(telemetry, caplog):
    class Unprintable(Exception):
        def __str__(self):
            raise Boom

    container, record = make()
    record.hooks["work"] = Script(Unprintable())
    async with telemetry.instrument(container):
        await run_jobs(container, [1], handle, on_done=record.on_done)
    assert (record.endings, len(telemetry.spans("process handle"))) == ({1: Unprintable}, 1)
    assert [record.exc_info[0] for record in caplog.records] == [Boom]


async def test_without_an_sdk_it_does_nothing(caplog):
    recording = []

    def handler(job: Supplied[int]):
        recording.append(trace.get_current_span().is_recording())

    container = Container(components=[Db])
    instrument(container)
    async with container:
        await run_jobs(container, [1], handler)
    assert (recording, caplog.records) == ([False], [])


def test_it_takes_a_container():
    with pytest.raises(TypeError, match="takes a Container"):
        instrument(object())


async def test_a_resource_stays_up_when_its_dependent_fails_to_start_again(telemetry):
    runs, starts = Script([10, Boom()], 1000), Script(None, Boom(), None)

    @lifecycle(retry=Retry(None, 0))
    class Pool:
        @background
        async def watch(self):
            await runs()

    @factory
    async def client(pool: Pool) -> AsyncIterator[str]:
        await starts()
        yield ""

    async with telemetry.instrument(Container(components=[Pool, client])):
        await anyio.sleep(100)
        assert telemetry.values("resource.up") == {"Pool": 1, "client": 1}


async def test_each_binding_of_one_class_counts_as_up(telemetry):
    container = Container(components=[component(Db, name="main"), component(Db, name="replica")])
    async with telemetry.instrument(container):
        assert telemetry.values("resource.up") == {"Db": 2}
    assert telemetry.values("resource.up") == {"Db": 0}


async def test_a_resource_that_was_starting_when_it_was_instrumented_counts_as_up(telemetry):
    @lifecycle
    class Late:
        async def initialize(self):
            telemetry.instrument(container)

        async def dispose(self): ...

    container = Container(components=[Late])
    async with container:
        assert telemetry.values("resource.up") == {"Late": 1}
