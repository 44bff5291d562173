"""A task that a handler starts as it returns, and that first runs during the commit."""

import asyncio

import pytest
from fastapi import FastAPI

from stanchion import ScopeError
from stanchion.integrations import Inject, fastapi
from stanchion.integrations._work.on_loop import LoopWork
from stanchion.integrations.host import Host
from tests.integrations.ledger import Transaction, make_container
from tests.integrations.life_cycle.hosts import serve_asgi
from tests.servers import eventually


@pytest.fixture
def anyio_backend():
    return "asyncio"


def plain_audit(tx: Inject[Transaction]):
    tx.append("audit")


async def async_audit(tx: Inject[Transaction]):
    tx.append("audit")


audits = pytest.mark.parametrize("audit", [plain_audit, async_audit])


@audits
def test_it_has_a_scope_of_its_own_after_a_request(log, audit):
    fastapi.setup(app := FastAPI(), make_container(log))
    tasks = []

    @app.get("/")
    async def order(tx: fastapi.Inject[Transaction]):
        tx.append("order")
        tasks.append(asyncio.create_task(fastapi.inject(audit)()))

    with serve_asgi(app) as served:
        served.client.get("/").raise_for_status()
        eventually(tasks[0].done)
    assert sorted(log) == ["commit ['audit']", "commit ['order']", "start", "stop"]


@audits
async def test_it_has_a_scope_of_its_own_after_a_hosts_work(log, audit):
    host = Host(make_container(log))

    @host.inject
    async def order(tx: Inject[Transaction]):
        tx.append("order")
        return [asyncio.create_task(host.inject(audit)())]

    async with host:
        await asyncio.gather(*await order())
    assert sorted(log) == ["commit ['audit']", "commit ['order']", "start", "stop"]


async def test_work_that_is_closing_starts_no_thread(log):
    async def use_thread():
        with pytest.raises(ScopeError, match="has ended"):
            await work.in_thread(lambda: log.append("in a thread"))

    async with make_container(log) as container, LoopWork(container) as work:
        (await work.scope.aresolve(Transaction)).on_commit = use_thread
    assert log == ["start", "commit []", "stop"]
