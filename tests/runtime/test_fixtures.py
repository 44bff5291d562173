"""Containers and scopes as ``yield`` fixtures, under each of pytest's async plugins."""

import subprocess
import sys

import pytest

SUITE = """
from collections.abc import AsyncIterator

import anyio
import pytest

from stanchion import Container, background, factory, lifecycle

log = []


@lifecycle
class Pool:
    async def initialize(self):
        self.crash = anyio.Event()

    @background
    async def watch(self):
        await self.crash.wait()
        raise ConnectionError("the pool broke")

    async def dispose(self):
        await anyio.sleep(0)
        log.append("pool down")


@factory(scope="request")
async def tx(pool: Pool) -> AsyncIterator[int]:
    async with anyio.create_task_group() as group:
        group.start_soon(anyio.sleep_forever)
        yield 1
        group.cancel_scope.cancel()
    log.append("commit")


@factory(scope="request", inline=True)
async def span(number: int) -> AsyncIterator[str]:
    yield "span"
    log.append("span down")


@pytest.fixture
def expected():
    log.clear()
    yield (steps := [])
    print("in order" if log == steps else log)


@pytest.fixture
async def container(expected):
    async with Container(components=[Pool, tx, span]) as container:
        yield container


@pytest.fixture
async def started(expected):
    container = Container(components=[Pool])
    await container.start()
    yield container
    await container.stop()


@pytest.fixture
async def scope(container):
    async with container.create_scope() as scope:
        yield scope


async def test_resources_are_up(scope, expected):
    expected += ["span down", "commit", "pool down"]
    await anyio.sleep(0)
    assert (scope[int], scope[str]) == (1, "span")


async def test_crash(CRASHING, expected):
    expected += ["pool down"]
    CRASHING[Pool].crash.set()
    while CRASHING.running:
        await anyio.sleep(0)
"""

PLUGINS = {"asyncio": "asyncio_mode=auto", "trio": "trio_mode=true", "anyio": "anyio_mode=auto"}


@pytest.mark.parametrize(
    ("plugin", "crashing"), [*((plugin, "container") for plugin in PLUGINS), ("anyio", "started")]
)
def test_yield_fixtures(plugin, crashing, tmp_path):
    (tmp_path / "test_suite.py").write_text(SUITE.replace("CRASHING", crashing))
    module = {"asyncio": "pytest_asyncio.plugin", "trio": "pytest_trio.plugin"}
    command = [sys.executable, "-m", "pytest", "-rA", "-s", "--disable-plugin-autoload"]
    command += ["-p", module.get(plugin, "anyio.pytest_plugin"), "-o", PLUGINS[plugin]]
    command += ["-p", "stanchion.testing.pytest_plugin"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    summary = done.stdout.partition("short test summary info")[2].splitlines()
    failed = [line for line in summary if line.startswith(("FAILED", "ERROR"))]
    backends = 2 if plugin == "anyio" else 1
    assert done.stdout.count("in order\n") == 2 * backends, done.stdout
    assert ["::test_crash" in line for line in failed] == [True] * backends, done.stdout
    assert "ConnectionError: the pool broke" in done.stdout
