"""Deciding which component an unhandled error is blamed on.

The traceback often cannot say. A future that a library failed has no traceback at all, and the
future reports its error only when it is collected. So the runner repeats a run that had such an
error, and `ProvenanceTracer` then sees which step started the task or thread, failed the future or
scheduled the callback. An error whose origin was not traced gets a guess instead. A guess is
reported only if no run traced the same error, so that no error is lost and few are misplaced.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from ..._blocks import block
from ..._graph.model.node import Node, location_of
from ..._runtime.api import interrupted_at
from .provenance import Provenance, ProvenanceTracer
from .report import Finding
from .sites import Site
from .step import Abandoned
from .trial import Trial, is_injected
from .unhandled import UnhandledError, collecting_unhandled_errors


class ErrorFindings(NamedTuple):
    """The findings for one run's unhandled errors, by how sure the blame is."""

    traced: list[Finding]
    guessed: list[Finding]


class _Interruption(NamedTuple):
    """The user's line at which an exception ended a step, and the library that it had called."""

    site: Site | None
    library: str | None


class ErrorBlame:
    """Turns the unhandled errors of a sweep into findings, one run at a time.

    Args:
        make_container: An error that leads to no component is reported at this function.
    """

    def __init__(self, make_container: object) -> None:
        self._fallback_site = Site(*location_of(make_container) or ("<unknown>", 0))
        self._trial: Trial | None = None
        self._tracer: ProvenanceTracer | None = None
        self._interruptions: dict[Node | None, _Interruption] = {}
        self._pending: deque[tuple[UnhandledError, Provenance | None]] = deque()
        self._explained: set[str] = set()

    @block
    def collecting(self) -> Iterator[None]:
        """Collect errors during the block. Those that became no finding go to their usual hook."""
        try:
            with collecting_unhandled_errors(self._collect):
                yield
        finally:
            while self._pending:
                unhandled, _ = self._pending.popleft()
                unhandled.forward()

    def begin_run(self, trial: Trial, tracer: ProvenanceTracer | None) -> None:
        """Blame the errors from now on on this run. ``tracer`` is None unless it is traced."""
        self._trial, self._tracer, self._interruptions = trial, tracer, {}

    def note_interruptions(self) -> None:
        """Record where the run's steps were cut short, before the trial drops their frames."""
        trial = self._trial
        assert trial is not None
        self._interruptions = {
            node: _Interruption(trial.site_of(lines), trial.code.library_in(lines))
            for node, lines in trial.interruptions.items()
        }

    def take_findings(self) -> ErrorFindings:
        """Return a finding for each error that was collected since the last call."""
        trial = self._trial
        assert trial is not None
        found = ErrorFindings([], [])
        while self._pending:
            unhandled, provenance = self._pending.popleft()
            if provenance is None:
                found.guessed.append(self._guess(trial, unhandled))
            elif provenance.node is None or provenance.node.target not in trial.broken:
                found.traced.append(
                    self._finding(trial, unhandled, provenance.node, provenance.site)
                )
            if provenance is not None:
                self._explained.add(_message(unhandled))
        self._tracer = None  # Later objects may reuse the ids that it knows.
        return found

    def unexplained(self, guesses: list[Finding]) -> list[Finding]:
        """Return the first guess for each error that no run has traced."""
        first: dict[str, Finding] = {}
        for guess in guesses:
            if guess.message not in self._explained:
                first.setdefault(guess.message, guess)
        return list(first.values())

    def _collect(self, unhandled: UnhandledError) -> None:
        error, tracer = unhandled.error, self._tracer
        if error is not None and (isinstance(error, Abandoned) or is_injected(error)):
            return
        if tracer is not None and tracer.is_outsider(unhandled.owner_id):
            self._explained.add(_message(unhandled))
            unhandled.forward()
        else:
            provenance = None if tracer is None else tracer.of_error(unhandled.owner_id)
            self._pending.append((unhandled, provenance))

    def _guess(self, trial: Trial, unhandled: UnhandledError) -> Finding:
        """Blame the component in the traceback, or else a step that was cut short in a library."""
        lines = interrupted_at(unhandled.error)
        if (node := trial.code.component_in(lines)) is not None:
            return self._finding(trial, unhandled, node, None)
        if trial.site_of(lines) is None:
            for node, interruption in self._interruptions.items():
                if interruption.library is not None:
                    return self._finding(trial, unhandled, node, interruption.site)
        finding = self._finding(trial, unhandled, None, self._fallback_site)
        return replace(finding, name="the container")

    def _finding(
        self, trial: Trial, unhandled: UnhandledError, node: Node | None, site: Site | None
    ) -> Finding:
        """Make the finding. ``site`` is used only if the traceback has no line of the user's."""
        lines = interrupted_at(unhandled.error)
        raised_at, library = trial.site_of(lines), trial.code.library_in(lines)
        interruption = self._interruptions.get(node)
        if raised_at is None and interruption is not None and interruption.site == site:
            library = interruption.library or library
        message = _message(unhandled)
        return trial.finding("unhandled-error", node, message, raised_at or site, library)


def _message(unhandled: UnhandledError) -> str:
    return f"left {unhandled.description} unhandled"
