"""Click's callbacks other than commands."""

from dataclasses import dataclass

import click
import pytest
from click.shell_completion import ShellComplete
from click.testing import CliRunner

from stanchion.integrations.click import Inject, setup
from tests.integrations.ledger import Transaction, make_container


def note(ctx, param, value, tx: Inject[Transaction]):
    tx.append(param.name)
    if value == "bad":
        raise click.BadParameter("no such user")
    return value


@pytest.fixture
def app(log):
    def default(tx: Inject[Transaction]):
        return "ada"

    def closing(tx: Inject[Transaction]):
        tx.append("close")

    @click.group()
    @click.option("--user", callback=note, default=default)
    @click.pass_context
    def app(ctx, user):
        ctx.call_on_close(closing)

    setup(app, make_container(log))

    @app.command()
    @click.option("--item", callback=note)
    def buy(item, tx: Inject[Transaction]):
        tx.append("command")
        return "result"

    @app.result_callback()
    async def finish(result, user, tx: Inject[Transaction]):
        tx += [result, user]

    return app


def test_they_share_the_commands_scope(app, log):
    assert CliRunner().invoke(app, ["buy"], catch_exceptions=False).exit_code == 0
    assert log == ["start", "commit ['user', 'item', 'command', 'result', 'ada', 'close']", "stop"]


@pytest.mark.parametrize(
    ("arguments", "entries"),
    [(["--user=bad", "buy"], ["user"]), (["buy", "--item=bad"], ["user", "item", "close"])],
)
def test_a_refused_option_rolls_back(app, log, arguments, entries):
    result = CliRunner().invoke(app, arguments)
    assert (result.exit_code, "no such user" in result.stderr) == (2, True)
    assert log == ["start", f"rollback {entries}", "stop"]


def test_a_command_that_is_parsed_and_not_run_rolls_back(app, log):
    with app.make_context("app", ["buy"]):
        pass
    assert log == ["start", "rollback ['user']", "stop"]


def test_a_commits_exception_that_takes_no_attributes_comes_out_as_itself(log):
    @dataclass(frozen=True)
    class Taken(Exception):
        pass

    @click.command()
    def app(tx: Inject[Transaction]):
        tx.fail_to_commit(Taken())

    setup(app, make_container(log))
    with pytest.raises(Taken):
        app.main([], standalone_mode=False)
    assert log == ["start", "stop"]


def test_shell_completion_leaves_nothing_running(app, log):
    completions = ShellComplete(app, {}, "app", "_COMPLETE").get_completions(["buy"], "--it")
    assert [item.value for item in completions] == ["--item"]
    assert log.count("start") == log.count("stop") > 0


@pytest.mark.parametrize("caller", ["group", "command"])
def test_an_async_callback_awaits_what_it_invokes(log, caller):
    async def greet():
        log.append("hello")

    async def audit(tx: Inject[Transaction]):
        tx.append("audit")

    @click.pass_context
    async def callback(ctx):
        if ctx.command.name == caller:
            await ctx.invoke(greet)
            await ctx.invoke(audit)

    group = click.Group("group", [click.Command("command", callback=callback)], callback=callback)
    setup(group, make_container(log))
    CliRunner().invoke(group, ["command"], catch_exceptions=False)
    assert (sorted(log[:2]), log[2:]) == (["hello", "start"], ["commit ['audit']", "stop"])
