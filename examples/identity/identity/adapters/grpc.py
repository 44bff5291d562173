"""The transport as gRPC, with grpcio.

grpcio's TLS client cannot show its server's certificate, and refuses one that names no host, as
an SVID need not. So the `ssl` module makes and verifies the connection, just as for HTTP, and
grpcio speaks through it. The server side is grpcio's own TLS.
"""

from __future__ import annotations

import asyncio
import socket
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress

import anyio.lowlevel
import grpc
from cryptography import x509

from identity.adapters import tls
from identity.adapters.svid import identify
from identity.choices import chosen
from identity.domain import LOOPBACK, Invalid, Refused
from identity.ports import Authorize, Handler, IdentityProvider, Transport
from stanchion import adapter

__all__ = ["Grpc"]

SERVICE, METHOD = "identity.Transport", "Call"
SERVER_OPTIONS = [("grpc.so_reuseport", 0), ("grpc.max_receive_message_length", tls.MAX_BYTES)]
CLIENT_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.address_http_proxy_enabled_addresses", ""),
    ("grpc.enable_retries", 0),
]


@adapter.for_(Transport, when=chosen("grpc"))
class Grpc:
    def __init__(self, identity: IdentityProvider) -> None:
        if not hasattr(socket, "AF_UNIX"):
            raise Invalid("the gRPC transport needs Unix sockets, to verify an SVID for grpcio")
        self._identity = identity

    @asynccontextmanager
    async def serve(
        self, handler: Handler, *, host: str = LOOPBACK, port: int = 0
    ) -> AsyncIterator[int]:
        async def answer(request: bytes, context: grpc.aio.ServicerContext[bytes, bytes]) -> bytes:
            [pem] = context.auth_context()["x509_pem_cert"]
            try:
                return await handler(identify(x509.load_pem_x509_certificate(pem)), request)
            except (Invalid, Refused) as error:
                await context.abort(grpc.StatusCode.PERMISSION_DENIED, str(error))
                raise

        def current() -> grpc.ServerCertificateConfiguration:
            own = self._identity.current()
            return grpc.ssl_server_certificate_configuration([(own.key, own.chain)], own.bundle)

        ip = await tls.listening_address(host)
        method: grpc.RpcMethodHandler[bytes, bytes] = grpc.unary_unary_rpc_method_handler(answer)
        server = grpc.aio.server(
            handlers=[grpc.method_handlers_generic_handler(SERVICE, {METHOD: method})],
            options=SERVER_OPTIONS,
        )
        credentials = grpc.dynamic_ssl_server_credentials(
            current(), current, require_client_authentication=True
        )
        try:
            try:
                bound = server.add_secure_port(tls.address(ip, port), credentials)
            except RuntimeError as error:
                raise tls.cannot_listen(host, "the port is taken, or not ours to take") from error
            # A start that is cancelled half-way breaks the task that would serve, and stop.
            with anyio.CancelScope(shield=True):
                await server.start()
            yield bound
        finally:
            await server.stop(grace=5)

    async def call(
        self, port: int, request: bytes, authorize: Authorize, *, host: str = LOOPBACK
    ) -> bytes:
        context = tls.shared_context(self._identity.current(), server=False, alpn="h2")
        with tls.calling(port):
            # No server name: an SVID has none to match, and grpcio would log that.
            reader, writer = await asyncio.open_connection(
                host, port, ssl=context, server_hostname=""
            )
            try:
                authorize(identify(tls.peer_certificate(writer)))
                return await _call_through(reader, writer, host, port, request)
            finally:
                writer.transport.abort()


async def _call_through(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, host: str, port: int, request: bytes
) -> bytes:
    """Make a call over an open connection, by way of a socket that only this user can reach."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{folder}/grpc")
        listener.listen()
        channel = grpc.aio.secure_channel(
            f"unix:{folder}/grpc",
            grpc.local_channel_credentials(grpc.LocalConnectionType.UDS),
            [("grpc.default_authority", tls.address(host, port)), *CLIENT_OPTIONS],
        )
        async with channel, anyio.create_task_group() as tasks:
            tasks.start_soon(_relay_one, listener, reader, writer)
            send: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes]
            send = channel.unary_unary(f"/{SERVICE}/{METHOD}")
            try:
                return await send(request)
            except grpc.aio.AioRpcError as error:
                failure = error  # Raised here, it would come out in an exception group.
            except asyncio.CancelledError:
                # grpcio raises a new one, which a cancel scope would not know for its own.
                await anyio.lowlevel.checkpoint_if_cancelled()
                raise
            finally:
                tasks.cancel_scope.cancel()
    if failure.code() is grpc.StatusCode.PERMISSION_DENIED:
        raise Refused(failure.details())
    raise tls.no_answer(port, failure.details()) from failure


async def _relay_one(
    listener: socket.socket, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    loop = asyncio.get_running_loop()

    async def upstream() -> None:
        with suppress(OSError):  # The other direction notices too, and hangs up on grpcio.
            while data := await loop.sock_recv(local, 2**16):
                writer.write(data)
                await writer.drain()

    with closing(listener):
        await anyio.wait_readable(listener)
        local, _ = listener.accept()
    with local:
        local.setblocking(False)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(upstream)
            with suppress(OSError):  # grpcio reports the call that this ends.
                while data := await reader.read(2**16):
                    await loop.sock_sendall(local, data)
            tasks.cancel_scope.cancel()
