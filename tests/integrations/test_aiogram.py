"""aiogram's own features, with its real polling and webhooks against a fake Telegram."""

import asyncio
from contextlib import suppress

import aiohttp
import pytest
from aiogram import Bot, Dispatcher, F, Router
from aiogram.dispatcher.event.bases import UNHANDLED, SkipHandler
from aiogram.filters import Command, Filter
from aiogram.fsm.scene import Scene, SceneRegistry, on
from aiogram.fsm.storage.memory import SimpleEventIsolation
from aiogram.handlers import MessageHandler
from aiogram.types import Chat, Update, User
from aiogram.webhook.aiohttp_server import SimpleRequestHandler, setup_application
from aiohttp import web

from stanchion import Container, NotStartedError, ResolutionError, Scope, Supplied, factory
from stanchion.integrations import aiogram as integration
from stanchion.integrations.aiogram import Inject, inject, setup
from stanchion.integrations.host import Unavailable
from tests.integrations.ledger import Database, Log, Transaction, Unbound, make_container
from tests.integrations.outages import Cache, Outages, Pool, until
from tests.integrations.telegram import fake_telegram, serving


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="module")
async def server():
    async with fake_telegram() as telegram:
        yield telegram


@pytest.fixture
def telegram(server, log):
    """What the bot sends appears in the log, in its order with the commits."""
    server.on_message = lambda text: log.append(f"sent {text}")
    return server


@pytest.fixture
def app(log):
    app = Dispatcher()
    setup(app, make_container(log))
    return app


async def record(message, transaction: Inject[Transaction]):
    transaction.append(message.text)
    return message.answer("done")


async def name_the_error(event):
    return event.update.message.answer(type(event.exception).__name__)


async def ask(telegram, app, text="a"):
    async with telegram.polled_by(app):
        return await telegram.ask(text)


async def catching(handler, event, data):
    try:
        return await handler(event, data)
    except Exception:
        return data["event_update"].message.answer("sorry")


async def retrying(handler, event, data):
    with suppress(Exception):
        return await handler(event, data)
    return await handler(event, data)


@pytest.mark.parametrize("catcher", ["nobody", "error handler", "middleware", "retry"])
@pytest.mark.parametrize(
    "place",
    ["handler", "filter", "inner middleware", "helper", "caught helper", "aiogram", "commit"],
)
async def test_the_answer_and_the_commit_agree(telegram, app, log, caplog, place, catcher):
    """Each place fails in the first attempt only. Every attempt writes its number."""
    attempts = []

    def fails(here):
        return place == here and len(attempts) == 1

    def check(here):
        if fails(here):
            raise KeyError(here)

    async def begin(message, transaction: Inject[Transaction]):
        attempts.append(len(attempts) + 1)
        transaction.append(attempts[-1])
        check("filter")
        return fails("aiogram") or {"greeting": "done"}  # Without it, aiogram cannot call.

    @inject
    async def helper(here, transaction: Inject[Transaction]):
        assert transaction == attempts[-1:]
        check(here)

    router = app.include_router(Router())

    @router.message(begin)
    async def handler(message, greeting, transaction: Inject[Transaction]):
        check("handler")
        await helper("helper")
        with suppress(KeyError):
            await helper("caught helper")
        if fails("commit"):
            transaction.fail_to_commit(KeyError("commit"))
        return message.answer(greeting)

    @router.message.middleware
    async def inner(handler, event, data):
        answer = await handler(event, data)
        check("inner middleware")
        return answer

    if catcher == "error handler":
        app.error.register(name_the_error)
    elif catcher != "nobody":
        app.message.outer_middleware(catching if catcher == "middleware" else retrying)

    rollback = [] if place == "commit" else ["rollback [1]"]
    if place == "caught helper":
        expected = ["commit [1]", "sent done"]
    elif catcher == "error handler":
        expected = [*rollback, "sent TypeError" if place == "aiogram" else "sent KeyError"]
    elif catcher == "nobody" or place == "commit":  # The commit follows every middleware.
        expected = rollback
    elif catcher == "middleware":
        expected = [*rollback, "sent sorry"]
    else:
        expected = [*rollback, "commit [2]", "sent done"]

    async with telegram.polled_by(app):
        telegram.say("a")
        await until(lambda: attempts)
    assert log == ["start", *expected, "stop"]
    is_answered = any(entry.startswith("sent") for entry in expected)
    assert ("Cause exception" in caplog.text) != is_answered


