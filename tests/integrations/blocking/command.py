import sys

import click

from stanchion import Scope, Supplied, factory
from stanchion.integrations.click import Inject, setup
from tests.integrations.blocking.shop import Checkout, make_container
from tests.integrations.orders import Order


@factory(scope=Scope.REQUEST)
def order(ctx: Supplied[click.Context]) -> Order:
    return Order("order", ctx.find_root().params["mode"], lambda: click.ClickException("taken"))


@click.group()
@click.option("--mode", default="ok")
def cli(mode): ...


@cli.command()
def plain(checkout: Inject[Checkout]):
    click.echo(checkout.run())


setup(cli, make_container(order))


@cli.command("async")
async def asynchronous(checkout: Inject[Checkout]):
    click.echo(await checkout.arun())


@cli.command()
def nothing(): ...


@cli.command()
@click.argument("how")
@click.argument("code", type=int)
@click.pass_context
def leave(ctx, checkout: Inject[Checkout], how, code):
    (ctx if how == "ctx" else sys).exit(code)


class Lazy(click.Group):
    def get_command(self, ctx, name):
        @click.command()
        @click.pass_obj
        async def loaded(groups, checkout: Inject[Checkout]):
            assert checkout is groups
            await checkout.arun()

        return loaded


@cli.group(cls=Lazy)
@click.pass_context
def lazy(ctx, checkout: Inject[Checkout]):
    ctx.obj = checkout


if __name__ == "__main__":
    cli()
