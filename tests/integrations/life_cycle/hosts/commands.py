"""The shop on each framework for command lines."""

import types
from contextlib import contextmanager
from functools import partial

from stanchion import Supplied
from stanchion.integrations import Inject
from tests.integrations.orders import Order


def command_line(runner, app):
    def ask(kind, order):
        result = runner.invoke(app, [kind, order])
        return {0: result.stdout.strip(), 1: "failed", 2: "refused"}[result.exit_code]

    return types.SimpleNamespace(ask=ask)


@contextmanager
def click(shop, key):
    import click
    from click.testing import CliRunner

    from stanchion.integrations.click import setup

    def order(ctx: Supplied[click.Context]) -> Order:
        return shop.order(ctx.params["order"])

    app = click.Group()
    setup(app, shop.container(order))

    @app.command()
    @click.argument("order")
    def plain(order, checkout: Inject[key]):
        click.echo(checkout.run())

    @app.command("async")
    @click.argument("order")
    async def asynchronous(order, checkout: Inject[key]):
        click.echo(await checkout.arun())

    @app.command()
    @click.argument("order")
    def nothing(order):
        click.echo("done")

    shop.refusal = partial(click.BadParameter, "taken")
    yield command_line(CliRunner(), app)


@contextmanager
def typer(shop, key):
    import typer
    from typer.testing import CliRunner

    from stanchion.integrations.typer import setup

    def order(ctx: Supplied[typer.Context]) -> Order:
        return shop.order(ctx.params["order"])

    app = typer.Typer()
    setup(app, shop.container(order))

    @app.command()
    def plain(order: str, checkout: Inject[key]):
        typer.echo(checkout.run())

    @app.command("async")
    async def asynchronous(checkout: Inject[key], order: str):
        typer.echo(await checkout.arun())

    @app.command()
    def nothing(order: str):
        typer.echo("done")

    shop.refusal = partial(typer.BadParameter, "taken")
    yield command_line(CliRunner(), app)
