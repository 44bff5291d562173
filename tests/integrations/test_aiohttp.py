"""What is particular to aiohttp. The rest is in life_cycle/."""

from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient as Client
from aiohttp.test_utils import TestServer as Server

from stanchion import Container, ServiceNotFoundError
from stanchion.integrations._work.setups import recording_setups
from stanchion.integrations.aiohttp import Inject, inject, setup
from tests.integrations.ledger import Database, Transaction, Unbound, make_container


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def app(log):
    app = web.Application()
    setup(app, make_container(log))
    return app


@asynccontextmanager
async def serving(app, handler=None):
    if handler is not None:
        app.router.add_route("*", "/", handler)
    async with Client(Server(app, host="127.0.0.1")) as client:
        yield client


async def write(request, tx: Inject[Transaction]):
    tx.append("handler")
    return web.Response()


async def test_a_views_methods_inject(app, log):
    class View(web.View):
        async def post(self, tx: Inject[Transaction]):
            tx.append(self.request.method)
            return web.Response()

    async with serving(app, View) as client:
        assert [(await client.request(m, "/")).status for m in ("POST", "GET")] == [200, 405]
    assert log == ["start", "commit ['POST']", "stop"]


async def test_a_middleware_shares_the_requests_instances(app, log):
    @web.middleware
    @inject
    async def audit(request, handler, tx: Inject[Transaction]):
        response = await handler(request)
        tx.append("audit")
        return response

    app.middlewares.append(audit)
    async with serving(app, write) as client:
        await client.get("/")
    assert log == ["start", "commit ['handler', 'audit']", "stop"]


@pytest.mark.parametrize("place", ["the handler", "the commit"])
async def test_an_error_middleware_answers_and_nothing_is_committed(app, log, place):
    @web.middleware
    async def errors(request, handler):
        try:
            return await handler(request)
        except LookupError:
            return web.Response(status=409)

    async def fail(request, tx: Inject[Transaction]):
        if place == "the handler":
            raise LookupError
        tx.fail_to_commit(LookupError())
        return web.Response()

    app.middlewares.append(errors)
    async with serving(app, fail) as client:
        assert (await client.get("/")).status == 409
    assert "commit []" not in log


async def test_an_exception_that_takes_no_attributes_comes_out_as_itself(app):
    @dataclass(frozen=True)
    class Taken(Exception):
        pass

    @web.middleware
    async def errors(request, handler):
        try:
            return await handler(request)
        except Taken:
            return web.Response(status=409)

    async def fail(request, tx: Inject[Transaction]):
        raise Taken

    app.middlewares.append(errors)
    async with serving(app, fail) as client:
        assert (await client.get("/")).status == 409


async def test_a_raised_redirect_commits(app, log):
    async def redirect(request, tx: Inject[Transaction]):
        raise web.HTTPSeeOther("/elsewhere")

    async with serving(app, redirect) as client:
        assert (await client.post("/", allow_redirects=False)).status == 303
        assert log == ["start", "commit []"]


async def test_a_forgotten_return_rolls_back(app, log):
    async def forgetful(request, tx: Inject[Transaction]): ...

    async with serving(app, forgetful) as client:
        assert (await client.get("/")).status == 500
    assert log == ["start", "rollback []", "stop"]


@pytest.mark.parametrize("length", [None, 4])
@pytest.mark.parametrize("style", ["written", "generated"])
async def test_a_body_is_whole_only_after_the_commit(app, log, style, length):
    async def stream(request, tx: Inject[Transaction]):
        async def chunks():
            for chunk in "do", "ne":
                tx.append(chunk)
                yield chunk.encode()

        if "fail" in request.query:
            tx.fail_to_commit(web.HTTPConflict())
        headers = {} if length is None else {"Content-Length": str(length)}
        if style == "generated":
            return web.Response(body=chunks(), headers=headers)
        response = web.StreamResponse(headers=headers)
        await response.prepare(request)
        await response.write(await anext(generator := chunks()))
        await response.write_eof(await anext(generator))
        await generator.aclose()
        return response

    async with serving(app, stream) as client:
        for _ in range(2):  # The connection is fit for another request.
            assert await (await client.get("/")).text() == "done"
            assert log.pop() == "commit ['do', 'ne']"
        with pytest.raises(aiohttp.ClientPayloadError):
            await (await client.get("/?fail")).text()


