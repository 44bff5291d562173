"""What is put around every transport, and the logs that it writes to."""

import logging
import socket

import pytest

from identity.adapters.log import MemoryLog
from identity.domain import LOOPBACK, Call, CallFailed, Refused, Settings, SpiffeId
from identity.ports import Charges, Log, Transport
from identity.services.ledger import Ledger
from identity.wiring import wire
from stanchion import Profile
from stanchion.testing import contract
from tests.support import BILLING, LEDGER, STRANGER


@pytest.fixture
def billing(transport):
    return lambda id, peer: wire("billing", Profile.TEST, transport, Settings.of(id, peer))


def logged(container):
    return [(call.incoming, call.peer, call.outcome) for call in container[Log].calls]


async def test_a_handler_that_checks_nothing_is_still_guarded(billing):
    heard = []

    async def careless(caller, request):
        heard.append(caller.id)
        return b"0"

    async with billing(LEDGER, BILLING)[Transport].serve(careless) as port:
        await billing(BILLING, LEDGER)[Charges].charge(port, 1)
        with pytest.raises(Refused, match=f"does not accept {STRANGER}"):
            await billing(STRANGER, LEDGER)[Charges].charge(port, 1)
    assert heard == [BILLING]


async def test_both_sides_log_each_call(billing, transport):
    known, unknown = billing(BILLING, LEDGER), billing(STRANGER, LEDGER)
    wary = billing(BILLING, STRANGER)
    async with wire("ledger", Profile.TEST, transport, Settings.of(LEDGER, BILLING)) as ledger:
        await known[Charges].charge(ledger[Ledger].port, 1)
        for caller in unknown, wary:
            with pytest.raises(Refused):
                await caller[Charges].charge(ledger[Ledger].port, 1)
    with socket.socket() as deaf, pytest.raises(CallFailed):
        deaf.bind((LOOPBACK, 0))
        await known[Charges].charge(deaf.getsockname()[1], 1)

    assert logged(ledger) == [(True, BILLING, "answered"), (True, STRANGER, "refused")]
    assert logged(known) == [(False, LEDGER, "answered"), (False, None, "failed")]
    assert logged(unknown) == logged(wary) == [(False, LEDGER, "refused")]


@contract(Log, packages="identity.adapters")
def test_a_log_keeps_each_call_in_order(log, caplog):
    caplog.set_level(logging.INFO, "identity")
    calls = [Call(True, SpiffeId(BILLING), "answered", 0.002), Call(False, None, "failed", 1)]
    for call in calls:
        log.write(call)
    assert (log.calls if isinstance(log, MemoryLog) else [r.call for r in caplog.records]) == calls
