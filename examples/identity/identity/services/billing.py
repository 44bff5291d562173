"""The service that calls."""

from identity.ports import Transport
from identity.services.policy import Policy
from stanchion import service

__all__ = ["Billing"]


@service
class Billing:
    def __init__(self, transport: Transport, policy: Policy) -> None:
        self._transport = transport
        self._policy = policy

    async def charge(self, port: int, cents: int) -> int:
        """Record an amount with the ledger on that port, and return the new balance.

        Raises:
            Refused: Either service turned the other down, or the ledger turned the amount down.
            CallFailed: There was no answer, so the amount may or may not have been recorded.
        """
        return int(await self._transport.call(port, str(cents).encode(), self._policy.authorize))
