"""Containers and scopes that last for one test."""

from __future__ import annotations

from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack
from types import ModuleType
from typing import Any

from .._blocks import async_block
from .._container.container import Container
from .._container.scope import ScopedContainer, lifetime_of


@async_block
async def fresh_container(
    profile: str | None = None, package: str | ModuleType | None = None, **options: Any
) -> AsyncIterator[Container]:
    """Make a new container and run it for the length of the block.

    Args:
        profile: Take only what is active in it. By default, every profile.
        package: Take only this package's components. By default, all that has been declared.
        options: Other arguments of `Container`.

    Example:
        ```python
        @service
        class Clock: ...

        async with fresh_container(components=[Clock]) as container:
            assert isinstance(container.resolve(Clock), Clock)
        ```
    """
    if package is not None:
        if options.get("packages") is not None:
            raise TypeError("fresh_container() takes package= or packages=, and not both")
        options["packages"] = package
    container = Container(profile, **options)
    if profile is None and options.get("packages") is None and options.get("components") is None:
        container.scan()
    async with container:
        yield container


@async_block
async def innermost_scope(
    container: Container, values: Mapping[Any, object] | None = None
) -> AsyncIterator[ScopedContainer]:
    """Open each named scope and then a request scope, in which any component can be resolved."""
    async with AsyncExitStack() as stack:
        parent: Container | ScopedContainer = container
        for name in lifetime_of(container).runtime.resolver.graph.scopes:
            parent = await stack.enter_async_context(parent.create_scope(name, values=values))
        yield await stack.enter_async_context(parent.create_scope(values=values))
