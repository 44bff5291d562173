import gc
import importlib.util
import os
import signal
import sys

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

# A shell ignores it for a job in the background, and every process that a test starts would too.
signal.signal(signal.SIGINT, signal.default_int_handler)

BACKENDS = [pytest.param("asyncio", id="asyncio"), pytest.param("trio", id="trio")]
if importlib.util.find_spec("uvloop"):
    BACKENDS.append(pytest.param(("asyncio", {"use_uvloop": True}), id="uvloop"))


@pytest.hookimpl(wrapper=True, optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, because a quarter of the time goes to waiting for servers."""
    return (yield) + ("PYTEST_XDIST_AUTO_NUM_WORKERS" not in os.environ)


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


@pytest.fixture(scope="session", autouse=True)
def _quick_start_for_nested_pytest():
    """Many tests run pytest on a small project, and loading its plugins was most of their time."""
    options = "-p no:faker -p no:hypothesispytest -p no:xdist"
    if sys.dont_write_bytecode:
        # With no cache, it would rewrite the assertions in each plugin's package at every start.
        options += " --assert=plain"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTEST_ADDOPTS", options)
        yield


@pytest.fixture(scope="module", autouse=True)
def _small_heap():
    """Keep the imported frameworks out of each garbage collection. A sweep lets them back in."""
    if not gc.get_freeze_count():
        gc.collect()
        gc.freeze()
