"""The `stanchion timeline` command."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

import click

from ._bars import draw_bars
from ._delays import explain_delays
from ._loops import backend_option, timeout_option
from ._output import CLEAN, FINDINGS, INTERRUPTED, WrongCall, prints_to_stderr, say, write
from ._problems import problems_in
from ._profiles import TO_TIME, profile_option
from ._recording import Recording, describe_position
from ._svg import draw_svg
from ._targets import Schedule, load, target_options
from ._timing import Timeline

__all__ = ["timeline"]


@click.command()
@target_options
@profile_option
@backend_option
@click.option(
    "--schedule",
    type=click.Choice(["levels", "ready"]),
    help="The schedule to start a package with.  [default: levels]",
)
@timeout_option(60, "Cancel a start that takes longer.")
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, readable=False, writable=True, path_type=Path),
    help="Also draw it in this SVG file.",
)
def timeline(
    target: str,
    scopes: Sequence[str],
    profile: str | None,
    backend: str,
    schedule: Schedule | None,
    timeout: float,
    output: Path | None,
) -> None:
    """Start and stop it for real, and draw a bar per resource.

    A resource that takes more than two seconds is named at once, with the line it is on. Ctrl-C
    stops what has started, and draws that.
    """
    if output is not None:
        _check_output(output)
        output = output.absolute()  # The target may change the current folder.
    loaded = load(target, scopes, schedule)
    container = loaded.build(loaded.choose(profile, TO_TIME))
    with prints_to_stderr():
        recording = Recording(container, backend, timeout)

    if recording.timeline.rows:
        _print(recording.timeline)
    elif recording.timeline.started:
        say(f"{loaded.name} has no singleton resources, so there is nothing to draw.")
    status = _report_trouble(recording, timeout)
    if output is not None and recording.timeline.rows:
        active = container.active_profile
        title = loaded.name + (f", profile {active.lower()}" if active else "")
        try:
            output.write_text(draw_svg(recording.timeline, title), encoding="utf-8")
        except OSError as error:
            raise WrongCall(f"Cannot write {output}: {error.strerror}.") from None
    sys.exit(status)


def _check_output(output: Path) -> None:
    if output.suffix.lower() != ".svg":
        raise WrongCall(f"The picture is an SVG, so {output.name!r} should end in .svg.")
    if not output.parent.is_dir():
        raise WrongCall(f"There is no folder {str(output.parent)!r} to write the picture in.")


def _print(timeline: Timeline) -> None:
    write("\n".join(draw_bars(timeline, shutil.get_terminal_size().columns)))
    say(["", timeline.headline(), *explain_delays(timeline), *timeline.conclusions("->")])


def _report_trouble(recording: Recording, timeout: float) -> int:
    """Print why the start or the stop did not go well, if so, and return the exit status."""
    error, interrupted = recording.error, recording.interrupted
    if interrupted or recording.timed_out:
        say("Interrupted." if interrupted else f"It did not start within {timeout:g} s.", "red")
        for row in recording.timeline.rows:
            if row.start.outcome != "ok":
                say(f"{row.name} was still starting{describe_position(row.start)}")
    for problem in problems_in(error) if error else ():
        say(problem.lines(), "red")
    if interrupted:
        return INTERRUPTED
    return FINDINGS if error or recording.timed_out else CLEAN
