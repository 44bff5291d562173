"""Small projects in the current folder, and ways to run the command on them."""

import importlib
import os
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

from click.testing import CliRunner

from stanchion.cli._group import group

COMMAND = [sys.executable, "-B", "-m", "stanchion"]

# One line, so that line N of a module's text is line N + 1 of its file.
IMPORTS = "import anyio, time; from typing import *; from stanchion import *"

SHOP = """
    class Mail(Protocol): ...

    @adapter.for_(Mail, profile=Profile.PRODUCTION)
    class Smtp: ...

    @adapter.for_(Mail, profile=[Profile.TEST, "perf"])
    class Outbox: ...

    @service(scope=Scope.REQUEST)
    class Orders:
        def __init__(self, mail: Mail):
            raise AssertionError("constructed")
"""

HOSTILE = """[bold red]x[/] <b a="1">&amp; 'é店' \x1b[2J"""


def write(path, text=""):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(IMPORTS + dedent(text), encoding="utf-8")
    importlib.invalidate_caches()


def resource(name, start="pass", stop="pass", needs=()):
    """Nine lines, of which ``start`` is the sixth and ``stop`` the eighth."""
    parameters = "".join(f", {need.lower()}: {need}" for need in needs)
    return f"""
    @service
    @lifecycle
    class {name}:
        def __init__(self{parameters}): ...
        async def initialize(self):
            {start}
        async def dispose(self):
            {stop}
"""


def run(*args, color=False, **settings):
    return CliRunner(**settings).invoke(group, args, color=color, catch_exceptions=False)


def run_process(*args, cwd=None, **env):
    return subprocess.run(
        [*COMMAND, *args],
        cwd=cwd,
        env=os.environ | env,
        capture_output=True,
        encoding=env.get("PYTHONIOENCODING", "utf-8"),
        timeout=120,
    )


def refusal(*args):
    """The one line with which a wrong call is turned down."""
    result = run(*args)
    assert (result.exit_code, result.stdout) == (2, "")
    [line] = [line for line in result.stderr.splitlines() if not line.startswith("Using the")]
    return line.removeprefix("Error: ")
