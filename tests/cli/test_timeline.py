import re
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from rich.cells import cell_len

from stanchion.cli import _recording
from stanchion.cli._bars import draw_bars
from stanchion.cli._delays import explain_delays
from stanchion.cli._svg import draw_svg
from stanchion.cli._timing import Hold, Row, TimedStep, Timeline
from tests.cli.projects import COMMAND, SHOP, refusal, resource, run, write

on_both_backends = pytest.mark.parametrize("backend", ["asyncio", "trio"])

DB = resource("Db", stop="print('disposed')")
STUCK_AT = "shop.py:16"  # The start of the resource that follows DB.


def three_resources(search_begins=0.3):
    """Search needs only the quick Cache, but by levels it waits for the slow Db too."""
    end = max(0.3, search_begins + 0.3)
    db = Row("Db", 1, [], TimedStep(0, 0.3, "ok"), TimedStep(end + 0.1, end + 0.2, "ok"))
    cache = Row("Cache", 1, [], TimedStep(0, 0.1, "ok"), TimedStep(end + 0.1, end + 0.1, "ok"))
    start = TimedStep(search_begins, search_begins + 0.3, "ok")
    search = Row("Search", 2, [cache], start, TimedStep(end, end + 0.1, "ok"))
    return Timeline([db, cache, search], started=True)


def test_the_critical_path_is_the_slowest_chain():
    timeline = three_resources()
    assert timeline.headline() == "3 resources started in 600 ms and stopped in 200 ms."
    assert timeline.conclusions("->") == [
        "Critical path, 400 ms: Cache -> Search",
        'schedule="ready" would save about 200 ms (33%) of the start.',
    ]


def test_a_start_that_did_not_wait_for_levels_has_made_the_saving():
    assert '"ready" saves about 200 ms' in three_resources(0.1).conclusions("->")[1]


