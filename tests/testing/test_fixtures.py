import subprocess
import sys

import pytest

from stanchion import Profile, adapter, lifecycle, service
from stanchion.testing import fresh_container
from tests.testing.projects import run_pytest

SHOP = """
    from collections.abc import AsyncIterator
    import anyio
    from stanchion import Profile, Scope, Supplied, factory

    log = []

    @factory(profile=Profile.TEST)
    async def fake() -> AsyncIterator[str]:
        async with anyio.create_task_group():
            yield "fake"
        log.append("fake closed")

    @factory(profile=Profile.PRODUCTION)
    async def real(port: int) -> str:
        return f"real:{port}"

    @factory(scope=Scope.REQUEST)
    async def session(user: Supplied[bytes], database: str) -> AsyncIterator[list]:
        yield [user, database, anyio.lowlevel.current_token()]
        log.append("session closed")
"""
TESTS = """
    import anyio.lowlevel
    import pytest
    from stanchion.integrations import Inject

    pytestmark = [pytest.mark.stanchion(values={bytes: b"ann"}), MARK]

    @pytest.fixture(params=[5432])
    def stanchion_options(request):
        return {"instances": {int: request.param}}

    @pytest.fixture
    def database(stanchion_container):
        return stanchion_container[str]

    async def test_scope(stanchion_scope, stanchion_container, database):
        assert stanchion_container.running and stanchion_scope.parent is stanchion_container
        assert stanchion_scope[list] == [b"ann", database, anyio.lowlevel.current_token()]
        assert database == "fake"

    @pytest.mark.stanchion("production")
    async def test_profile(stanchion_scope):
        assert stanchion_scope[list][:2] == [b"ann", "real:5432"]

    class TestInjected:
        async def test_method(self, session: "Inject[list]", database, absent: Inject[float] = 0.5):
            assert session == [b"ann", database, anyio.lowlevel.current_token()] and absent == 0.5
"""
AFTERWARDS = """
    def test_both_were_closed():
        from shop import log
        assert log[:2] == ["session closed", "fake closed"]
"""
RUNNERS = {
    "asyncio-strict": ("asyncio", "pytest.mark.asyncio", ""),
    "asyncio-module-loop": ("asyncio", "pytest.mark.asyncio(loop_scope='module')", ""),
    "asyncio-auto": ("asyncio", "", "asyncio_mode = auto"),
    "trio-marked": ("trio", "pytest.mark.trio", ""),
    "trio-mode": ("trio", "", "trio_mode = true"),
    "anyio-marked": ("anyio", "pytest.mark.anyio", ""),
    "anyio-auto": ("anyio", "", "anyio_mode = auto"),
}


@pytest.mark.parametrize("alone", [True, False], ids=["alone", "with-the-others"])
@pytest.mark.parametrize("runner", RUNNERS)
def test_fixtures_under_each_plugin(runner, alone, tmp_path):
    plugin, mark, ini = RUNNERS[runner]
    others = {"asyncio", "trio", "anyio"} - {plugin} if alone else ()
    files = {
        "pytest.ini": f"[pytest]\nstanchion_packages = shop\n{ini}",
        "shop.py": SHOP,
        "test_a.py": TESTS.replace("MARK", mark),
        "test_b.py": AFTERWARDS,
    }
    output = run_pytest(tmp_path, files, *(f"-pno:{other}" for other in others))
    assert f"= {7 if plugin == 'anyio' else 4} passed in" in output, output


def test_one_session_mixes_the_plugins(tmp_path):
    files = {"pytest.ini": "[pytest]\nstanchion_packages = shop", "shop.py": SHOP}
    for place, plugin in enumerate(["asyncio", "trio", "anyio", "asyncio"]):
        files[f"test_{place}.py"] = TESTS.replace("MARK", f"pytest.mark.{plugin}")
    output = run_pytest(tmp_path, files)
    assert "= 15 passed in" in output, output


def test_injected_parameters(tmp_path):
    tests = """
        from __future__ import annotations
        from unittest import mock
        import pytest
        from stanchion.integrations import Inject

        pytestmark = [pytest.mark.trio, pytest.mark.stanchion(values={bytes: b"ann"}, needs=())]

        @pytest.mark.parametrize("number", [1])
        @mock.patch("os.getcwd")
        async def test_mixed(getcwd, number, session: Inject[list], stanchion_scope: Unknown):
            assert (number, getcwd.called, session) == (1, False, stanchion_scope[list])

        async def test_unbound(ratio: Inject[float]): ...
        async def test_unreadable(mail: Inject[Unknown]): ...
        def test_plain(name: Inject[str]): ...
    """
    files = {
        "pytest.ini": "[pytest]\nstanchion_packages = shop",
        "shop.py": SHOP,
        "test_a.py": tests,
    }
    output = run_pytest(tmp_path, files)
    assert "= 2 failed, 1 passed, 1 error in" in output, output
    assert "Nothing is bound to float, and test_unbound needs it" in output
    assert "name 'Unknown' is not defined" in output
    assert "test_plain has Inject[...] parameters" in output


def test_the_package_imports_without_pytest():
    code = "import sys; sys.modules['pytest'] = None; from stanchion.testing import *"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


@pytest.mark.parametrize(
    "arguments", [{}, {"profile": Profile.TEST}, {"profile": "test", "package": __name__}]
)
async def test_fresh_container_takes_what_is_declared_and_runs_it(arguments):
    @service
    @lifecycle
    class Database:
        async def initialize(self):
            self.open = True

        async def dispose(self):
            self.open = False

    @adapter.for_(object, profile=Profile.PRODUCTION)
    class Real: ...

    async with fresh_container(**arguments) as one, fresh_container(**arguments) as other:
        database = one[Database]
        assert database.open and database is not other[Database]
        assert one.is_registered(object) == (not arguments)
    assert not database.open
