import pytest

from stanchion.testing import isolated_registry
from tests.runtime.clocks import virtual_options
from tests.runtime.world import World


@pytest.fixture(params=["asyncio", "trio"])
def backend(request):
    return request.param


@pytest.fixture
def anyio_backend(backend):
    return backend, virtual_options(backend)


@pytest.fixture(autouse=True)
def _own_declarations():
    with isolated_registry():
        yield


@pytest.fixture(params=["levels", "ready"])
def schedule(request):
    return request.param


@pytest.fixture(params=["singleton", "request"])
def lifetime(request):
    return request.param


@pytest.fixture
def world(lifetime, schedule):
    """Runs a test for singletons and for scoped resources, under both schedules."""
    return World(lifetime, schedule)


@pytest.fixture
def singletons():
    return World("singleton")


@pytest.fixture
def scoped():
    return World("request")