async def test_a_middleware_that_came_before_setup_is_inside_the_scope(telegram, log):
    app = Dispatcher()

    @app.update.outer_middleware
    async def audit(handler, event, data, transaction: Inject[Transaction]):
        transaction.append("before")
        answer = await handler(event, data)
        transaction.append("after")
        return answer

    app.message.register(record)
    setup(app, make_container(log))
    await ask(telegram, app)
    assert log == ["start", "commit ['before', 'a', 'after']", "sent done", "stop"]


async def test_a_middleware_can_retry_after_a_timeout_in_another_task(telegram, app, log):
    waiting = asyncio.Event()

    @app.message.middleware
    async def impatient(handler, event, data):
        first = asyncio.create_task(handler(event, {**data, "hangs": True}))
        await waiting.wait()
        first.cancel()
        await asyncio.wait([first])
        return await asyncio.create_task(handler(event, {**data, "hangs": False}))

    @app.message()
    async def handler(message, hangs, transaction: Inject[Transaction]):
        transaction.append(hangs)
        waiting.set()
        if hangs:
            await asyncio.Event().wait()
        return message.answer("done")

    await ask(telegram, app)
    assert log == ["start", "rollback [True]", "commit [False]", "sent done", "stop"]


async def test_a_handler_that_a_middleware_defers_has_its_own_scope(telegram, app, log):
    deferred = []

    @app.message.middleware
    async def later(handler, event, data):
        async def run():
            await until(lambda: "sent later" in log)
            await handler(event, data)

        deferred.append(asyncio.create_task(run()))
        return event.answer("later")

    app.message.register(record)
    async with telegram.polled_by(app):
        await telegram.ask("a")
        await deferred[0]
    assert log == ["start", "sent later", "commit ['a']", "stop"]


async def test_skip_handler_passes_the_scope_on(telegram, app, log):
    @app.message()
    async def first(message, transaction: Inject[Transaction]):
        transaction.append("seen")
        raise SkipHandler

    app.message.register(record)
    await ask(telegram, app)
    assert log == ["start", "commit ['seen', 'a']", "sent done", "stop"]


async def test_the_next_router_commits_after_a_swallowed_failure(telegram, app, log):
    first, second = app.include_router(Router()), app.include_router(Router())
    second.message.register(record)

    @first.message.outer_middleware
    async def pass_on(handler, event, data):
        with suppress(KeyError):
            await handler(event, data)
        return UNHANDLED

    @first.message()
    async def fails(message, transaction: Inject[Transaction]):
        transaction.append("bad")
        raise KeyError

    await ask(telegram, app)
    assert log == ["start", "rollback ['bad']", "commit ['a']", "sent done", "stop"]


async def test_an_error_handler_has_its_own_scope_after_the_rollback(telegram, app, log):
    @app.message()
    async def fails(message, transaction: Inject[Transaction]):
        transaction.append("bad")
        raise KeyError

    @app.error()
    async def audit(event, transaction: Inject[Transaction]):
        return await record(event.update.message, transaction)

    await ask(telegram, app)
    assert log == ["start", "rollback ['bad']", "commit ['a']", "sent done", "stop"]


