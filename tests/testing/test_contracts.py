from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Annotated, Protocol

import pytest

from stanchion import (
    AdapterNotFoundError,
    Named,
    Profile,
    Provider,
    Scope,
    ServiceNotFoundError,
    Supplied,
    adapter,
    factory,
    lifecycle,
    service,
)
from stanchion.testing import adapters_of, contract
from tests.testing.projects import run_pytest


class Store(Protocol):
    def kind(self) -> str: ...


class Plain:
    def kind(self):
        return type(self).__name__


@dataclass
class Settings:
    url: str


async def test_every_way_to_declare_an_adapter_is_found_and_opened():
    @adapter.for_(Store, profile=Profile.PRODUCTION)
    class Real(Plain): ...

    @adapter.for_(Store, profile=[Profile.DEVELOPMENT, Profile.TEST], scope=Scope.REQUEST)
    class Fake(Plain):
        def __init__(self, settings: Supplied[Settings]): ...

    @adapter.for_(Store, name="cached", scope=Scope.REQUEST)
    class Cached(Plain):
        def __init__(self, inner: Provider[Store]): ...

    @adapter.for_(Store, profile=Profile.CI, multi=True)
    class Member(Plain): ...

    @factory(profile=Profile.STAGING)
    async def made() -> AsyncIterator[Store]:
        yield Plain()

    seen = {}
    for found in adapters_of(Store):
        async with found.open(values={Settings: Settings("")}) as store:
            seen[str(found)] = store.kind(), found.profile
    assert seen == {
        "Real": ("Real", "production"),
        "Fake": ("Fake", "test"),
        "Cached": ("Cached", "test"),
        "Member": ("Member", "ci"),
        "made": ("Plain", "staging"),
    }
    assert [a.component for a in adapters_of(Annotated[Store, Named("cached")])] == [Cached]


async def test_only_what_the_adapter_needs_is_started_or_checked():
    log = []

    @factory(profile=Profile.PRODUCTION)
    async def pool(settings: Settings) -> AsyncIterator[int]:
        log.append(settings.url)
        yield 1
        log.append("closed")

    @adapter.for_(Store, profile=Profile.PRODUCTION)
    class Real(Plain):
        def __init__(self, pool: int): ...

    @service
    @lifecycle
    class Unrelated:
        def __init__(self, missing: bytes): ...
        async def initialize(self): ...
        async def dispose(self): ...

    (real,) = adapters_of(Store)
    async with real.open(instances={Settings: Settings("db")}):
        assert log == ["db"]
    assert log == ["db", "closed"]
    with pytest.raises(ServiceNotFoundError, match="Settings"):
        async with real.open():
            pass
    with pytest.raises(ValueError, match="Real would not be used"):
        async with real.open(instances={Store: Plain()}):
            pass


def test_a_contract_that_would_test_nothing_is_refused():
    with pytest.raises(AdapterNotFoundError, match="packages="):
        contract(Store)

    @adapter.for_(Store)
    class Fake(Plain): ...

    with pytest.raises(ValueError, match="Plain, which is no adapter of Store"):
        contract(Store, marks={Plain: pytest.mark.skip})
    with pytest.raises(TypeError, match="first parameter"):
        contract(Store)(lambda: None)


SHOP = """
    from pathlib import Path
    from typing import Protocol
    from stanchion import Profile, adapter, lifecycle

    class Names(Protocol):
        def tidy(self, name: str) -> str: ...

    @adapter.for_(Names, profile=Profile.PRODUCTION)
    @lifecycle
    class Real:
        def __init__(self, folder: Path): ...
        async def initialize(self): self.tidy = str.lower
        async def dispose(self): ...
        def tidy(self, name): raise AssertionError("not started")

    @adapter.for_(Names, profile=Profile.TEST)
    class Fake:
        def tidy(self, name): return name

    @adapter.for_(Names, profile=Profile.STAGING)
    class Remote(Fake): ...
"""
TESTS = """
    from pathlib import Path
    import pytest
    from shop import Names, Remote
    from stanchion.testing import contract

    names_contract = contract(
        Names, packages="shop", instances="settings", marks={Remote: pytest.mark.skip}
    )

    @pytest.fixture
    def settings(tmp_path):
        return {Path: tmp_path}

    @pytest.mark.PLUGIN
    @names_contract
    async def test_async(names, tmp_path):
        assert names.tidy("A") == "a"

    class TestInAClass:
        @names_contract
        def test_sync(self, names, settings):
            assert names.tidy("A") == "a"
"""


@pytest.mark.parametrize("plugin", ["asyncio", "trio", "anyio"])
def test_a_fake_that_differs_from_the_real_adapter_fails(plugin, tmp_path):
    files = {"shop.py": SHOP, "test_names.py": TESTS.replace("PLUGIN", plugin)}
    lines = [line for line in run_pytest(tmp_path, files).splitlines() if line.endswith("%]")]
    assert len(lines) == (9 if plugin == "anyio" else 6)
    for name, verdict in {"Real": "PASSED", "Fake": "FAILED", "Remote": "SKIPPED"}.items():
        assert [verdict in line for line in lines if name in line] == [True] * (len(lines) // 3)
