import pytest

from tests.integrations.ledger import Log


@pytest.fixture
def log():
    return Log()