async def test_an_update_that_a_handler_feeds_is_separate_work(telegram, app, log, caplog):
    @app.message(F.text == "a")
    async def outer(message, bot, transaction: Inject[Transaction]):
        with suppress(KeyError):
            await app.feed_raw_update(bot, telegram.update("b"))
        return await record(message, transaction)

    @app.message()
    async def inner(message, transaction: Inject[Transaction]):
        transaction.append("b")
        raise KeyError

    await ask(telegram, app)
    assert log == ["start", "rollback ['b']", "commit ['a']", "sent done", "stop"]


async def test_every_kind_of_filter_and_handler_shares_the_scope(telegram, app, log):
    class Instance(Filter):
        async def __call__(self, message, transaction: Inject[Transaction]):
            transaction.append("instance")
            return True

    def plain(message, transaction: Inject[Transaction]):
        transaction.append("plain")
        return False

    @inject
    async def hidden(message, transaction: Inject[Transaction]):
        transaction.append("hidden")
        return True

    class Handler(MessageHandler):
        @inject
        async def handle(self, transaction: Inject[Transaction]):
            return await record(self.event, transaction)

    app.message.filter(hidden)
    app.message.register(name_the_error, Instance(), plain)
    app.message.register(Handler, Instance())
    await ask(telegram, app)
    assert log[1] == "commit ['hidden', 'instance', 'plain', 'instance', 'a']"


async def test_a_scene_injects_with_the_decorator(telegram, app, log):
    class Order(Scene, state="order"):
        @on.message.enter()
        @inject
        async def begin(self, message, transaction: Inject[Transaction]):
            await message.answer("what?")
            transaction.append("entered")

        @on.message()
        @inject
        async def take(self, message, transaction: Inject[Transaction]):
            return await record(message, transaction)

    SceneRegistry(app).add(Order)
    app.message.register(Order.as_handler(), Command("order"))
    async with telegram.polled_by(app, handle_as_tasks=False):
        assert [await telegram.ask(text) for text in ("/order", "tea")] == ["what?", "done"]
    assert [entry for entry in log if "commit" in entry] == ["commit ['entered']", "commit ['tea']"]


async def test_aiograms_data_does_not_take_an_injected_parameter(telegram, app, log):
    @app.message(flags={"kept": True})
    async def handler(message, state: Inject[Transaction], handler):
        return message.answer(f"{type(state).__name__} {handler.flags}")

    assert await ask(telegram, app) == "Transaction {'kept': True}"


async def test_the_update_is_supplied_and_a_bound_bot_is_left_alone(telegram):
    @factory(scope=Scope.REQUEST)
    def summary(
        update: Supplied[Update], user: Supplied[User], chat: Supplied[Chat], bot: Supplied[Bot]
    ) -> str:
        return f"{update.message.text} {user.id} {chat.id} {bot.id}"

    app, other = Dispatcher(), Bot("2:made-up", telegram.bot.session)
    setup(app, Container(components=[summary], instances={Bot: other}))

    @app.message()
    async def handler(message, text: Inject[str], bound: Inject[Bot]):
        return message.answer(f"{text} {bound.id}")

    assert await ask(telegram, app) == "a 7 8 1 2"


async def test_the_next_update_of_an_isolated_chat_follows_the_commit(telegram, log):
    app = Dispatcher(events_isolation=SimpleEventIsolation())
    setup(app, make_container(log))

    @app.message()
    async def handler(message, transaction: Inject[Transaction]):
        log.append(f"begin {message.text}")
        transaction.on_commit = lambda: asyncio.sleep(0.01)

    async with telegram.polled_by(app):
        telegram.say("a")
        telegram.say("b")
        await until(lambda: "begin a" in log)
    assert log == ["start", "begin a", "commit []", "begin b", "commit []", "stop"]


