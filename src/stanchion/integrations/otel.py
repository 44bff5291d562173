"""OpenTelemetry spans for the starts and stops of resources."""

from __future__ import annotations

from opentelemetry import trace

from stanchion import Aborted
from stanchion.events import Event, Failed, Restarting, Retrying, Starting, Stopping

__all__ = ["SpanListener"]


class SpanListener:
    """A listener that makes a span of each start and each stop: ``start Pool``, ``stop Pool``.

    A background task that crashes gives a span of no length, ``run Pool``, and so do a retry and
    a restart. The parent of each is the span that was current where the container was started or
    the scope was opened.

    Args:
        tracer_provider: By default the global one, which may be set later.
    """

    def __init__(self, tracer_provider: trace.TracerProvider | None = None) -> None:
        self._tracer = trace.get_tracer("stanchion", tracer_provider=tracer_provider)
        self._open: dict[int, trace.Span] = {}

    def __call__(self, event: Event) -> None:
        # Spans take their own timestamps: the loop's clock, which events carry, has no epoch.
        # They are never made current, because a resource may hold a span of its own open past
        # its start, and the two would then be detached out of order.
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
                    "error.type": type(event.error).__qualname__,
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
            "stanchion.component": event.name,
            "stanchion.scope": event.scope,
            "stanchion.level": event.level,
            "stanchion.run_id": event.run_id,
        }
        return self._tracer.start_span(f"{verb} {event.name}", attributes=attributes)


def _record_outcome(span: trace.Span, event: Event) -> None:
    error = event.error
    if error is None:
        span.set_attribute("stanchion.outcome", "ok")
    elif isinstance(error, Aborted):
        span.set_attribute("stanchion.outcome", "cancelled")
    else:
        kind = type(error).__qualname__
        span.set_attributes(
            {"stanchion.outcome": "failed", "stanchion.phase": event.phase, "error.type": kind}
        )
        span.set_status(trace.StatusCode.ERROR, f"{kind}: {error}")
        span.record_exception(error)
