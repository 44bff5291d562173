"""A dispose that is not the plain method it seems: a mock, or a proxy around one."""

from unittest.mock import patch

import anyio
import pytest

from stanchion import Container, Scope, lifecycle, service


def container_of(cls, inline):
    return Container(components=[service(scope=Scope.REQUEST)(lifecycle(inline=inline)(cls))])


class AwaitsFirst:
    """Shows the attributes of what it wraps, as wrapt's decorators do."""

    def __init__(self, wrapped):
        self.wrapped = wrapped

    def __getattr__(self, name):
        return getattr(self.wrapped, name)

    async def __call__(self):
        await anyio.lowlevel.checkpoint()
        await self.wrapped()


@pytest.mark.parametrize("takes_outcome", [False, True])
async def test_an_autospec_spy_gets_the_arguments_of_the_original(takes_outcome):
    class Plain:
        async def initialize(self): ...
        async def dispose(self): ...

    class Told(Plain):
        async def dispose(self, error): ...

    cls = lifecycle(Told if takes_outcome else Plain)
    with patch.object(cls, "dispose", autospec=True) as spy:
        async with Container(components=[cls]) as container:
            instance = container[cls]

    spy.assert_awaited_once_with(instance, *[None] * takes_outcome)


@pytest.mark.parametrize("inline", [False, True])
async def test_a_mocked_dispose_is_awaited(inline):
    class Session:
        async def initialize(self): ...
        async def dispose(self): ...

    container = container_of(Session, inline)
    with patch.object(Session, "dispose") as dispose:
        async with container.create_scope():
            pass

    dispose.assert_awaited_once_with()


@pytest.mark.parametrize("inline", [False, True])
async def test_a_proxy_that_awaits_is_shielded(inline):
    disposed = []

    class Session:
        async def initialize(self):
            self.dispose = AwaitsFirst(self.dispose)

        async def dispose(self):
            disposed.append(True)

    with anyio.CancelScope() as cancel_scope:
        async with container_of(Session, inline).create_scope():
            cancel_scope.cancel()

    assert disposed == [True]