@pytest.mark.parametrize("commits", [True, False])
async def test_a_webhooks_reply_follows_the_commit(telegram, app, log, commits):
    @app.message()
    async def handler(message, transaction: Inject[Transaction]):
        if not commits:
            transaction.fail_to_commit(OSError())
        return await record(message, transaction)

    site = web.Application()
    setup_application(site, app)
    site.router.add_post("/", SimpleRequestHandler(app, telegram.bot, False).handle)
    async with (
        serving(site) as url,
        aiohttp.ClientSession() as client,
        client.post(url, json=telegram.update("a")) as response,
    ):
        answer = response.status, "done" in await response.text(), log[1:]
    assert answer == ((200, True, ["commit ['a']"]) if commits else (500, False, []))
    assert log[-1] == "stop"


async def test_an_update_under_way_is_answered_before_the_shutdown_hooks(telegram, app, log):
    @app.message()
    async def handler(message, transaction: Inject[Transaction]):
        log.append("begin")
        await until(lambda: not telegram.open_polls)
        return await record(message, transaction)

    app.shutdown.register(lambda: log.append("hook"))
    async with telegram.polled_by(app):
        telegram.say("a")
        await until(lambda: "begin" in log and telegram.open_polls)
    assert log == ["start", "begin", "commit ['a']", "sent done", "hook", "stop"]


async def test_an_update_that_outlasts_the_grace_is_still_answered(telegram, log, monkeypatch):
    monkeypatch.setattr(integration, "_GRACE", 0.01)
    app, container = Dispatcher(), make_container(log)
    setup(app, container)

    @app.message()
    async def handler(message, transaction: Inject[Transaction]):
        log.append("begin")
        await until(lambda: not container.running)
        monkeypatch.undo()
        telegram.bot.session.middleware.register(after_the_stop)
        return await record(message, transaction)

    async def after_the_stop(send, bot, method):
        bot.session.middleware.unregister(after_the_stop)
        await until(lambda: "stop" in log)
        await asyncio.sleep(0.1)  # Long enough to be noticed if the shutdown does not wait for it.
        return await send(bot, method)

    async with telegram.polled_by(app):
        telegram.say("a")
        await until(lambda: "begin" in log)
    assert log == ["start", "begin", "commit ['a']", "stop", "sent done"]


async def test_the_hooks_of_every_router_run_inside_the_container(telegram, app, log):
    async def hook(router, transaction: Inject[Transaction]):
        transaction.append(router.name)

    router = app.include_router(Router(name="inner"))
    router.startup.register(hook)
    router.shutdown.register(hook)
    for _ in range(2):
        async with telegram.polled_by(app):
            pass
    assert log == ["start", "commit ['inner']", "commit ['inner']", "stop"] * 2


