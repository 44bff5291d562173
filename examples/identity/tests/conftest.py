import pytest
from identity.adapters.authority import Authority
from identity.wiring import TRANSPORTS


@pytest.fixture
def anyio_backend():
    return "asyncio"  # Neither aiohttp nor grpcio runs on trio.


@pytest.fixture
def authority():
    return Authority()


@pytest.fixture(params=TRANSPORTS)
def transport(request):
    return request.param
