"""Scripts that end in some way. The arguments are a function's name and a backend."""

import gc
import os
import sys
import time
from collections.abc import AsyncIterator, Iterator

import anyio

from stanchion import Scope, factory
from stanchion.integrations.blocking import Bridge
from tests.integrations.blocking.shop import Checkout, Pool, make_container, note
from tests.integrations.orders import Order


@factory(scope=Scope.REQUEST)
def order() -> Order:
    return Order("order", "hangs", LookupError)


def file() -> Iterator[int]:
    opener = os.getpid()
    try:
        yield opener
    finally:
        note("file", "closed by its opener" if os.getpid() == opener else "closed by another")


def never_stops(backend):
    Bridge(make_container(order), backend).start()


def waits_in_a_call(backend):
    with Bridge(make_container(order), backend) as bridge, bridge.create_scope() as scope:
        scope.run(scope.resolve(Checkout).arun)


def waits_in_the_thread(backend):
    with Bridge(make_container(order), backend) as bridge, bridge.create_scope() as scope:
        scope.resolve(Checkout)
        note("order", "hanging")
        while True:
            time.sleep(0.01)


def waits_in_the_start(backend):
    async def slow(pool: Pool) -> str:
        note("order", "hanging")
        await anyio.sleep_forever()

    Bridge(make_container(order, slow), backend).start()


def waits_in_the_stop(backend):
    async def slow(pool: Pool) -> AsyncIterator[str]:
        yield ""
        note("order", "hanging")
        while not os.path.exists(os.environ["FOLDER"] + "/interrupted"):
            await anyio.sleep(0.01)

    with Bridge(make_container(order, slow), backend):
        pass


def forks(backend, source=None):
    with Bridge(source or make_container(order, file), backend) as bridge:
        with bridge.create_scope() as scope:
            pool = scope.resolve(Checkout).pool
            child = os.fork()
            if child:
                assert os.waitpid(child, 0)[1] == 0
        gc.collect()
        assert (bridge.resolve(Pool) is pool) == bool(child)
        assert bridge.run(bridge.resolve(Pool).ping) == bridge.resolve(int) == os.getpid()


def forks_with_a_function(backend):
    forks(backend, lambda: make_container(order, file))


def forks_before_the_start(backend):
    bridge = Bridge(make_container(order, file), backend)
    bridge.container.resolve(int)
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
    with bridge:
        assert bridge.resolve(int) == os.getpid()


if __name__ == "__main__":
    globals()[sys.argv[1]](sys.argv[2])
