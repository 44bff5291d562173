"""The service that answers."""

from collections import Counter
from collections.abc import Mapping
from contextlib import AsyncExitStack

from identity.domain import Peer, Refused, SpiffeId
from identity.ports import Accounts, Configuration, Transport

__all__ = ["Books", "Ledger"]


class Books:
    def __init__(self) -> None:
        self._balances: Counter[SpiffeId] = Counter()

    async def record(self, account: SpiffeId, cents: int) -> int:
        self._balances[account] += cents
        return self._balances[account]

    def balances(self) -> Mapping[SpiffeId, int]:
        return self._balances.copy()


class Ledger:
    """Gives each caller an account of its own, and listens on `port` during its ``async with``.

    Who may call is not decided here: `policy.Guarded` is put around its transport.
    """

    port: int

    def __init__(
        self, transport: Transport, accounts: Accounts, configuration: Configuration
    ) -> None:
        self._transport = transport
        self._accounts = accounts
        self._settings = configuration.settings()
        self._serving = AsyncExitStack()

    @property
    def balances(self) -> Mapping[SpiffeId, int]:
        return self._accounts.balances()

    async def __aenter__(self) -> "Ledger":
        self.port = await self._serving.enter_async_context(
            self._transport.serve(self._answer, host=self._settings.host, port=self._settings.port)
        )
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._serving.aclose()

    async def _answer(self, caller: Peer, request: bytes) -> bytes:
        if not request.isdigit() or len(request) > 12:
            raise Refused("an amount is a whole number of cents, of at most 12 digits")
        return str(await self._accounts.record(caller.id, int(request))).encode()
