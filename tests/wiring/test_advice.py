"""The advice for a missing key, where the obvious advice would mislead."""

import pytest

from stanchion import (
    Container,
    Profile,
    ResolutionError,
    Scope,
    ScopeError,
    adapter,
    component,
    group,
    service,
)
from tests.wiring.parts import Db, Job, Mail, Smtp


def advice(key, *components, profile=None):
    with pytest.raises(ResolutionError) as caught:
        Container(profile, components=components).resolve(key)
    return str(caught.value).splitlines()[-1]


@pytest.mark.parametrize("wrap", [component, group])
def test_a_declared_component_that_is_switched_off_where_it_is_listed(wrap):
    @service
    class Search: ...

    assert "The when= of Search is false" in advice(Search, wrap(Search, when=lambda: False))
    in_ci = wrap(Search, profile=Profile.CI)
    assert "Profiles that have one: CI (Search)." in advice(Search, in_ci, profile=Profile.TEST)


def test_two_components_of_one_name_of_which_one_is_switched_off():
    off, _ = (adapter.for_(Mail, when=when)(type("A", (Smtp,), {})) for when in (bool, None))
    assert "add it to components=" in advice(Mail, off)


def test_a_component_that_is_listed_under_another_key():
    @adapter.for_(Mail)
    class Relay(Smtp): ...

    assert "has Relay as Mail named 'bulk'" in advice(Mail, component(Relay, name="bulk"))
    assert "has Relay as Smtp" in advice(Mail, component(Relay, provides=Smtp))
    assert "ask for list[Mail]" in advice(Mail, component(Relay, multi=True))
    assert "not active" in advice(Mail, component(Relay, name="bulk", when=lambda: False))
    assert "has Db as Job" in advice(Db, component(Db, provides=Job))


def test_a_subclass_is_bound():
    class Replica(Db): ...

    assert "alias(Db, Replica)" in advice(Db, Replica)


def test_a_scope_is_open_but_another_was_asked():
    c = Container(components=[component(Db, scope=Scope.REQUEST)], scopes=["batch"])
    with c.create_scope("batch") as batch:
        with pytest.raises(ScopeError, match="Resolve it inside"):
            c.resolve(Db)
        with batch.create_scope():
            for outer in c, batch:
                with pytest.raises(ScopeError, match=r"is open.*ScopedContainer or Provider\[Db\]"):
                    outer.resolve(Db)
