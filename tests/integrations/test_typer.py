"""What is particular to Typer. The rest is in life_cycle/."""

from __future__ import annotations

import asyncio
import sys
from contextlib import contextmanager
from typing import Annotated

import pytest
import typer
from typer.core import TyperGroup
from typer.testing import CliRunner

from stanchion import Container, ServiceNotFoundError
from stanchion.integrations.typer import Inject, setup
from tests.integrations.ledger import Transaction, Unbound, make_container


@pytest.fixture
def app(log):
    app = typer.Typer()
    setup(app, Container())
    setup(app, make_container(log))  # It replaces the first.
    return app


def run(app, *arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def upper(value: str, tx: Inject[Transaction]):
    tx.append("option")
    return value.upper()


@pytest.mark.parametrize("when", ["before", "after"])
def test_all_that_runs_in_an_invocation_shares_one_scope(log, when):
    class Own(TyperGroup):
        def invoke(self, ctx):
            log.append("own class")
            return super().invoke(ctx)

    def result(value, tx: Inject[Transaction], **options):
        tx.append(value)

    def closing(tx: Inject[Transaction]):
        tx.append("close")

    app, users = typer.Typer(cls=Own, result_callback=result), typer.Typer()
    if when == "before":
        setup(app, make_container(log))
    app.add_typer(users, name="users")

    @app.callback()
    def main(
        ctx: typer.Context,
        tx: Inject[Transaction],
        name: Annotated[str, typer.Option(callback=upper)] = "ada",
    ):
        ctx.call_on_close(closing)
        tx.append(name)

    @users.command()
    async def add(tx: Inject[Transaction], count: int = typer.Argument(1)):
        tx.append(count)
        return "result"

    if when == "after":
        setup(app, make_container(log))
    assert run(app, "users", "add", "2").exit_code == 0
    assert log == ["start", "own class", "commit ['option', 'ADA', 2, 'result', 'close']", "stop"]


@pytest.mark.parametrize("how", ["Exit", "ctx", "sys"])
@pytest.mark.parametrize("code", [0, 3])
def test_only_exit_code_zero_commits(app, log, how, code):
    @app.command()
    def leave(ctx: typer.Context, tx: Inject[Transaction]):
        if how == "Exit":
            raise typer.Exit(code)
        (ctx if how == "ctx" else sys).exit(code)

    assert run(app).exit_code == code
    assert log == ["start", "rollback []" if code else "commit []", "stop"]


def test_help_shows_no_injected_parameter_and_starts_nothing(app, log):
    @app.command()
    def greet(name: str, hidden: Inject[Transaction]):
        """Say hello."""

    output = run(app, "--help").output.lower()
    assert ("say hello" in output, "name" in output, "hidden" in output) == (True, True, False)
    assert log == []


def test_a_missing_binding_fails_before_any_command_runs(app):
    @app.command()
    def fine():
        pytest.fail("it ran")

    @app.command()
    def other(thing: Inject[Unbound]): ...

    with pytest.raises(ServiceNotFoundError, match="'thing'"):
        run(app, "fine")


def test_a_place_that_nothing_fills_is_refused(app):
    @app.command()
    def greet(name: Annotated[str, typer.Option(parser=upper)] = None): ...  # noqa: RUF013

    with pytest.raises(TypeError, match="Nothing would fill the parameter 'tx' of upper"):
        run(app)


def test_misuse_is_explained():
    with pytest.raises(TypeError, match=r"typer\.Typer"):
        setup(upper, Container())


@pytest.mark.parametrize("fails", [False, True])
def test_the_contexts_resources_close_before_the_scope(app, log, fails):
    @contextmanager
    def batch(tx):
        try:
            yield
        except LookupError:
            tx.append("discarded")
            raise
        tx.append("flushed")

    @app.command()
    def load(ctx: typer.Context, tx: Inject[Transaction]):
        ctx.call_on_close(lambda: tx.append("closed"))
        ctx.with_resource(batch(tx))
        if fails:
            raise LookupError

    assert CliRunner().invoke(app, []).exit_code == fails
    outcome = "rollback ['discarded', 'closed']" if fails else "commit ['flushed', 'closed']"
    assert log == ["start", outcome, "stop"]


@pytest.mark.parametrize("kind", ["plain", "async"])
def test_a_global_option_reaches_the_function_that_makes_the_container(kind):
    app, chosen, loops = typer.Typer(), {}, []
    setup(app, lambda: Container(instances={str: chosen["url"]}))

    def options(url: str = "default"):
        chosen["url"] = url

    async def async_options(url: str = "default"):
        options(url)
        loops.append(asyncio.get_running_loop())

    app.callback()(options if kind == "plain" else async_options)

    @app.command()
    async def show(url: Inject[str]):
        loops.append(asyncio.get_running_loop())
        print(url)

    assert run(app, "--url", "staging", "show").output == "staging\n"
    assert len(set(loops)) == 1  # What the callback has opened on its loop is fit for the command.
    assert loops[0].is_closed()


def test_help_below_an_async_callback_starts_nothing(app, log):
    app.command("load")(lambda: None)

    @app.callback()
    async def options():
        log.append(asyncio.get_running_loop())

    assert run(app, "load", "--help").exit_code == 0
    [loop] = log
    assert loop.is_closed()


@pytest.mark.parametrize("caller", ["plain", "async"])
def test_a_command_may_invoke_an_async_one(app, log, caller):
    @app.command()
    async def migrate():
        log.append("migrated")

    async def seed(tx: Inject[Transaction]):
        tx.append("seeded")

    @app.command()
    def plain(ctx: typer.Context):
        ctx.invoke(migrate)
        ctx.invoke(seed)

    @app.command("async")
    async def asynchronous(ctx: typer.Context):
        await ctx.invoke(migrate)
        await ctx.invoke(seed)

    assert run(app, caller).exit_code == 0
    assert log == ["start", "migrated", "commit ['seeded']", "stop"]
