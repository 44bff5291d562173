"""What is particular to Typer. The rest is in life_cycle/."""

from __future__ import annotations

import sys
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
