import json
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.cli.projects import COMMAND, HOSTILE, SHOP, resource, run, run_process, write

SHOWN = HOSTILE.replace("\x1b", "\\x1b")
RENAMED = resource("Db") + f"    Db.__name__ = {HOSTILE!r}"


def test_names_stay_text_in_the_terminal():
    write("shop.py", RENAMED)
    assert run("explain", "shop", "Db", color=True).stdout == f"{SHOWN} (singleton, level 1)\n"
    timeline = run("timeline", "shop", color=True, env={"COLUMNS": "150"}).stdout
    assert timeline.count(SHOWN) == 2
    assert "\x1b[2J" not in timeline


def test_names_stay_text_in_problems():
    write("shop.py", f"{RENAMED}\n    Db.__init__ = lambda self, x: None")
    assert f"of {SHOWN}" in run("check", "shop", color=True).stdout
    assert HOSTILE in json.loads(run("check", "shop", "--json").stdout)["problems"][0]["message"]


def test_names_stay_text_in_the_picture():
    write("shop.py", RENAMED)
    run("timeline", "shop", "-o", "out.svg")
    elements = list(ElementTree.parse("out.svg").iter())
    assert {e.tag.partition("}")[2] for e in elements} == {"svg", "title", "rect", "line", "text"}
    assert any(element.text.endswith(SHOWN) for element in elements if element.text)


@pytest.mark.parametrize("call", ["explain shop Db", "timeline shop"])
def test_what_cannot_be_encoded_is_escaped(call):
    write("shop.py", RENAMED)
    assert "'é\\u5e97'" in run(*call.split(), charset="cp1252").stdout


def test_diagrams_are_utf_8_whatever_the_locale():
    write("shop.py", RENAMED)
    assert "é店" in run("graph", "shop", "-f", "dot", charset="cp1252").stdout_bytes.decode()


@pytest.mark.parametrize("command", ["check", "timeline"])
@pytest.mark.parametrize(
    ("terminal", "no_color", "coloured"), [(True, "", True), (True, "1", False), (False, "", False)]
)
def test_colour(command, terminal, no_color, coloured):
    write("shop.py", resource("Db"))
    result = run(command, "shop", color=terminal, env={"NO_COLOR": no_color})
    assert ("\x1b[" in result.stdout) == coloured


def test_what_the_target_prints_goes_to_stderr():
    noise = """
    import atexit, os, sys
    print("printed")
    sys.__stdout__.write("buffered\\n")
    os.write(1, b"written\\n")
    atexit.register(print, "leaving")
    """
    write("shop.py", SHOP + noise)
    result = run_process("check", "shop", "--json")
    assert json.loads(result.stdout)["ok"]
    assert set(result.stderr.split()) == {"printed", "buffered", "written", "leaving"}


@pytest.mark.skipif(sys.platform == "win32", reason="pipes break differently there")
@pytest.mark.parametrize(("call", "status"), [("graph shop -p test", 0), ("check shop -p ci", 1)])
def test_a_closed_pipe_is_quiet_and_keeps_the_status(call, status):
    write("shop.py", SHOP)
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = subprocess.run(
            [*COMMAND, *call.split()], stdout=pipe, stderr=subprocess.PIPE, timeout=120
        )
    assert (done.returncode, done.stderr) == (status, b"")


def test_a_thread_that_the_target_leaves_does_not_keep_the_command_from_ending():
    thread = (
        "    import threading; threading.Thread(target=threading.Event().wait, name='T').start()"
    )
    write("shop.py", SHOP + thread)
    result = run_process("check", "shop", "-p", "ci")
    assert (result.returncode, result.stderr) == (1, "Not waiting for these threads: ['T']\n")


@pytest.mark.parametrize("missing", ["click", "rich"])
def test_without_the_extra_it_says_how_to_install_it(missing):
    Path("sitecustomize.py").write_text(f"import sys; sys.modules[{missing!r}] = None")
    result = run_process("--help", PYTHONPATH=os.getcwd())
    assert result.returncode == 2
    assert f'needs {missing}, which comes with the "cli" extra' in result.stderr
    assert "[cli] @ git+" in result.stderr


SPLIT = "one\nfake.py:1: two"
BROKEN = f"""
    class Port(Protocol): ...
    @service(scope={SPLIT!r})
    class User:
        def __init__(self, port: Port): ...
    @factory(profile={SPLIT!r})
    def number() -> int: ...
    Port.__name__ = User.__name__ = {SPLIT!r}
"""


@pytest.mark.parametrize(
    ("source", "call"),
    [
        (BROKEN, ["check", "shop"]),
        (BROKEN, ["graph", "shop"]),
        (resource("Db"), ["check", "shop", "-p", "ci", "--scope", SPLIT, "--scope", SPLIT]),
        (resource("Db"), ["explain", "shop", "Db"]),
        (resource("Db"), ["timeline", "shop"]),
        (resource("Db", start="1 / 0"), ["timeline", "shop"]),
        (resource("Db", start="1 / 0"), ["chaos", "shop"]),
        (resource("Db", stop="1 / 0"), ["chaos", "shop"]),
    ],
)
def test_a_line_break_in_a_name_does_not_split_a_line(source, call):
    write("shop.py", source + f"    Db.__name__ = {SPLIT!r}" * (source != BROKEN))
    output = run(*call).output
    assert "one\\nfake.py:1: two" in output
    assert not [line for line in output.splitlines() if line.lstrip().startswith("fake.py")]
