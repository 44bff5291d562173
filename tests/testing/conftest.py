import pytest

from stanchion.testing import isolated_registry


@pytest.fixture(autouse=True)
def _own_registry():
    with isolated_registry():
        yield
