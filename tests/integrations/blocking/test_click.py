import signal

import click
import pytest
from click.testing import CliRunner

from stanchion import Container, ServiceNotFoundError
from stanchion.integrations.blocking import Bridge
from stanchion.integrations.click import Inject, setup
from tests.integrations.blocking.command import cli
from tests.integrations.blocking.processes import (
    assert_each_process_stopped_its_own_pool,
    posix_only,
    python,
)
from tests.integrations.blocking.shop import read
from tests.integrations.orders import Unbound

commands = pytest.mark.parametrize("command", ["plain", "async"])


def real(*arguments, folder, **env):
    return python("-m", "tests.integrations.blocking.command", *arguments, folder=folder, env=env)


@posix_only
@commands
def test_a_real_command_starts_commits_and_stops(command, tmp_path):
    with real(command, folder=tmp_path) as process:
        assert process.wait() == 0
    assert process.output() == f"{process.popen.pid}\n"
    assert process.notes("order") == ["begin", "commit", "disconnect"]
    assert_each_process_stopped_its_own_pool(process)


@posix_only
def test_a_failed_start_names_the_component(tmp_path):
    with real("plain", folder=tmp_path, FAIL_START="1") as process:
        assert process.wait() == 1
    assert "Pool failed to initialize" in process.output()


@posix_only
def test_ctrl_c_aborts_and_disposes(tmp_path):
    with real("--mode=hangs", "async", folder=tmp_path) as process:
        process.until("order", "hanging")
        process.popen.send_signal(signal.SIGINT)
        assert process.wait() == 1
    assert process.output().strip() == "Aborted!"
    assert process.notes("order") == ["begin", "hanging", "disconnect"]
    assert_each_process_stopped_its_own_pool(process)


@commands
@pytest.mark.parametrize(
    ("mode", "notes"),
    [
        ("refuses", ["begin", "rollback:ClickException"]),
        ("refused-at-begin", []),
        ("refused-at-commit", ["begin"]),
    ],
)
def test_a_click_exception_is_shown_by_click(command, mode, notes, journal):
    result = CliRunner().invoke(cli, ["--mode", mode, command])
    assert (result.exit_code, result.stderr) == (1, "Error: taken\n")
    assert read(journal, "order") == [*notes, "disconnect"]
    assert len(read(journal, "pool")) == 2


@commands
def test_a_failed_commit_is_no_success(command, journal):
    result = CliRunner().invoke(cli, ["--mode=fails-to-commit", command])
    assert (result.exit_code, str(result.exception)) == (1, "the disk is full")


@pytest.mark.parametrize("how", ["ctx", "sys"])
@pytest.mark.parametrize("code", [0, 3])
def test_only_exit_code_zero_commits(how, code, journal):
    assert CliRunner().invoke(cli, ["leave", how, str(code)]).exit_code == code
    assert ("commit" in read(journal, "order")) == (code == 0)


@pytest.mark.parametrize("arguments", [["--help"], ["plain", "--help"], ["nothing"]])
def test_what_injects_nothing_starts_nothing(arguments, journal):
    result = CliRunner().invoke(cli, arguments)
    assert result.exit_code == 0
    assert "checkout" not in result.output.lower()
    assert not journal.exists()


def test_a_group_shares_its_scope_with_a_command_that_it_loads_late(journal):
    assert CliRunner().invoke(cli, ["lazy", "anything"], catch_exceptions=False).exit_code == 0
    assert read(journal, "order") == ["begin", "commit", "disconnect"]


def test_a_missing_binding_fails_before_any_command_runs():
    group = click.Group(commands=[click.Command("fine", callback=pytest.fail)])
    setup(group, Container())

    @group.command()
    def other(thing: Inject[Unbound]): ...

    with pytest.raises(ServiceNotFoundError, match="'thing'"):
        CliRunner().invoke(group, ["fine"], catch_exceptions=False)


def test_a_second_setup_replaces_the_first_and_a_running_bridge_is_left_running():
    @click.command()
    def greet(name: Inject[str]):
        click.echo(name)

    setup(greet, Container(instances={str: "real"}))
    with Bridge(Container(instances={str: "fake"})) as bridge:
        setup(greet, bridge)
        assert CliRunner().invoke(greet).output == "fake\n"
        assert bridge.running
