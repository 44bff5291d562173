"""The lifespan protocol, with something entered around the app's own lifespan."""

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
    """Tell the server of a failure or a shutdown only once ``around`` has been left."""
    unread = [await receive()]
    started = stopping = False
    last_word: Message | None = None

    async def app_receive() -> Message:
        nonlocal stopping
        if unread:
            return unread.pop()
        if last_word is not None:
            # It has gone back to waiting, and the server has nothing more to say.
            finished.cancel()
            await anyio.sleep_forever()
        message = await receive()
        stopping = True
        return message

    async def app_send(message: Message) -> None:
        nonlocal started, last_word
        if message["type"] == "lifespan.startup.complete":
            started = True
            await send(message)
        else:
            last_word = message

    try:
        async with around:
            with anyio.CancelScope() as finished:
                try:
                    await app(scope, app_receive, app_send)
                except Exception:
                    # Raising without listening is how an app says that it has no lifespan.
                    if not unread or last_word is not None:
                        raise
            if last_word is None and not started:
                await app_send({"type": "lifespan.startup.complete"})
            if last_word is None and not stopping:
                await receive()
    except Exception as error:
        phase = "shutdown" if started else "startup"
        text = "".join(format_exception(error))
        await send({"type": f"lifespan.{phase}.failed", "message": text})
        raise
    await send(last_word or {"type": "lifespan.shutdown.complete"})