async def test_a_websocket_has_one_scope(app, log):
    async def echo(request, tx: Inject[Transaction]):
        websocket = web.WebSocketResponse()
        await websocket.prepare(request)
        async for message in websocket:
            tx.append(message.data)
            await websocket.send_str(message.data)
        return websocket

    async with serving(app, echo) as client, client.ws_connect("/") as websocket:
        for text in "ab":
            await websocket.send_str(text)
            assert await websocket.receive_str() == text
    assert log == ["start", "commit ['a', 'b']", "stop"]


@pytest.mark.parametrize("way", ["inject", "setup"])
async def test_a_sub_application_shares_the_container(log, way):
    container, app, inner = make_container(log), web.Application(), web.Application()
    setup(app, container)
    if way == "setup":
        setup(inner, container)
    inner.router.add_get("/", inject(write) if way == "inject" else write)
    app.add_subapp("/inner", inner)
    async with serving(app) as client:
        assert (await client.get("/inner/")).status == 200
    assert log == ["start", "commit ['handler']", "stop"]


async def test_a_sub_application_may_have_a_container_of_its_own(log):
    app, inner = web.Application(), web.Application()
    setup(app, Container())
    setup(inner, make_container(log))
    inner.router.add_get("/", write)
    app.add_subapp("/inner", inner)
    async with serving(app) as client:
        assert (await client.get("/inner/")).status == 200
    assert log == ["start", "commit ['handler']", "stop"]


async def test_a_route_that_a_start_up_hook_adds_injects(app, log):
    async def add_route(app):
        app.router.add_get("/", write)

    app.on_startup.append(add_route)
    async with serving(app) as client:
        assert [(await client.get(path)).status for path in ("/", "/none")] == [200, 404]
    assert log == ["start", "commit ['handler']", "stop"]


def test_a_command_can_check_an_app_that_has_not_started(log):
    app = web.Application()
    with recording_setups(calls := []):
        setup(app, make_container(log))
    app.middlewares.append(web.normalize_path_middleware())
    app.router.add_get("/", write)
    calls[0].host.check()

    async def unbound(request, thing: Inject[Unbound]): ...

    app.router.add_get("/unbound", unbound)
    with pytest.raises(ServiceNotFoundError, match="'thing'"):
        calls[0].host.check()


async def test_the_container_runs_around_the_apps_own_hooks(log):
    @inject
    async def hook(app, tx: Inject[Transaction]):
        tx.append("hook")

    @inject
    async def context(app, database: Inject[Database]):
        log.append("enter")
        yield
        log.append("leave")

    app = web.Application()
    app.cleanup_ctx.append(context)
    setup(app, make_container(log))
    app.on_startup.append(hook)
    app.on_cleanup.append(hook)
    async with serving(app):
        pass
    assert log == ["start", "enter", "commit ['hook']", "leave", "commit ['hook']", "stop"]


async def test_a_hook_that_fails_the_start_stops_the_container(app, log):
    async def fail(app):
        raise LookupError

    app.on_startup.append(fail)
    runner = web.AppRunner(app)
    with pytest.raises(LookupError):
        await runner.setup()
    await runner.cleanup()
    assert log == ["start", "stop"]


