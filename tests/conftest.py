import importlib.util

import pytest
from hypothesis import HealthCheck, settings

from tests.servers import Postgres, Redis

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

BACKENDS = [pytest.param("asyncio", id="asyncio"), pytest.param("trio", id="trio")]
if importlib.util.find_spec("uvloop"):
    BACKENDS.append(pytest.param(("asyncio", {"use_uvloop": True}), id="uvloop"))


@pytest.fixture(params=BACKENDS)
def anyio_backend(request):
    return request.param


@pytest.fixture(scope="session")
def shared_postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="session")
def shared_redis():
    with Redis() as server:
        yield server


@pytest.fixture
def postgres_url(shared_postgres):
    """An empty database on the server that all tests share."""
    return shared_postgres.new_database()


@pytest.fixture
def redis_url(shared_redis):
    """An empty database on the server that all tests share."""
    return shared_redis.new_database()


@pytest.fixture
def own_postgres():
    """A running server that this test may stop, kill and start again."""
    with Postgres() as server:
        yield server


@pytest.fixture
def own_redis():
    """A running server that this test may stop, kill and start again."""
    with Redis() as server:
        yield server
