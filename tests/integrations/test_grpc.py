"""What is particular to grpc.aio. The rest is in life_cycle/."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress
from functools import partial

import grpc
import pytest

from stanchion import Container
from stanchion.integrations._grpc_streams import Reader
from stanchion.integrations.grpc import Inject, setup
from tests.integrations.ledger import Transaction, make_container
from tests.integrations.life_cycle.shop import Pool, Shop
from tests.integrations.outages import until
from tests.servers import PATIENCE


@pytest.fixture
def anyio_backend():
    return "asyncio"


class Servicer:
    async def stream_unary(self, requests, context, tx: Inject[Transaction]):
        tx += [request async for request in requests]
        return b"".join(tx)

    async def stream_stream(self, requests, context, tx: Inject[Transaction]):
        async for request in requests:
            tx.append(request)
            yield request

    async def reader_and_writer(self, requests, context, tx: Inject[Transaction]):
        while (request := await context.read()) is not grpc.aio.EOF:
            tx.append(request)
            await context.write(request)

    async def unary_unary(self, request, context, tx: Inject[Transaction]):
        abort = partial(context.abort, grpc.StatusCode.ALREADY_EXISTS, "taken")
        if request == b"aborts":
            await abort()
        elif request == b"sets a code":
            context.set_code(grpc.StatusCode.ALREADY_EXISTS)
        elif request == b"aborts at the commit":
            tx.on_commit = abort
        return b"done"


@asynccontextmanager
async def serving(log, kind, function, container=None, **options):
    """Through a generic handler alone, as older generated code does it. Gives the stub."""
    server = grpc.aio.server(**options)
    setup(server, Container())
    setup(server, container or make_container(log))  # It replaces the first.
    method = getattr(grpc, f"{kind}_rpc_method_handler")(function)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("S", {"M": method})])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    try:
        direct = [("grpc.enable_http_proxy", 0)]
        async with grpc.aio.insecure_channel(f"127.0.0.1:{port}", direct) as channel:
            yield getattr(channel, kind)("/S/M")
    finally:
        await server.stop(None)


async def test_a_stream_of_requests_has_one_scope(log):
    async with serving(log, "stream_unary", Servicer().stream_unary) as stub:
        assert await stub(iter([b"a", b"b"])) == b"ab"
    assert log == ["start", "commit [b'a', b'b']", "stop"]


@pytest.mark.parametrize("style", ["stream_stream", "reader_and_writer"])
async def test_a_stream_both_ways_has_committed_when_it_ends(log, style):
    async with serving(log, "stream_stream", getattr(Servicer(), style)) as stub:
        assert [response async for response in stub(iter([b"a", b"b"]))] == [b"a", b"b"]
        assert log == ["start", "commit [b'a', b'b']"]


@pytest.mark.parametrize("style", ["stream_stream", "reader_and_writer"])
async def test_a_stream_that_the_stop_cancels_rolls_back_first(log, style):
    async with serving(log, "stream_stream", getattr(Servicer(), style)) as stub:
        call = stub()
        await call.write(b"a")
        await call.read()
    assert log == ["start", "rollback [b'a']", "stop"]


@pytest.mark.parametrize("style", ["stream_unary", "stream_stream", "reader_and_writer"])
async def test_an_upload_that_the_client_cancels_rolls_back(log, style):
    began = asyncio.Event()

    async def stream_unary(requests, context, tx: Inject[Transaction]):
        async for request in requests:
            tx.append(request)
            began.set()
        return b""

    kind = "stream_unary" if style == "stream_unary" else "stream_stream"
    method = stream_unary if kind == "stream_unary" else getattr(Servicer(), style)
    async with serving(log, kind, method) as stub:
        for _ in range(20):
            began.clear()
            call = stub()
            await call.write(b"a")
            await (began.wait() if kind == "stream_unary" else call.read())
            call.cancel()
    assert log == ["start", *["rollback [b'a']"] * 20, "stop"]


@pytest.mark.parametrize("how", [b"aborts", b"sets a code", b"aborts at the commit"])
async def test_a_status_other_than_ok_is_not_committed(log, how):
    async with serving(log, "unary_unary", Servicer().unary_unary) as stub:
        with pytest.raises(grpc.RpcError) as caught:
            await stub(how)
    assert caught.value.code() is grpc.StatusCode.ALREADY_EXISTS
    assert log == ["start", *["rollback []"] * (how != b"aborts at the commit"), "stop"]


async def test_an_interceptor_still_sees_each_response(log):
    class Shouting(grpc.aio.ServerInterceptor):
        async def intercept_service(self, continuation, handler_call_details):
            inner = await continuation(handler_call_details)

            async def shout(requests, context):
                async for response in inner.stream_stream(requests, context):
                    yield response.upper()

            return grpc.stream_stream_rpc_method_handler(shout)

    method = Servicer().stream_stream
    async with serving(log, "stream_stream", method, interceptors=[Shouting()]) as stub:
        assert [response async for response in stub(iter([b"a"]))] == [b"A"]


async def test_a_crash_ends_a_stream_that_is_waiting_for_another_service(log):
    shop = Shop()

    async def relay(request, context, pool: Inject[Pool]):
        shop.outage.set()
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        raise asyncio.CancelledError  # As a call of grpc's own client does.

    container = Container(components=[Pool], instances={Shop: shop})
    async with serving(log, "unary_stream", relay, container) as stub:
        assert await stub(b"", timeout=PATIENCE).code() is grpc.StatusCode.UNAVAILABLE
        shop.outage.clear()
        while not container.running:  # A stop that meets the crash would raise it.
            await asyncio.sleep(0.01)


async def test_waiting_for_termination_waits_for_the_container(log):
    server = setup(grpc.aio.server(), make_container(log))
    server.add_insecure_port("127.0.0.1:0")
    await server.start()
    assert await server.wait_for_termination(0.01)
    assert log == ["start"]
    stopping = asyncio.create_task(server.stop(None))
    await server.wait_for_termination()
    assert log == ["start", "stop"]
    await stopping


async def test_misuse_is_explained(log):
    def plain(request, context, tx: Inject[Transaction]): ...

    with pytest.raises(TypeError, match=r"grpc\.aio\.server"):
        setup(grpc.server(None), make_container(log))
    with pytest.raises(TypeError, match="expected a Container"):
        setup(grpc.aio.server(), make_container)
    server = setup(grpc.aio.server(), make_container(log))
    with pytest.raises(TypeError, match=r"(?s)'tx'.*async def"):
        server.add_registered_method_handlers(
            "S", {"M": grpc.unary_unary_rpc_method_handler(plain)}
        )


async def test_a_deadline_that_passes_in_blocking_code_rolls_back(log):
    async def slow(request, context, tx: Inject[Transaction]):
        while context.time_remaining():
            time.sleep(0.01)  # No cancellation can arrive meanwhile.
        return b"done"

    async with serving(log, "unary_unary", slow) as stub:
        await stub(b"", timeout=0.5, wait_for_ready=True).code()
    assert log == ["start", "rollback []", "stop"]


@pytest.mark.parametrize("passed_on", [1, 2])
async def test_an_interceptor_may_end_the_requests(log, passed_on):
    class Quota(grpc.aio.ServerInterceptor):
        async def intercept_service(self, continuation, details):
            inner = await continuation(details)

            async def limited(requests):
                for _ in range(passed_on):
                    yield await anext(requests)

            async def method(requests, context):
                return await inner.stream_unary(limited(aiter(requests)), context)

            return grpc.stream_unary_rpc_method_handler(method)

    async with serving(
        log, "stream_unary", Servicer().stream_unary, interceptors=[Quota()]
    ) as stub:
        call = stub(timeout=PATIENCE)
        for _ in range(passed_on):
            await call.write(b"a")
        assert await call == b"a" * passed_on
    assert log == ["start", f"commit {[b'a'] * passed_on}", "stop"]


async def test_a_read_that_meets_the_servers_stop_is_a_cancellation():
    class Stopped(grpc.aio.BaseError): ...

    class Context:
        async def read(self):
            raise Stopped

    with pytest.raises(asyncio.CancelledError):
        await Reader(Context()).read()


async def test_a_stream_that_swallows_its_cancellation_still_rolls_back(log):
    async def method(request, context, tx: Inject[Transaction]):
        tx.append(request)
        began.set()
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        yield b"late"

    began = asyncio.Event()
    async with serving(log, "unary_stream", method) as stub:
        call = stub(b"a")
        await began.wait()
        call.cancel()
        await until(lambda: "rollback [b'a']" in log)
