import uuid

import pytest


@pytest.fixture(scope="package")
def redis_url(shared_redis):
    """One for the package, because its workers outlive a test."""
    return shared_redis.new_database()


@pytest.fixture
def order():
    return uuid.uuid4().hex


@pytest.fixture
def journal(tmp_path, monkeypatch):
    """For components that run in the test's own process."""
    monkeypatch.setenv("JOURNAL", str(tmp_path / "journal"))
    return tmp_path / "journal"
