"""A plain generator can reset its context variable, whichever task was the first to ask for it."""

from collections.abc import Iterator
from contextvars import ContextVar

import anyio
import pytest

from stanchion import Container, Scope, factory

tenant = ContextVar("tenant", default=None)


class Session: ...


@factory(scope=Scope.REQUEST)
def session(log: list[str]) -> Iterator[Session]:
    token = tenant.set("acme")
    yield Session()
    log.append(f"closing for {tenant.get()}")
    tenant.reset(token)


@pytest.mark.parametrize("way", ["resolve", "aresolve"])
async def test_a_generator_that_another_task_has_started_ends_in_the_same_context(way):
    log = []

    async def ask(scope):
        scope.resolve(Session) if way == "resolve" else await scope.aresolve(Session)
        log.append(f"asked for {tenant.get()}")

    async with (
        Container(components=[session], instances={list[str]: log}) as container,
        container.create_scope(needs=()) as scope,
        anyio.create_task_group() as group,
    ):
        group.start_soon(ask, scope)
    assert (log, tenant.get()) == (["asked for acme", "closing for acme"], None)
