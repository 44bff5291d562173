"""Exit, Ctrl-C and fork, which need a process of their own."""

import signal

import pytest

from tests.integrations.blocking.processes import (
    assert_each_process_stopped_its_own_pool,
    posix_only,
    python,
)

pytestmark = [posix_only, pytest.mark.parametrize("backend", ["asyncio", "trio"])]


def script(name, backend, folder):
    return python("-m", "tests.integrations.blocking.script", name, backend, folder=folder)


def test_it_stops_when_the_process_exits(backend, tmp_path):
    with script("never_stops", backend, tmp_path) as process:
        assert process.wait() == 0
    assert process.output() == ""
    assert_each_process_stopped_its_own_pool(process)


@pytest.mark.parametrize("place", ["a_call", "the_thread", "the_start", "the_stop"])
def test_ctrl_c_disposes_everything_and_ends_the_program(backend, place, tmp_path):
    with script(f"waits_in_{place}", backend, tmp_path) as process:
        process.until("order", "hanging")
        process.popen.send_signal(signal.SIGINT)
        (tmp_path / "interrupted").touch()
        assert process.wait() == -signal.SIGINT, process.output()
    assert_each_process_stopped_its_own_pool(process)
    assert "commit" not in process.notes("order")
    assert ("disconnect" in process.notes("order")) == (place in ("a_call", "the_thread"))


@pytest.mark.parametrize("name", ["forks", "forks_with_a_function", "forks_before_the_start"])
def test_a_forked_child_has_its_own_resources_and_leaves_its_parents(backend, name, tmp_path):
    with script(name, backend, tmp_path) as process:
        assert process.wait() == 0, process.output()
    assert_each_process_stopped_its_own_pool(process)
    assert process.notes("file") == ["closed by its opener"] * 2
    if name != "forks_before_the_start":
        assert process.notes("order") == ["begin", "commit", "disconnect"]