def test_the_bars(capsys, monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    assert draw_bars(three_resources(), 57) == [
        "resource  level   start    stop",
        "Db            1  300 ms  100 ms  ▓▓▓▓▓▓▓▓▓────────────░░░",
        "Cache         1  100 ms  0.0 ms  ███──────────────────░",
        "Search        2  300 ms  100 ms     ······█████████░░░",
        "",
        "█ critical path  ▓ start  · held back  ─ up  ░ stop",
    ]


@pytest.mark.parametrize("width", [30, 41, 55, 80, 200])
def test_the_bars_fit_the_terminal(width, capsys, monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    timeline = three_resources()
    timeline.rows[0].name = "店" * 60
    lines = draw_bars(timeline, width)
    assert max(map(cell_len, lines)) == width
    assert all("░" in line for line in lines[1:4])


def test_the_picture_is_to_scale():
    picture = ElementTree.fromstring(draw_svg(three_resources(), "shop"))
    bars = [(float(bar.get("width")), bar.get("fill")) for bar in picture.findall("{*}rect")]
    (db, ordinary), (cache, critical), (search, also_critical) = bars[2:7:2]
    assert db == search == pytest.approx(3 * cache, abs=0.2)
    assert ordinary != critical == also_critical


def blocked():
    """Model blocks. Cache could have gone on long before, Db could not, and Late has not begun."""
    times = {"Cache": (0, 0.4), "Db": (0, 0.6), "Model": (0, 0.4), "Late": (0.4, 0.5)}
    cache, db, model, late = rows = [Row(n, 1, [], TimedStep(*t, "ok")) for n, t in times.items()]
    turns = [(cache, 0, 0), (db, 0, 0), (model, 0, 0.4), (cache, 0.4, 0.4), (db, 0.6, 0.6)]
    holds = [Hold(began, ended, row, row.name) for row, began, ended in turns]
    rows.append(Row("Search", 2, [late], TimedStep(0.6, 0.8, "ok")))
    return Timeline(rows, started=True, holds=holds)


def test_each_wait_has_its_reason():
    assert explain_delays(blocked()) == [
        "Model held the event loop for 400 ms.",
        "  Move that call to anyio.to_thread.run_sync, or into a plain @factory(in_thread=True).",
        "Cache and Late waited up to 400 ms for the event loop, which Model held.",
        "Search waited 100 ms for level 1, in which Db was the last.",
    ]
    timeline = blocked()
    assert [timeline.own_time(row) for row in timeline.rows[:3]] == [0, 0.6, 0.4]


def test_holds_and_waits_are_drawn(capsys, monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    assert [line.split(" ms ")[1].strip() for line in draw_bars(blocked(), 47)[1:6]] == [
        ":::::::▓",
        "████████████",
        "▒▒▒▒▒▒▒▓",
        "::::::::▓▓",
        "··▓▓▓▓",
    ]
    assert ">holds the loop<" in draw_svg(blocked(), "shop")


HOLDERS = """
    @factory
    def words() -> dict:
        time.sleep(0.15); return {}
    @service
    class Quick: ...
    @service
    @lifecycle
    class Search:
        def __init__(self, words: dict, quick: Quick):
            time.sleep(0.15)
        async def initialize(self):
            async def child(): time.sleep(0.15)
            async with anyio.create_task_group() as tasks: tasks.start_soon(child)
        async def dispose(self):
            for _ in range(6): time.sleep(0.025); await anyio.sleep(0)
"""


@on_both_backends
def test_whoever_holds_the_loop_is_named_with_its_line(backend):
    write("shop.py", HOLDERS + resource("Cache", "await anyio.sleep(0.001)"))
    stdout = run("timeline", "shop", "--backend", backend).stdout
    found = re.findall(
        r"^(.*) held the event loop for .*?s( in .*)?, at (.*)\.\n  (\w+)", stdout, re.M
    )
    assert set(found) >= {
        ("words, built for Search,", "", "shop.py:4", "Give"),
        ("Search", "", "shop.py:11", "Move"),
        ("A task", "", "shop.py:13", "Move"),
        ("Search", " in its dispose", "shop.py:16", "Move"),
    }


def test_bindings_of_one_name_are_told_apart():
    code = """
    def make():
        def pool(**options):
            async def pool() -> int: return 1
            return factory(**options)(pool)
        return Container(components=[pool(name="primary"), pool(name="replica"), pool()])
    """
    write("app.py", code)
    rows = re.findall(r"^(pool.*?) +1 ", run("timeline", "app:make").stdout, re.M)
    assert rows == ["pool (primary)", "pool (replica)", "pool"]


@on_both_backends
def test_resources_are_started_and_stopped_for_real(backend):
    where = "print(type(anyio.Event()).__module__)"
    write("shop.py", DB + resource("Search", where, needs=["Db"]))
    result = run("timeline", "shop", "--backend", backend, "-o", "out.svg")
    assert result.exit_code == 0
    assert re.fullmatch(rf"anyio\S*{backend}\ndisposed\n", result.stderr)
    assert re.findall(r"^(\w+) +(\d) .*█", result.stdout, re.M) == [("Db", "1"), ("Search", "2")]
    assert result.stdout.endswith(
        'Db -> Search\nschedule="ready" would save nothing over "levels".\n'
    )
    assert "Db → Search" in Path("out.svg").read_text(encoding="utf-8")


def test_a_package_can_be_started_when_ready():
    # By levels, Db would wait forever for Search.
    db = resource("Db", "while not up: await anyio.sleep(0.001)")
    write(
        "shop.py",
        "\n    up = []"
        + db
        + resource("Cache")
        + resource("Search", "up.append(1)", needs=["Cache"]),
    )
    assert run("timeline", "shop", "--schedule", "ready").exit_code == 0


def test_no_resources():
    write("shop.py", SHOP)
    result = run("timeline", "shop")
    assert result.exit_code == 0
    assert result.stdout == "shop has no singleton resources, so there is nothing to draw.\n"


@on_both_backends
def test_a_failed_start_names_the_component_and_the_line(backend):
    fail = "await anyio.wait_all_tasks_blocked(); raise ConnectionError('refused')"
    failing = resource("Search", fail, needs=["Db"])
    write("shop.py", DB + failing + resource("Slow", "await anyio.sleep_forever()", needs=["Db"]))
    result = run("timeline", "shop", "--backend", backend, "-o", "out.svg")
    assert (result.exit_code, result.stderr) == (1, "disposed\n")
    assert re.search(r"^Search +2 +failed .*x$", result.stdout, re.M)
    assert re.search(r"^Slow +2 +cancelled .*~$", result.stdout, re.M)
    assert result.stdout.endswith(
        f"{STUCK_AT}: Search failed to initialize: ConnectionError: refused\n"
    )
    assert ">failed<" in Path("out.svg").read_text(encoding="utf-8")


def test_a_failed_stop_is_a_finding():
    write("shop.py", resource("Db", stop="raise OSError('busy')"))
    result = run("timeline", "shop")
    assert result.exit_code == 1
    assert result.stdout.endswith("shop.py:9: Db failed to dispose: OSError: busy\n")


@on_both_backends
def test_a_start_that_exits_the_program_is_a_finding(backend):
    write("shop.py", DB + resource("Search", "raise SystemExit(0)", needs=["Db"]))
    result = run("timeline", "shop", "--backend", backend)
    assert (result.exit_code, result.stderr) == (1, "disposed\n")
    assert result.stdout.endswith(f"{STUCK_AT}: SystemExit: 0\n")


@on_both_backends
def test_a_start_that_hangs_is_given_up(backend):
    write("shop.py", DB + resource("Search", "await anyio.sleep_forever()"))
    result = run("timeline", "shop", "--backend", backend, "--timeout", "0.5")
    assert (result.exit_code, result.stderr) == (1, "disposed\n")
    assert result.stdout.endswith(
        f"within 0.5 s.\nSearch was still starting, waiting at {STUCK_AT}\n"
    )


@on_both_backends
def test_a_start_that_blocks_the_loop_is_named_meanwhile(backend, monkeypatch):
    monkeypatch.setattr(_recording, "_SLOW_AFTER", 0.2)
    until_named = "while b'Search is' not in seen(): time.sleep(0.01)"
    write(
        "shop.py",
        resource("Search", until_named) + "    import sys; seen = sys.stderr.buffer.getvalue",
    )
    result = run("timeline", "shop", "--backend", backend)
    assert result.stderr == "Search is still starting, blocking the event loop at shop.py:7\n"


@pytest.mark.skipif(sys.platform == "win32", reason="no SIGINT to send")
@on_both_backends
def test_ctrl_c_disposes_and_reports_all_there_is(backend):
    failing = resource("Cache", stop="raise OSError('busy')")
    write("shop.py", DB + resource("Search", "await anyio.sleep(100)", needs=["Db"]) + failing)
    with subprocess.Popen(
        [*COMMAND, "timeline", "shop", "--backend", backend],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
    ) as process:
        assert process.stderr.readline() == f"Search is still starting, waiting at {STUCK_AT}\n"
        process.send_signal(signal.SIGINT)
        stdout, stderr = process.communicate(timeout=60)
    assert (process.returncode, stderr.splitlines()[0]) == (130, "disposed")
    assert f"Interrupted.\nSearch was still starting, waiting at {STUCK_AT}\n" in stdout
    assert "OSError: busy" in stdout + stderr


@pytest.mark.parametrize(
    ("output", "message"), [("out.png", "should end in .svg"), ("no/out.svg", "no folder 'no'")]
)
def test_a_bad_output_is_refused_before_anything_starts(output, message):
    write("shop.py", DB)
    assert message in refusal("timeline", "shop", "-o", output)


@pytest.mark.parametrize("seconds", ["0", "nan", "soon"])
def test_a_timeout_is_a_positive_number(seconds):
    write("shop.py", DB)
    assert run("timeline", "shop", "--timeout", seconds).exit_code == 2


def test_without_trio_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "trio", None)
    result = run("timeline", "shop", "--backend", "trio")
    assert result.exit_code == 2
    assert 'the "trio" extra' in result.stderr


def test_the_attempts_of_one_resource_are_one_row():
    code = """
    errors = [OSError(), OSError()]
    @factory(retry=Retry(delay=0.02))
    async def flaky() -> int:
        if errors: raise errors.pop()
        return 1
    """
    write("shop.py", code)
    result = run("timeline", "shop")
    assert result.exit_code == 0
    assert len(re.findall(r"^flaky +1 .*x.*█", result.stdout, re.M)) == 1
    assert "1 resource started" in result.stdout
    assert re.search(r"^flaky lost .*s to 2 failed attempts", result.stdout, re.M)


def test_a_resource_in_a_thread_is_located_and_holds_nothing(monkeypatch):
    monkeypatch.setattr(_recording, "_SLOW_AFTER", 0.2)
    code = """
    import sys; seen = sys.stderr.buffer.getvalue
    @factory(in_thread=True)
    def model() -> int:
        while b"model is" not in seen(): time.sleep(0.01)
        return 1
    """
    write("shop.py", code)
    result = run("timeline", "shop")
    assert result.stderr == "model is still starting, in its thread at shop.py:5\n"
    assert "shop.py:5" not in result.stdout
