"""OpenTelemetry: spans and metrics for a container's work, and spans for its resources' steps.

`instrument` covers what a service does while it runs: jobs, periodic calls, retries and restarts.
`SpanListener` covers the starts and stops of resources. Use either, or both.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from typing import Any

from opentelemetry import context, metrics, trace

from stanchion import Aborted, Container, Scope
from stanchion.events import Event, Failed, Restarting, Retrying, Started, Starting, Stopping

from .._container.scope import lifetime_of
from .._runtime.api import Ending, OnEnd, WorkListener, work_listener_among

__all__ = ["SpanListener", "instrument"]

logger = logging.getLogger("stanchion")

_COMPONENT = "stanchion.component"

# In seconds. The SDK's default boundaries are meant for milliseconds. These are the ones that the
# conventions advise for processing a message, extended to the minutes that a job can take.
_DURATION_BUCKETS = (
    *(0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10),
    *(30, 60, 300),
)


def instrument(
    container: Container,
    *,
    tracer_provider: trace.TracerProvider | None = None,
    meter_provider: metrics.MeterProvider | None = None,
) -> None:
    """Make a span of each try of a job and of each periodic call, and keep the container's metrics.

    The metrics are jobs by ending, their duration, jobs under way, retries and restarts by
    component, and whether each singleton resource is up. The container may be running already. A
    second call replaces the first, so nothing is counted twice.

    Example:
        ```python
        container = Container(packages=["shop"])
        instrument(container)
        run(main, container)
        ```

    Args:
        tracer_provider: By default the global one.
        meter_provider: By default the global one, which must be set before the container starts.
    """
    if not isinstance(container, Container):
        raise TypeError(f"instrument() takes a Container, not {container!r}")
    instruments = _Instruments(tracer_provider, meter_provider)
    lifetime = lifetime_of(container)
    runtime = lifetime.runtime
    with runtime.resolver.lock:
        earlier = work_listener_among(runtime.listeners)
        others = [listener for listener in runtime.listeners if listener is not earlier]
        runtime.listeners = (*others, instruments)
    if isinstance(earlier, _Instruments):
        earlier.withdraw()
    for resource in [*lifetime.run_state.resources.values()] if lifetime.run_state else ():
        is_up = resource.up and resource.phase == "run"
        instruments.note_state(resource.reporter.run_id, resource.node.name, is_up)


class _Instruments(WorkListener):
    """The tracer and the metrics of one container."""

    def __init__(
        self,
        tracer_provider: trace.TracerProvider | None,
        meter_provider: metrics.MeterProvider | None,
    ) -> None:
        self._tracer = trace.get_tracer("stanchion", tracer_provider=tracer_provider)
        meter = metrics.get_meter("stanchion", meter_provider=meter_provider)
        self._endings = meter.create_counter(
            "stanchion.job.endings", "{job}", "Jobs that have ended."
        )
        self._duration = meter.create_histogram(
            "stanchion.job.duration",
            "s",
            "Time from getting a slot to the end of the job's last try.",
            explicit_bucket_boundaries_advisory=_DURATION_BUCKETS,
        )
        self._active = meter.create_up_down_counter(
            "stanchion.job.active", "{job}", "Jobs that are running, or waiting for another try."
        )
        self._retries = meter.create_counter(
            "stanchion.retries", "{retry}", "Failed tries after which another was scheduled."
        )
        self._restarts = meter.create_counter(
            "stanchion.restarts", "{restart}", "Restarts of a singleton that had failed."
        )
        # Not an observable gauge: the SDK would keep only the callback of the first container.
        self._up = meter.create_up_down_counter(
            "stanchion.resource.up", "{resource}", "1 if a singleton resource is up, and else 0."
        )
        # By run_id, so that an event about an earlier start cannot mark the current one as down.
        self._resources_up: dict[int, str] = {}

    def __call__(self, event: Event) -> None:
        if isinstance(event, Retrying):
            counter = self._restarts if isinstance(event, Restarting) else self._retries
            counter.add(1, {_COMPONENT: event.name, "error.type": _type_of(event.error)})
        changes_state = isinstance(event, Starting | Started | Stopping | Restarting)
        if changes_state and event.scope == Scope.SINGLETON:
            self.note_state(event.run_id, event.name, isinstance(event, Started))

    def note_state(self, run_id: int, name: str, is_up: bool) -> None:
        """Record whether a singleton is up. One that has never been up is recorded too, as 0."""
        change = is_up - (run_id in self._resources_up)
        if is_up:
            self._resources_up[run_id] = name
        else:
            self._resources_up.pop(run_id, None)
        self._up.add(change, {_COMPONENT: name})

    def withdraw(self) -> None:
        """Stop counting any resource as up, since other instruments have taken over."""
        while self._resources_up:
            _, name = self._resources_up.popitem()
            self._up.add(-1, {_COMPONENT: name})

    def job_began(self, handler: str) -> OnEnd:
        def begin() -> OnEnd:
            self._active.add(1, {_COMPONENT: handler})
            began = time.perf_counter()

            def end(ending: Ending, error: BaseException | None) -> None:
                attributes = {_COMPONENT: handler, "stanchion.job.ending": ending}
                if ending == "failed":
                    attributes["error.type"] = _type_of(error)
                self._active.add(-1, {_COMPONENT: handler})
                self._endings.add(1, attributes)
                self._duration.record(time.perf_counter() - began, attributes)

            return end

        return _logging_errors(begin)

    def try_began(self, handler: str, attempt: int) -> OnEnd:
        attributes: dict[str, str | int] = {_COMPONENT: handler, "stanchion.attempt": attempt}
        return self._current_span(
            f"process {handler}", kind=trace.SpanKind.CONSUMER, attributes=attributes
        )

    def periodic_call_began(self, component: str, method: str) -> OnEnd:
        # Each call is a trace of its own. Otherwise all of them, for as long as the program runs,
        # would be children of whichever span was current when the container started.
        without_parent = trace.set_span_in_context(trace.INVALID_SPAN)
        return self._current_span(
            f"{component}.{method}", context=without_parent, attributes={_COMPONENT: component}
        )

    def _current_span(self, name: str, **options: Any) -> OnEnd:
        """Start a span, and make it the current one until the returned function is called."""

        def begin() -> OnEnd:
            span = self._tracer.start_span(name, **options)
            token = context.attach(trace.set_span_in_context(span))

            def end(ending: Ending, error: BaseException | None) -> None:
                context.detach(token)
                try:
                    _record_ending(span, ending, error)
                finally:
                    span.end()

            return end

        return _logging_errors(begin)


def _logging_errors(begin: Callable[[], OnEnd]) -> OnEnd:
    """Call `begin`, and guard its result. A sampler that raises, say, must not lose a job."""
    end: OnEnd | None = None
    try:
        end = begin()
    except BaseException:
        logger.exception("OpenTelemetry raised as a job or a call began")

    def guarded_end(ending: Ending, error: BaseException | None) -> None:
        try:
            if end is not None:
                end(ending, error)
        except BaseException:
            logger.exception("OpenTelemetry raised as a job or a call ended")

    return guarded_end


class SpanListener:
    """A listener that makes a span of each start and each stop: ``start Pool``, ``stop Pool``.

    A background task that crashes gives a span of no length, ``run Pool``, and so do a retry and
    a restart. The parent of each is the span that was current where the container was started or
    the scope was opened.

    Example:
        ```python
        container = Container(packages=["shop"], listeners=[SpanListener()])
        ```

    Args:
        tracer_provider: By default the global one, which may be set later.
    """

    def __init__(self, tracer_provider: trace.TracerProvider | None = None) -> None:
        self._tracer = trace.get_tracer("stanchion", tracer_provider=tracer_provider)
        self._open: dict[int, trace.Span] = {}

    def __call__(self, event: Event) -> None:
        # Spans take their own timestamps, since the loop's clock that events carry has no epoch.
        # These spans are never made current: a resource may hold a span of its own open past its
        # start, and the two spans would then be detached out of order.
        if isinstance(event, Starting | Stopping):
            verb = "start" if isinstance(event, Starting) else "stop"
            self._open[event.run_id] = self._begin(verb, event)
            return
        if isinstance(event, Retrying):
            retry = self._begin("restart" if isinstance(event, Restarting) else "retry", event)
            retry.set_attributes(
                {
                    "stanchion.attempt": event.attempt,
                    "stanchion.delay": event.delay,
                    "stanchion.phase": event.phase,
                    "error.type": _type_of(event.error),
                }
            )
            retry.end()
            return
        span = self._open.pop(event.run_id, None)
        if span is None:
            if not isinstance(event, Failed):
                return  # The step began before this listener was added.
            span = self._begin(event.phase, event)
        try:
            _record_outcome(span, event)
        finally:
            span.end()

    def _begin(self, verb: str, event: Event) -> trace.Span:
        attributes: dict[str, str | int] = {
            _COMPONENT: event.name,
            "stanchion.scope": event.scope,
            "stanchion.level": event.level,
            "stanchion.run_id": event.run_id,
        }
        return self._tracer.start_span(f"{verb} {event.name}", attributes=attributes)


def _record_outcome(span: trace.Span, event: Event) -> None:
    if event.error is None:
        _record_ending(span, "succeeded", None)
    elif isinstance(event.error, Aborted):
        _record_ending(span, "cancelled", None)
    else:
        span.set_attribute("stanchion.phase", event.phase)
        _record_ending(span, "failed", event.error)


def _record_ending(span: trace.Span, ending: Ending, error: BaseException | None) -> None:
    """Only a failure sets the status: by the conventions, a cancellation is no error."""
    span.set_attribute("stanchion.outcome", "ok" if ending == "succeeded" else ending)
    if ending == "failed" and error is not None:
        span.set_attribute("error.type", _type_of(error))
        span.set_status(trace.StatusCode.ERROR, f"{_type_of(error)}: {error}")
        span.record_exception(error)


def _type_of(error: BaseException | None) -> str:
    return type(error).__qualname__
