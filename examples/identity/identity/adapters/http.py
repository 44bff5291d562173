"""The transport as HTTPS, with aiohttp."""

import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from io import BytesIO
from typing import Any

import aiohttp
import anyio
from aiohttp import web
from aiohttp.connector import Connection

from identity.adapters import tls
from identity.adapters.svid import identify
from identity.choices import chosen
from identity.domain import LOOPBACK, Invalid, Refused
from identity.ports import Authorize, Handler, IdentityProvider, Transport
from stanchion import adapter

__all__ = ["Http"]


@adapter.for_(Transport, when=chosen("http"))
class Http:
    def __init__(self, identity: IdentityProvider) -> None:
        self._identity = identity

    @asynccontextmanager
    async def serve(
        self, handler: Handler, *, host: str = LOOPBACK, port: int = 0
    ) -> AsyncIterator[int]:
        async def answer(request: web.Request) -> web.Response:
            try:
                caller = identify(tls.peer_certificate(request.transport))
                return web.Response(body=await handler(caller, await request.read()))
            except (Invalid, Refused) as error:
                return web.Response(status=403, text=str(error))

        def use_current(connection: ssl.SSLObject, *_: object) -> None:
            connection.context = self._context(server=True)

        ip = await tls.listening_address(host)
        # The callback runs early in every handshake, whether or not the client names a host.
        listening = tls.new_context(self._identity.current(), server=True, alpn="http/1.1")
        listening.sni_callback = use_current
        app = web.Application(client_max_size=tls.MAX_BYTES)
        app.router.add_post("/", answer)
        runner = web.AppRunner(app, shutdown_timeout=5)
        await runner.setup()
        try:
            # If cancelled here, asyncio would keep listening with nobody able to close the socket.
            with anyio.CancelScope(shield=True):
                try:
                    await web.TCPSite(runner, ip, port, ssl_context=listening).start()
                except OSError as error:
                    raise tls.cannot_listen(host, error.strerror or error) from error
            yield runner.addresses[0][1]
        finally:
            await runner.cleanup()

    async def call(
        self, port: int, request: bytes, authorize: Authorize, *, host: str = LOOPBACK
    ) -> bytes:
        connector = _AuthorizingConnector(self._context(server=False), authorize)
        url = f"https://{tls.address(host, port)}/"
        with tls.calling(port):
            try:
                async with (
                    aiohttp.ClientSession(connector=connector, trust_env=False) as session,
                    session.post(url, data=BytesIO(request), allow_redirects=False) as response,
                ):
                    body = await response.read()
            except aiohttp.ClientConnectorCertificateError as error:
                raise error.certificate_error from None
            except aiohttp.ClientError as error:
                raise tls.no_answer(port, error) from error
        if response.status == 403:
            raise Refused(body.decode(errors="replace"))
        if response.status != 200:
            raise tls.no_answer(port, f"status {response.status}")
        return body

    def _context(self, *, server: bool) -> ssl.SSLContext:
        return tls.shared_context(self._identity.current(), server=server, alpn="http/1.1")


class _AuthorizingConnector(aiohttp.TCPConnector):
    """Hands a connection over for a request only once its server has been authorized."""

    def __init__(self, context: ssl.SSLContext, authorize: Authorize) -> None:
        super().__init__(ssl=context)
        self._authorize = authorize

    async def connect(self, *args: Any, **kwargs: Any) -> Connection:
        connection = await super().connect(*args, **kwargs)
        try:
            self._authorize(identify(tls.peer_certificate(connection.transport)))
        except BaseException:
            connection.close()
            raise
        return connection
