import sys
import tempfile

import pytest

from identity.adapters.authority import Authority
from identity.wiring import TRANSPORTS
from tests.agent import Agent

pytest.register_assert_rewrite("identity.contracts")


def pytest_configure(config):
    if sys.version_info < (3, 11):
        # There, asyncio warns about a TLS connection that the peer reset, though it is closed.
        config.addinivalue_line("filterwarnings", "ignore:unclosed transport <asyncio.sslproto")


@pytest.fixture
def anyio_backend():
    return "asyncio"  # Neither aiohttp nor grpcio runs on trio.


@pytest.fixture
def authority():
    return Authority()


@pytest.fixture(params=TRANSPORTS)
def transport(request):
    return request.param


@pytest.fixture
def agent(monkeypatch):
    with tempfile.TemporaryDirectory() as folder:  # tmp_path can be too long for a socket.
        agent = Agent(f"{folder}/agent.sock")
        monkeypatch.setenv("SPIFFE_ENDPOINT_SOCKET", agent.address)
        agent.start()
        yield agent
        agent.stop()
