import uuid

import pytest

from tests.integrations.sync.processes import redis_server


@pytest.fixture(scope="package")
def redis_url(tmp_path_factory):
    with redis_server(tmp_path_factory.mktemp("redis")) as url:
        yield url


@pytest.fixture
def order():
    return uuid.uuid4().hex


@pytest.fixture
def journal(tmp_path, monkeypatch):
    """For components that run in the test's own process."""
    monkeypatch.setenv("JOURNAL", str(tmp_path / "journal"))
    return tmp_path / "journal"