@pytest.mark.parametrize("hook", ["startup", "shutdown"])
async def test_the_container_stops_if_a_hook_raises(telegram, app, log, hook):
    getattr(app, hook).register(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        async with telegram.polled_by(app):
            pass
    assert log == ["start", "stop"]


@pytest.fixture
def outages(app, log):
    outages = Outages(log)
    setup(app, outages.container)

    @app.message()
    async def handler(message, cache: Inject[Cache], transaction: Inject[Transaction]):
        return await record(message, transaction)

    @app.update.outer_middleware
    async def note(handler, event, data):
        log.append("taken")
        return await handler(event, data)

    app.error.register(name_the_error)
    return outages


async def test_a_waiting_update_survives_a_crash(telegram, app, log, outages):
    async with telegram.polled_by(app):
        with outages.of(Cache):
            await until(lambda: outages.failed_starts)
            telegram.say("a")
            await until(lambda: "taken" in log)
            with outages.of(Pool):
                await until(lambda: "stop" in log)
        assert await telegram.answer() == "done"
    assert log.count("commit ['a']") == 1


async def test_with_patience_an_error_handler_answers_during_an_outage(telegram, app, outages):
    setup(app, outages.container, patience=0.01)
    async with telegram.polled_by(app):
        with outages.of(Cache):
            await until(lambda: outages.failed_starts)
            assert await telegram.ask("a") == "Unavailable"


async def test_polling_stops_during_an_outage(telegram, app, log, outages, monkeypatch):
    @app.shutdown()
    async def hook(cache: Inject[Cache]): ...

    monkeypatch.setattr(integration, "_GRACE", 0.01)
    with pytest.raises(Unavailable):
        async with telegram.polled_by(app):
            outages.broken.add(Cache)
            await until(lambda: outages.failed_starts)
            telegram.say("a")
            await until(lambda: "taken" in log)
    assert await telegram.answer() == "Unavailable"
    assert "stop" in log


async def test_a_second_setup_replaces_the_container(telegram, app, log):
    app.message.register(record)
    await ask(telegram, app, "a")
    setup(app, make_container(second := Log()))
    await ask(telegram, app, "b")
    assert log == ["start", "commit ['a']", "sent done", "stop", "sent done"]
    assert second == ["start", "commit ['b']", "stop"]

    setup(app, Container(components=[Database], instances={Log: log}))
    with pytest.raises(ResolutionError, match="the parameter 'transaction' of record"):
        await app.emit_startup()


@pytest.mark.parametrize("place", ["filter", "middleware", "error", "shutdown"])
async def test_an_unbound_key_is_refused_at_the_start(app, log, place):
    async def unbound(*args, thing: Inject[Unbound]): ...

    router = app.include_router(Router())
    if place == "filter":
        router.message.register(record, unbound)
    else:
        (router.message.middleware if place == "middleware" else getattr(router, place)).register(
            unbound
        )
    with pytest.raises(ResolutionError, match="the parameter 'thing'"):
        await app.emit_startup()
    assert log == []


async def test_what_injects_nothing_behaves_as_without_setup(telegram, log):
    async def transcript(app):
        seen = []

        @app.update.outer_middleware
        async def outer(handler, event, data):
            seen.append(sorted(data))
            return await handler(event, data)

        @app.message(F.text == "skip")
        async def skips(message):
            raise SkipHandler

        @app.message()
        def plain(message, **data):
            seen.append(sorted(data))
            return message.answer(str(1 / len(message.text[1:])))

        app.error.register(name_the_error)
        async with telegram.polled_by(app):
            answers = [await telegram.ask(text) for text in ("skip", "a")]
            event = Update(**telegram.update("abc")).message
            answers.append((await app.propagate_event("message", event)).text)
        assert app.message.handlers[1].callback is plain
        return answers, seen, app.resolve_used_update_types()

    app = Dispatcher()
    setup(app, make_container(log))
    assert await transcript(app) == await transcript(Dispatcher())


async def test_an_update_before_the_start_is_refused(telegram, app):
    with pytest.raises(NotStartedError, match="emit_startup"):
        await app.feed_raw_update(telegram.bot, telegram.update("a"))


async def test_outside_a_dispatcher_a_helper_takes_its_arguments_by_keyword():
    @inject
    async def size(transaction: Inject[Transaction]):
        return len(transaction)

    assert await size(transaction=Transaction("ab")) == 2


async def test_a_class_that_injects_into_its_constructor_is_refused(app):
    @app.message()
    class Handler(MessageHandler):
        def __init__(self, event, transaction: Inject[Transaction], **data): ...

    with pytest.raises(TypeError, match="Put @inject on its handle"):
        await app.emit_startup()


def test_bad_arguments_are_refused(log):
    with pytest.raises(TypeError, match=r"expected an aiogram\.Dispatcher"):
        setup(Router(), make_container(log))
    with pytest.raises(TypeError, match="async def"):
        inject(lambda: None)


def test_the_check_command_takes_a_dispatcher(check_app):
    check_app(
        """
        from aiogram import Dispatcher, Router
        from stanchion.integrations.aiogram import Inject, setup

        app = Dispatcher()
        setup(app, container)

        @app.include_router(Router()).message()
        async def handler(message, thing: Inject[Key]): ...
        """
    )
