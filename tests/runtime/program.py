"""Run as ``program.py BACKEND STAGE``: waits at that stage for a Ctrl-C, and prints each step."""

import asyncio
import sys
import threading
import time

import anyio
import trio

from stanchion import Container, background, lifecycle, service

backend, stage = sys.argv[1:]


def say(text):
    sys.stdout.write(f"{text}\n")
    sys.stdout.flush()


def say_when_idle():
    # Before Python 3.11, asyncio itself does not survive a Ctrl-C between two of its own lines.
    seen = 0
    while seen < 3:
        time.sleep(0.01)
        frame = sys._current_frames()[threading.main_thread().ident]
        seen = seen + 1 if frame.f_code.co_name in ("select", "get_events") else 0
    say("waiting")


async def reach(place):
    if place != stage:
        return
    threading.Thread(target=say_when_idle).start()
    if place in ("dispose", "scoped dispose"):
        await anyio.to_thread.run_sync(sys.stdin.readline)
        await anyio.sleep(0.05)
    else:
        await anyio.sleep(60)


@lifecycle
class Pool:
    async def initialize(self):
        say("pool up")

    @background
    async def refresh(self):
        await anyio.sleep_forever()

    async def dispose(self):
        await anyio.sleep(0)
        say("pool down")


@lifecycle
class Client:
    def __init__(self, pool: Pool): ...

    async def initialize(self):
        await reach("start")
        self.tasks = await anyio.create_task_group().__aenter__()
        self.tasks.start_soon(anyio.sleep_forever)
        say("client up")

    async def dispose(self):
        self.tasks.cancel_scope.cancel()
        await self.tasks.__aexit__(None, None, None)
        await reach("dispose")
        say("client down")


@service(scope="request")
@lifecycle
class Tx:
    def __init__(self, client: Client): ...

    async def initialize(self):
        say("tx up")

    async def dispose(self, error):
        await reach("scoped dispose")
        say("commit" if error is None else "rollback")


async def main():
    async with Container(components=[Pool, Client, Tx]) as container, container.create_scope():
        await reach("body")
        if stage == "busy body":
            say("waiting")
            for _ in range(20):
                time.sleep(0.05)
            await anyio.sleep(60)
    await anyio.sleep(60)


if backend == "trio":
    trio.run(main)
else:
    asyncio.run(main())
