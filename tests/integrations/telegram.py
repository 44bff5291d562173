"""As much of Telegram's Bot API as a polling bot needs, served on a free loopback port."""

import asyncio
import sys
from contextlib import asynccontextmanager
from itertools import count

from aiogram import Bot
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer
from aiohttp import web

from tests.servers import PATIENCE

if sys.version_info < (3, 14):
    # Older versions of aiogram make uvloop the default on import, for every other test too.
    asyncio.set_event_loop_policy(None)

USER = {"id": 7, "is_bot": False, "first_name": "Tester"}


def message(text):
    return {"message_id": 1, "date": 1, "chat": {"id": 8, "type": "private"}, "text": text}


class Telegram:
    """The server, and the one user who talks to the bot.

    Attributes:
        bot: The only bot of a test. It knows no address but this server's.
        on_message: Called with the text of each message that the bot sends, as it arrives.
        open_polls: How many requests are waiting for an update.
    """

    def __init__(self):
        self.on_message = lambda text: None
        self.open_polls = 0
        self.is_polled = asyncio.Event()
        self._updates, self._answers, self._ids = [], asyncio.Queue(), count(1)
        self._changed = asyncio.Event()

    def update(self, text):
        return {"update_id": next(self._ids), "message": {**message(text), "from": USER}}

    def say(self, text):
        self._updates.append(self.update(text))
        self._changed.set()

    async def answer(self):
        return await asyncio.wait_for(self._answers.get(), PATIENCE)

    async def ask(self, text):
        self.say(text)
        return await self.answer()

    @asynccontextmanager
    async def polled_by(self, dispatcher, **options):
        """Run the dispatcher's own polling, from its first request until the end of the block."""
        self.is_polled.clear()
        self._updates, self._answers = [], asyncio.Queue()
        options = {"handle_signals": False, "close_bot_session": False, **options}
        polling = asyncio.create_task(dispatcher.start_polling(self.bot, **options))
        polling.add_done_callback(lambda _: self.is_polled.set())
        await self.is_polled.wait()
        if polling.done():
            await polling
        try:
            yield
        finally:
            # aiogram's stop_polling() never returns if a shutdown hook raises.
            stopping = asyncio.create_task(dispatcher.stop_polling())
            try:
                await asyncio.wait_for(polling, PATIENCE)
            finally:
                stopping.cancel()

    async def handle(self, request):
        form = await request.post()
        match request.match_info["method"]:
            case "getMe":
                result = {"id": 1, "is_bot": True, "first_name": "Shop"}
            case "getUpdates":
                self.is_polled.set()
                offset = int(form.get("offset", 0))
                while not (result := [u for u in self._updates if u["update_id"] >= offset]):
                    self._changed.clear()
                    self.open_polls += 1
                    try:
                        await self._changed.wait()
                    finally:
                        self.open_polls -= 1
            case "sendMessage":
                self.on_message(form["text"])
                self._answers.put_nowait(form["text"])
                result = message(form["text"])
        return web.json_response({"ok": True, "result": result})


@asynccontextmanager
async def serving(app):
    """Serve an aiohttp app on loopback. Gives its URL."""
    runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=1)
    try:
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


@asynccontextmanager
async def fake_telegram():
    telegram, app = Telegram(), web.Application()
    app.router.add_post("/{token}/{method}", telegram.handle)
    async with serving(app) as url, AiohttpSession(api=TelegramAPIServer.from_base(url)) as session:
        telegram.bot = Bot("1:made-up", session)
        yield telegram
