"""What the user sees: the summary on standard output, and the rest on standard error."""

import sys

from stanchion import Aborted, ComponentError, LifecycleError
from stanchion.worker import JobCounts

from .model import File, IndexerError, Totals
from .services import Plan

BAR_WIDTH = 30


class Progress:
    """A bar on a terminal, and elsewhere a line for each tenth of the jobs."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._done = 0
        self._on_terminal = sys.stderr.isatty()
        self._bar = ""

    def job_done(self, file: File, error: BaseException | None) -> None:
        if isinstance(error, Aborted):
            return
        self._done += 1
        done, total = self._done, self._total
        if error is not None:
            self.clear()
            say(f"failed: {file.name}: {reason(error)}")
        if self._on_terminal:
            self._bar = f"[{'#' * (BAR_WIDTH * done // total):{BAR_WIDTH}}] {done}/{total} files"
            print(f"\r{self._bar}", end="", file=sys.stderr, flush=True)
        elif 10 * done // total > 10 * (done - 1) // total:
            say(f"{done}/{total} files")

    def clear(self) -> None:
        if self._bar:
            # Two more, for the ^C that the terminal may have echoed.
            print(f"\r{' ' * (len(self._bar) + 2)}\r", end="", file=sys.stderr, flush=True)
            self._bar = ""


def summary(plan: Plan, counts: JobCounts, totals: Totals, seconds: float) -> str:
    others = {
        "failed": counts.failed,
        "unchanged": plan.unchanged,
        "removed": plan.removed,
        "left to do": len(plan.jobs) - counts.succeeded - counts.failed,
    }
    notes = "".join(f", {number:,} {what}" for what, number in others.items() if number)
    lines = [
        f"Indexed {some(counts.succeeded, 'file')} in {seconds:.1f} s{notes}.",
        f"The index holds {some(totals.files, 'file')}, {some(totals.lines, 'line')} "
        f"and {some(totals.words, 'word')}.",
    ]
    if totals.commonest:
        lines.append(f"Commonest words: {', '.join(word[:40] for word in totals.commonest)}.")
    return "\n".join(lines)


def reason(error: BaseException) -> str:
    """One line on what went wrong."""
    if isinstance(error, LifecycleError | ComponentError):
        return "; ".join(dict.fromkeys(map(reason, error.exceptions)))
    return str(error) if isinstance(error, IndexerError) else repr(error)


def say(line: str) -> None:
    """A file's name may hold anything, so what a terminal would act on is escaped."""
    print("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line), file=sys.stderr)


def some(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
