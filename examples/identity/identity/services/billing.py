"""The service that calls."""

from identity.ports import Configuration, Transport
from identity.services.policy import Policy

__all__ = ["Billing"]


class Billing:
    def __init__(self, transport: Transport, policy: Policy, configuration: Configuration) -> None:
        self._transport = transport
        self._policy = policy
        self._host = configuration.settings().host

    async def charge(self, port: int, cents: int) -> int:
        request, authorize = str(cents).encode(), self._policy.authorize
        return int(await self._transport.call(port, request, authorize, host=self._host))
