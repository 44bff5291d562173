"""The service that answers."""

from collections import Counter
from contextlib import AsyncExitStack

from identity.domain import Peer, Refused, SpiffeId
from identity.ports import Transport
from identity.services.policy import Policy
from stanchion import lifecycle, service

__all__ = ["Ledger"]


@service
@lifecycle
class Ledger:
    """Keeps a balance for each caller, and listens on `port` while its container runs."""

    port: int

    def __init__(self, transport: Transport, policy: Policy) -> None:
        self.balances: Counter[SpiffeId] = Counter()
        self._transport = transport
        self._policy = policy
        self._serving = AsyncExitStack()

    async def initialize(self) -> None:
        self.port = await self._serving.enter_async_context(self._transport.serve(self._record))

    async def dispose(self) -> None:
        await self._serving.aclose()

    async def _record(self, caller: Peer, request: bytes) -> bytes:
        self._policy.authorize(caller)
        if not request.isdigit() or len(request) > 12:
            raise Refused("an amount is a whole number of cents, of at most 12 digits")
        self.balances[caller.id] += int(request)
        return str(self.balances[caller.id]).encode()
