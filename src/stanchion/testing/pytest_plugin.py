"""pytest fixtures for a started container and a scope. Installing stanchion registers them."""

from __future__ import annotations

from collections.abc import AsyncIterator, Generator
from inspect import isasyncgenfunction, iscoroutinefunction
from types import FunctionType
from typing import Any

import pytest

from .._container.container import Container
from .._container.scope import ScopedContainer
from .._runtime.api import BodyScope
from ._fresh import fresh_container, innermost_scope
from ._injected_tests import hide_injected, injected_of, with_injection

__all__ = ["stanchion_container", "stanchion_options", "stanchion_scope"]


@pytest.fixture
def stanchion_options() -> dict[str, Any]:
    """Arguments for the container, as the marker takes them. Override it to use other fixtures."""
    return {}


@pytest.fixture
async def stanchion_container(_stanchion_settings: dict[str, Any]) -> AsyncIterator[Container]:
    """A new container that is running for the length of the test."""
    arguments = {name: value for name, value in _stanchion_settings.items() if name != "values"}
    async with fresh_container(**arguments) as container:
        yield container


@pytest.fixture
async def stanchion_scope(
    stanchion_container: Container, _stanchion_settings: dict[str, Any]
) -> AsyncIterator[ScopedContainer]:
    """An open request scope of stanchion_container, inside one of each named scope."""
    async with innermost_scope(stanchion_container, _stanchion_settings.get("values")) as scope:
        yield scope


@pytest.fixture
def _stanchion_settings(request: pytest.FixtureRequest, stanchion_options: Any) -> dict[str, Any]:
    """Merge the ini file, `stanchion_options` and the markers. A later one of these wins.

    Among markers, the test's own wins over its class's, and that over its module's.
    """
    settings = {"profile": request.config.getini("stanchion_profile"), **stanchion_options}
    for marker in reversed(list(request.node.iter_markers("stanchion"))):
        if len(marker.args) > 1:
            raise TypeError("@pytest.mark.stanchion takes only the profile by position")
        settings |= dict(zip(["profile"], marker.args, strict=False)) | dict(marker.kwargs)
    if settings.keys().isdisjoint(["package", "packages", "components"]):
        settings["packages"] = request.config.getini("stanchion_packages") or None
    return settings


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addini("stanchion_profile", "the profile of stanchion_container", default="test")
    parser.addini("stanchion_packages", "the packages that stanchion_container scans", type="args")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers",
        "stanchion(profile, *, values=None, **options): the arguments of Container for "
        "stanchion_container, and the supplied values of stanchion_scope.",
    )


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_pycollect_makeitem(collector: Any, name: str, obj: object) -> Generator[None]:
    if collector.istestfunction(obj, name):
        hide_injected(obj)
    yield


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item: pytest.Item) -> None:
    test = getattr(item, "obj", None)
    if injected_of(test) is not None and not iscoroutinefunction(test):
        pytest.fail(
            f"{item.name} has Inject[...] parameters, which come from an async fixture. "
            "Write it as `async def`.",
            pytrace=False,
        )


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtest_call(item: Any) -> Generator[None]:
    """Wrap a test that injects, before the plugin of an event loop wraps it in turn."""
    test: Any = getattr(item, "obj", None)
    injected = injected_of(test)
    if injected is not None:
        item.obj = with_injection(test, injected)
    yield
    if injected is not None:
        item.obj = test


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_fixture_setup(fixturedef: Any, request: pytest.FixtureRequest) -> Generator[None]:
    """Hand our async fixtures to pytest-asyncio, for those tests that it runs.

    In strict mode, pytest-asyncio runs only the fixtures that are marked as its own. A permanent
    mark would take our fixtures away from trio's and anyio's tests, and would fix their loop scope.
    So a copy of the fixture's function is marked, for the length of this one request.
    """
    function = fixturedef.func
    if (
        fixturedef.argname in ("stanchion_container", "stanchion_scope")
        and getattr(function, "__module__", None) == __name__
        and (loop_scope := _asyncio_loop_scope(request)) is not None
    ):
        import pytest_asyncio

        fixturedef.func = FunctionType(function.__code__, function.__globals__)
        pytest_asyncio.fixture(fixturedef.func, loop_scope=loop_scope)
        request.addfinalizer(lambda: setattr(fixturedef, "func", function))
    # anyio's plugin runs fixtures and tests in one task, and hangs if that task is cancelled. So a
    # container that such a fixture holds open must not cancel its block when a resource crashes.
    # This flag makes it stop instead, as a container that was started with start() does.
    outer = BodyScope.of_fixture
    BodyScope.of_fixture = "anyio_backend" in request.fixturenames and isasyncgenfunction(function)
    try:
        yield
    finally:
        BodyScope.of_fixture = outer


def _asyncio_loop_scope(request: pytest.FixtureRequest) -> Any:
    """Return the loop scope in which pytest-asyncio runs this test, or None if it does not."""
    marker = request.node.get_closest_marker("asyncio")
    if marker is None or not request.config.pluginmanager.has_plugin("asyncio"):
        return None
    default = request.config.getini("asyncio_default_test_loop_scope")
    return marker.kwargs.get("loop_scope") or default
