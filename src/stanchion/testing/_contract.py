"""`contract`: running one pytest test on every adapter of a port."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import partial, wraps
from types import ModuleType
from typing import Any

import anyio

from .._declare.profile import Profile
from .._graph.reading.keys import describe
from ._adapters import adapters_of


def contract(
    port: object,
    *,
    packages: str | ModuleType | Iterable[str | ModuleType] | None = None,
    components: Iterable[Callable[..., Any]] | None = None,
    profile: str = Profile.TEST,
    instances: Mapping[Any, object] | str | None = None,
    marks: Mapping[Any, Any] | None = None,
    **options: Any,
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a pytest test run once for each of `adapters_of` a port.

    The test's first parameter gets the adapter, new and started. The others are fixtures.

    Args:
        instances: Ready objects for the adapters' dependencies, or the name of a fixture that
            gives such a mapping.
        marks: A pytest mark, or a list of them, for some adapters, such as a ``skipif``.
        options: Other arguments of `PortAdapter.open`.

    Example:
        ```python
        @contract(Orders, packages="shop.adapters")
        async def test_what_is_added_is_found(orders: Orders) -> None:
            await orders.add(Order(id=1))
            assert await orders.find(1) == Order(id=1)
        ```
    """
    import pytest

    adapters = adapters_of(port, packages=packages, components=components, profile=profile)
    marked = dict(marks or {})
    cases = [pytest.param(a, id=str(a), marks=marked.pop(a.component, ())) for a in adapters]
    if marked:
        unknown = describe(next(iter(marked)))
        raise ValueError(f"marks= names {unknown}, which is no adapter of {describe(port)}")

    def decorate(test: Callable[..., Any]) -> Callable[..., Any]:
        signature = inspect.signature(test)
        subject = next((name for name in signature.parameters if name != "self"), None)
        if subject is None:
            raise TypeError(f"{test.__name__} needs a first parameter, to get the adapter")
        # pytest reads the signature to find fixtures, so the one for instances= must be in it.
        if isinstance(instances, str) and instances not in signature.parameters:
            fixture = inspect.Parameter(instances, inspect.Parameter.KEYWORD_ONLY)
            asked = signature.replace(parameters=[*signature.parameters.values(), fixture])
        else:
            asked = signature

        @wraps(test)
        async def run(*args: Any, **kwargs: Any) -> None:
            given = kwargs[instances] if isinstance(instances, str) else instances
            kwargs = {name: kwargs[name] for name in signature.parameters if name in kwargs}
            async with kwargs[subject].open(instances=given, **options) as started:
                result = test(*args, **{**kwargs, subject: started})
                if isinstance(result, Awaitable):
                    await result

        @wraps(test)
        def run_in_new_loop(*args: Any, **kwargs: Any) -> None:
            anyio.run(partial(run, *args, **kwargs))

        wrapper: Any = run if inspect.iscoroutinefunction(test) else run_in_new_loop
        wrapper.__signature__ = asked
        parametrized: Callable[..., Any] = pytest.mark.parametrize(subject, cases)(wrapper)
        return parametrized

    return decorate
