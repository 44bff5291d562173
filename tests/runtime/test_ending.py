"""The end of the program: Ctrl-C, and an event loop that ends under a running container."""

import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import anyio
import pytest

from stanchion import Aborted, LifecycleError, factory
from tests.runtime.clocks import run
from tests.runtime.world import Boom, leaves

UP = ["pool up", "client up", "tx up"]
DOWN = ["client down", "pool down"]
STEPS = {
    "start": ["pool up", "pool down"],
    "body": [*UP, "rollback", *DOWN],
    "busy body": [*UP, "rollback", *DOWN],
    "scoped dispose": [*UP, "commit", *DOWN],
    "dispose": [*UP, "commit", *DOWN],
}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("stage", STEPS)
def test_ctrl_c(backend, stage):
    command = [
        sys.executable,
        "-W",
        "error",
        Path(__file__).with_name("program.py"),
        backend,
        stage,
    ]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            steps = []
            while (line := process.stdout.readline().strip()) not in ("waiting", ""):
                steps.append(line)
            process.send_signal(signal.SIGINT)
            rest, errors = process.communicate("\n", timeout=50)
        finally:
            process.kill()
    assert [*steps, *rest.splitlines()] == STEPS[stage], errors
    assert process.returncode == -signal.SIGINT, errors
    assert errors.endswith("KeyboardInterrupt\n")


def test_a_container_that_was_never_stopped_stops_with_the_loop(singletons, backend, caplog):
    for key in bytes, str:

        def generator() -> Iterator[key]:
            yield None
            singletons.note("generator down")

        singletons.add(factory(generator))
    singletons.resource("B", singletons.resource("A", bytes, str, run=100))
    container = singletons.container()
    run(backend, container.start)
    assert singletons.names("down") == ["B", "A", "generator", "generator"]
    assert isinstance(singletons.outcomes["A"], Aborted)
    assert "never stopped" in caplog.text

    async def again():
        async with container:
            assert container.running

    run(backend, again)
    assert singletons.names("down").count("A") == 2


def test_errors_of_that_stop_are_logged_and_kept(singletons, backend, caplog):
    error = Boom()
    singletons.resource("A", stop=[1, error])
    container = singletons.container()
    run(backend, container.start)
    assert [record.exc_info[1] for record in caplog.records if record.exc_info] == [error]
    with pytest.raises(LifecycleError) as caught:
        run(backend, container.stop)
    assert leaves(caught.value) == [error]


def test_a_scope_that_was_never_left_is_rolled_back_before_the_singletons(scoped):
    scoped.resource("Tx", scoped.resource("Conn", scoped.resource("Pool", scope="singleton")))
    container = scoped.container()

    async def main():
        await container.start()
        await container.create_scope().__aenter__()

    run("asyncio", main)  # On trio, a task cannot end inside a block.
    assert scoped.names("down") == ["Tx", "Conn", "Pool"]
    assert isinstance(scoped.outcomes["Tx"], Aborted)


def test_a_stop_that_is_under_way_as_the_loop_ends_finishes(singletons, backend):
    singletons.resource("B", singletons.resource("A", stop=5), stop=5, run=[1, Boom()])
    container = singletons.container()

    async def main():
        await container.start()
        await anyio.sleep(2)

    run(backend, main)
    assert singletons.names("down") == ["B", "A"]


@pytest.mark.parametrize("starts_container", [False, True])
def test_a_started_scope_that_is_never_stopped_is_rolled_back(scoped, backend, starts_container):
    scoped.resource("Chat")
    container = scoped.container()

    async def main():
        if starts_container:
            await container.start()
        await container.create_scope().start()

    run(backend, main)
    assert type(scoped.outcomes["Chat"]) is Aborted