@pytest.mark.parametrize("place", ["middleware", "hook", "sub-application"])
async def test_a_missing_decorator_is_refused_at_start_up(app, log, place):
    if place == "middleware":

        @web.middleware
        async def middleware(request, handler, tx: Inject[Transaction]): ...

        app.middlewares.append(middleware)
    elif place == "hook":
        app.on_shutdown.append(write)
    else:
        inner = web.Application()
        inner.router.add_get("/", write)
        app.add_subapp("/inner", inner)
    with pytest.raises(TypeError, match=r"(?s)'tx'.*@inject"):
        await web.AppRunner(app).setup()
    assert log == []


@web.middleware
async def secure(request, handler):
    response = await handler(request)
    response.headers["X-Frame-Options"] = "DENY"
    return response


@pytest.mark.parametrize("body", ["generator", "multipart"])
async def test_a_generated_body_has_its_scope_and_the_middlewares_headers(app, log, body):
    async def export(request, tx: Inject[Transaction]):
        async def chunks():
            yield b"rows"
            tx.append("exported")

        if body == "generator":
            return web.Response(body=chunks())
        parts = aiohttp.MultipartWriter()
        parts.append(chunks())
        return web.Response(body=parts)

    app.middlewares.append(secure)
    async with serving(app, export) as client:
        response = await client.get("/")
        assert (response.headers["X-Frame-Options"], b"rows" in await response.read()) == (
            "DENY",
            True,
        )
        assert log == ["start", "commit ['exported']"]


@pytest.mark.parametrize(
    ("ending", "outcome"), [(304, "commit"), (500, "rollback"), (None, "rollback")]
)
async def test_a_middleware_that_drops_a_generated_body_ends_its_scope(app, log, ending, outcome):
    class Rows:
        def __aiter__(self):
            return self

    async def export(request, tx: Inject[Transaction]):
        return web.Response(body=Rows())

    @web.middleware
    async def replace(request, handler):
        await handler(request)
        if ending is None:
            raise web.HTTPForbidden
        return web.Response(status=ending)

    app.middlewares.append(replace)
    async with serving(app, export) as client:
        assert (await client.get("/")).status == (ending or 403)
        assert log == ["start", f"{outcome} []"]


@pytest.mark.parametrize(
    ("method", "options"),
    [("POST", {"status": 204}), ("HEAD", {}), ("GET", {"headers": {"Content-Length": "0"}})],
)
async def test_prepared_headers_that_are_the_whole_answer_wait(app, log, method, options):
    async def delete(request, tx: Inject[Transaction]):
        response = web.StreamResponse(**options)
        await response.prepare(request)
        tx.append("after the headers")
        if "fail" in request.query:
            tx.fail_to_commit(web.HTTPConflict())
        return response

    async with serving(app, delete) as client:
        assert (await client.request(method, "/")).status == options.get("status", 200)
        assert log == ["start", "commit ['after the headers']"]
        assert (await client.request(method, "/?fail")).status == 409


async def test_the_middleware_of_a_sub_application_does_not_hide_an_error(app, log):
    @web.middleware
    async def errors(request, handler):
        with suppress(LookupError):
            return await handler(request)
        return web.Response(status=409)

    async def fail(request):
        await inject(write)(request)
        raise LookupError

    inner = web.Application(middlewares=[errors])
    inner.router.add_get("/", fail)
    app.add_subapp("/inner", inner)
    async with serving(app) as client:
        assert (await client.get("/inner/")).status == 409
    assert log == ["start", "rollback ['handler']", "stop"]


async def test_a_hook_of_a_sub_application_injects(app, log):
    inner = web.Application()
    inner.on_startup.append(inject(write))
    app.add_subapp("/inner", inner)
    async with serving(app):
        assert log == ["start", "commit ['handler']"]


async def test_a_middleware_that_a_start_up_hook_adds_keeps_the_handler_injected(app, log):
    async def plug_in(app):
        app.middlewares.append(secure)

    app.on_startup.append(plug_in)
    async with serving(app, write) as client:
        assert (await client.get("/")).headers["X-Frame-Options"] == "DENY"
    assert log == ["start", "commit ['handler']", "stop"]
