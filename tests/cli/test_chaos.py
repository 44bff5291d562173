import json
import os
import shlex
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.cli.projects import COMMAND, HOSTILE, SHOP, refusal, resource, run, write

SOUND = resource("Db", "await anyio.sleep(0.001)")

CARELESS = """
    @service
    @lifecycle
    class Db:
        async def initialize(self):
            try:
                await anyio.sleep(0.03)
            except BaseException:
                print("ignored")
        async def dispose(self): ...
"""

PER_JOB = """
    @factory(scope=Scope.REQUEST)
    async def session(job: Supplied[int]) -> AsyncIterator[str]:
        yield "session"

    async def one_job(container):
        async with container.create_scope(values={int: 1}): ...
"""


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_sound_code_is_clean(backend):
    write("shop.py", SOUND)
    result = run("chaos", "shop", "--backend", backend, "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, result.stderr) == (0, "")
    assert report.pop("runs") > 5
    assert report == {"ok": True, "findings": [], "skipped": []}


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_finding_has_its_place(backend):
    write("shop.py", CARELESS)
    result = run("chaos", "shop", "--backend", backend, "--json")
    [finding] = json.loads(result.stdout)["findings"]
    assert result.exit_code == 1
    assert (finding["kind"], finding["component"]) == ("swallowed-cancellation", "Db")
    assert finding["file"] == "shop.py"
    assert 6 <= finding["line"] <= 9


def test_a_finding_can_be_replayed_as_it_is_printed():
    name = HOSTILE.replace("\x1b", "$(x)")
    write("shop.py", f"{CARELESS}    Db.__name__ = {name!r}")
    finding, when, replay, _ = run("chaos", "shop").stdout.splitlines()
    assert finding.startswith("shop.py:")
    assert name in finding
    again = run("chaos", "shop", *shlex.split(replay.removeprefix("  replay: ")))
    assert again.stdout.splitlines() == [finding, when, replay, "1 finding in 2 runs."]


def test_a_scenario_reaches_what_needs_supplied_values():
    write("shop.py", PER_JOB)
    assert "Skipped: session was never started" in run("chaos", "shop").stdout
    assert run("chaos", "shop", "--scenario", "shop:one_job").stdout.startswith("0 findings in ")


def test_production_is_not_broken_by_default_and_a_sweep_of_nothing_says_so():
    write("shop.py", SHOP)
    result = run("chaos", "shop")
    assert result.stderr.startswith("Using the profile test.")
    assert "No fault was injected" in result.stdout


def test_a_container_that_never_starts_is_a_finding():
    write("shop.py", resource("Db", "raise ConnectionError('refused')"))
    result = run("chaos", "shop", "--json")
    [problem] = json.loads(result.stdout)["problems"]
    assert result.exit_code == 1
    assert "ConnectionError('refused')" in problem["message"]
    assert (problem["file"], problem["line"]) == ("shop.py", 7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("app:container", "Each run needs a new container"),
        ("shop --only Db.initialise:fail", "'Db.initialize:fail'"),
        ("shop --scenario app", "--scenario takes module:function"),
        ("shop --scenario app:contaner", "Did you mean 'container'?"),
    ],
)
def test_a_wrong_call_gets_one_line(call, message):
    write("shop.py", SOUND)
    write("app.py", "\ncontainer = Container(packages='shop')")
    assert message in refusal("chaos", *call.split())


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar_and_the_pipe_gets_none():
    write("shop.py", SOUND)
    screen, terminal = os.openpty()
    with subprocess.Popen(
        [*COMMAND, "chaos", "shop", "--json"],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    ) as process:
        os.close(terminal)
        shown = b""
        with open(screen, "rb", buffering=0) as file, suppress(OSError):  # Linux's end of file.
            while chunk := file.read(4096):
                shown += chunk
        runs = json.load(process.stdout)["runs"]
    assert f"2/{runs}".encode() in shown
    assert f"{runs}/{runs}".encode() in shown


def test_a_finding_can_be_excused_and_a_stale_excuse_fails():
    write("shop.py", CARELESS)
    excuse = "--excuse", "Db:swallowed-cancellation", "until the rewrite"
    result = run("chaos", "shop", *excuse, "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["findings"], report["excused"][0]["library"]) == (0, [], None)
    result = run("chaos", "shop", *excuse, "--excuse", "Db:hang", "it was slow")
    assert result.exit_code == 1
    assert result.stdout.startswith("Stale excuse: nothing matches 'Db:hang'. Remove it.\n")
    assert refusal("chaos", "shop", "--excuse", "Db:hang", "").endswith("needs a reason.")
