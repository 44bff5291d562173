"""A parameter that is hinted ScopedContainer."""

import gc
import weakref

import pytest

from stanchion import CaptiveDependencyError, Container, Provider, ScopedContainer, ScopeError
from tests.wiring import parts
from tests.wiring.parts import HOT, refusal


@pytest.mark.parametrize("scope", ["request", "factory", "batch"])
async def test_gets_the_scope_that_the_component_is_built_in(scope):
    user = parts.component("User", ScopedContainer, scope=scope)
    c = Container(components=[user], scopes=["batch"])

    def handler(own: ScopedContainer):
        return own

    for _ in range(HOT):
        async with c.create_scope("batch") as batch, batch.create_scope() as request:
            assert request[user].needs == (batch if scope == "batch" else request,)
            assert await request.call(handler) is request[ScopedContainer] is request


def test_is_refused_for_a_singleton_and_outside_any_scope():
    each_time = parts.component("EachTime", ScopedContainer, scope="factory")
    for hint in ScopedContainer, Provider[ScopedContainer], each_time:
        error = refusal(CaptiveDependencyError, parts.component("User", hint), each_time)
        assert "A singleton is built in no scope" in str(error)
    for key in ScopedContainer, each_time:
        with pytest.raises(ScopeError, match="outside any scope"):
            Container(components=[each_time]).resolve(key)


def test_a_singleton_keeps_its_default():
    class User:
        def __init__(self, scope: ScopedContainer | None = None):
            self.scope = scope

    assert Container(components=[User])[User].scope is None


def test_is_drawn():
    user = parts.component("User", ScopedContainer, scope="request")
    c = Container(components=[user])
    assert c.explain(user).endswith("└── ScopedContainer (the scope itself)")
    assert "ScopedContainer<br>itself" in c.graph()


def test_a_closed_scope_is_freed_without_the_collector():
    gc.disable()
    try:
        with Container().create_scope() as scope:
            assert scope.scope_id
        reference = weakref.ref(scope)
        del scope
        assert reference() is None
    finally:
        gc.enable()
