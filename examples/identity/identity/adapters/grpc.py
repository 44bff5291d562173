"""The transport as gRPC, with grpcio.

A grpcio client cannot see its server's certificate. So a call first fetches the certificate in a
handshake that carries no data, authorizes it, and then opens a channel that trusts it alone.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import grpc
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from identity.adapters import tls
from identity.adapters.svid import identify
from identity.domain import Credentials, Invalid, Refused
from identity.ports import Authorize, Handler, IdentityProvider, Transport
from stanchion import adapter

__all__ = ["Grpc"]

SERVICE, METHOD = "identity.Transport", "Call"
SERVER_OPTIONS = [("grpc.so_reuseport", 0), ("grpc.max_receive_message_length", tls.MAX_BYTES)]
NO_PROXY = [("grpc.enable_http_proxy", 0), ("grpc.address_http_proxy_enabled_addresses", "")]


@adapter.for_(Transport)
class Grpc:
    def __init__(self, identity: IdentityProvider) -> None:
        self._identity = identity

    @asynccontextmanager
    async def serve(self, handler: Handler) -> AsyncIterator[int]:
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

        method: grpc.RpcMethodHandler[bytes, bytes] = grpc.unary_unary_rpc_method_handler(answer)
        server = grpc.aio.server(
            handlers=[grpc.method_handlers_generic_handler(SERVICE, {METHOD: method})],
            options=SERVER_OPTIONS,
        )
        credentials = grpc.dynamic_ssl_server_credentials(
            current(), current, require_client_authentication=True
        )
        try:
            port = server.add_secure_port(f"{tls.HOST}:0", credentials)
            await server.start()
            yield port
        finally:
            await server.stop(grace=5)

    async def call(self, port: int, request: bytes, authorize: Authorize) -> bytes:
        with tls.calling(port):
            tried = None
            while True:
                own = self._identity.current()
                certificate = await _fetch_certificate(port, own)
                authorize(identify(certificate))
                if certificate == tried:
                    raise tls.no_answer(port, "the channel did not connect")
                async with _pinned_channel(port, own, certificate) as channel:
                    if await _connects(channel):
                        return await _send(port, channel, request)
                # Nothing was sent. The server may have rotated between the two handshakes.
                tried = certificate


async def _fetch_certificate(port: int, own: Credentials) -> x509.Certificate:
    context = tls.shared_context(own, server=False, alpn="h2")
    _, writer = await asyncio.open_connection(tls.HOST, port, ssl=context)
    try:
        return tls.peer_certificate(writer)
    finally:
        writer.transport.abort()


def _pinned_channel(port: int, own: Credentials, server: x509.Certificate) -> grpc.aio.Channel:
    # grpcio's check of the host name cannot be turned off, so it is given one that will match.
    names = server.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    hosts = names.get_values_for_type(x509.DNSName)
    if not hosts:
        raise Invalid("grpcio needs a DNS name in the server's certificate")
    return grpc.aio.secure_channel(
        f"ipv4:{tls.HOST}:{port}",
        grpc.ssl_channel_credentials(server.public_bytes(Encoding.PEM), own.key, own.chain),
        [("grpc.ssl_target_name_override", hosts[0]), *NO_PROXY],
    )


async def _connects(channel: grpc.aio.Channel) -> bool:
    settled = (grpc.ChannelConnectivity.READY, grpc.ChannelConnectivity.TRANSIENT_FAILURE)
    while (state := channel.get_state(try_to_connect=True)) not in settled:
        await channel.wait_for_state_change(state)
    return state is grpc.ChannelConnectivity.READY


async def _send(port: int, channel: grpc.aio.Channel, request: bytes) -> bytes:
    send: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes]
    send = channel.unary_unary(f"/{SERVICE}/{METHOD}")
    try:
        return await send(request)
    except grpc.aio.AioRpcError as error:
        if error.code() is grpc.StatusCode.PERMISSION_DENIED:
            raise Refused(error.details()) from None
        raise tls.no_answer(port, error.details()) from error
