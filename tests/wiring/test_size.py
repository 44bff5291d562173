"""Graphs far deeper than the recursion limit, and far wider than a screen."""

import pytest

from stanchion import (
    CaptiveDependencyError,
    CircularDependencyError,
    Container,
    Provider,
    Scope,
    ServiceNotFoundError,
    adapter,
)
from tests.wiring.parts import HOT, Db, Mail, Smtp, component, refusal

DEPTH = 5000


def chain(bottom, scope=Scope.SINGLETON):
    links = [component("Link0", bottom, scope=scope)]
    for index in range(1, DEPTH):
        links.append(component(f"Link{index}", links[-1], scope=scope))
    return links[::-1]


def bottom_of(instance):
    for _ in range(DEPTH):
        [instance] = instance.needs
    return instance


@pytest.mark.parametrize("scope", list(Scope))
def test_deep_chain_resolves_and_is_overridden(scope):
    links = chain(Db, scope)
    c = Container(components=[*links, Db])
    for _ in range(HOT):
        with c.create_scope() as inner:
            assert bottom_of(inner[links[0]]) is c[Db]
    with c.override(Db, "fake"), c.create_scope() as inner:
        assert bottom_of(inner[links[0]]) == "fake"


@pytest.mark.parametrize("scope", [Scope.SINGLETON, Scope.FACTORY])
def test_errors_at_the_bottom_of_a_deep_chain_stay_short(scope):
    links = chain(Db, scope)

    def circular(top: links[0]) -> Db: ...

    def lazy(top: Provider[links[0]]) -> Db:
        raise OSError

    missing = str(refusal(ServiceNotFoundError, *links))
    cycle = str(refusal(CircularDependencyError, *links, circular))
    with pytest.raises(OSError) as caught:
        Container(components=[*links, lazy])[links[0]]
    for message in missing, cycle, caught.value.__notes__[0]:
        assert "Link4999 -> Link4998" in message
        assert "Link1 -> Link0" in message
        assert len(message) < 800


def test_captive_through_a_deep_chain():
    scoped = component("Scoped", scope=Scope.REQUEST)
    links = chain(scoped, Scope.FACTORY)
    error = refusal(CaptiveDependencyError, component("Holder", links[0]), *links, scoped)
    assert "Link0 -> Scoped" in str(error)


def test_ten_thousand_components_at_once_or_one_by_one():
    parts = [component("Part0")]
    for index in range(1, 10_000):
        parts.append(component(f"Part{index}", parts[-1], parts[index // 2]))
    one_by_one = Container()
    for part in parts:
        one_by_one.register(part)
    for c in Container(components=parts), one_by_one:
        assert len(c) == 10_000
        assert c[parts[-1]].needs == (c[parts[-2]], c[parts[4999]])


def test_list_of_thousands():
    adapters = [adapter.for_(Mail, multi=True)(type("Member", (Smtp,), {})) for _ in range(2000)]
    c = Container(components=adapters)
    for _ in range(HOT):
        assert list(map(type, c[list[Mail]])) == adapters


def test_thousands_of_missing_bindings():
    parts = [component("Part0", Db)]
    for index in range(1, DEPTH):
        parts.append(component(f"Part{index}", parts[-1], Db))
    error = refusal(ServiceNotFoundError, *parts)
    assert len(error.problems) == DEPTH
    assert (str(error).count("Nothing is bound"), "4980 more" in str(error)) == (20, True)


def test_thousands_of_cycles():
    parts = [component("Part0", Db)]
    for index in range(1, 2000):
        parts.append(component(f"Part{index}", parts[-1], Db))

    def top(part: parts[-1]) -> Db: ...

    assert len(refusal(CircularDependencyError, top, *parts).problems) == 2000
