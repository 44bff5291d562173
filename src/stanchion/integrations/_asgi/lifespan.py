"""The lifespan protocol, with the container running around the app's own lifespan."""

from __future__ import annotations

import sys
from contextlib import AbstractAsyncContextManager

import anyio

from .protocol import App, Message, Receive, Scope, Send

if sys.version_info >= (3, 11):
    from traceback import format_exception
else:
    from exceptiongroup import format_exception


async def run_lifespan(
    app: App,
    around: AbstractAsyncContextManager[object],
    scope: Scope,
    receive: Receive,
    send: Send,
) -> None:
    """Run the app's lifespan inside ``around``, also if the app does not support the protocol.

    The server ends the process when it hears of a failure or a finished shutdown. So the app's
    last message is kept back until ``around`` has been left.
    """
    unread = [await receive()]
    started = stopping = False
    last_message: Message | None = None

    async def app_receive() -> Message:
        nonlocal stopping
        if unread:
            return unread.pop()
        if last_message is not None:
            # The app has gone back to waiting, and the server has nothing more to say.
            finished.cancel()
            await anyio.sleep_forever()
        message = await receive()
        stopping = True
        return message

    async def app_send(message: Message) -> None:
        nonlocal started, last_message
        if message["type"] == "lifespan.startup.complete":
            started = True
            await send(message)
        else:
            last_message = message

    try:
        async with around:
            with anyio.CancelScope() as finished:
                try:
                    await app(scope, app_receive, app_send)
                except Exception:
                    # Raising without listening is how an app says that it has no lifespan.
                    if not unread or last_message is not None:
                        raise
            if last_message is None and not started:
                await app_send({"type": "lifespan.startup.complete"})
            if last_message is None and not stopping:
                await receive()
    except Exception as error:
        phase = "shutdown" if started else "startup"
        text = "".join(format_exception(error))
        await send({"type": f"lifespan.{phase}.failed", "message": text})
        raise
    await send(last_message or {"type": "lifespan.shutdown.complete"})
