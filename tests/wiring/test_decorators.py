"""@decorates."""

from collections.abc import AsyncIterator, Mapping
from typing import Annotated

import pytest

from stanchion import (
    AdapterNotFoundError,
    BindingConflictError,
    CaptiveDependencyError,
    CircularDependencyError,
    Container,
    Named,
    PortMismatchError,
    Profile,
    Provider,
    ResolutionError,
    Scope,
    ServiceNotFoundError,
    adapter,
    component,
    decorates,
    factory,
    lifecycle,
)
from stanchion.testing import adapters_of
from tests.wiring import parts
from tests.wiring.parts import HOT, Cache, Db, FakeMail, Mail, Resource, Smtp, refusal

SMTP = component(Smtp, provides=Mail)


def wrapper(label, needs=Cache, **options):
    @decorates(Mail, **options)
    class Wrapper:
        def __init__(self, inner: Mail, other: needs = None):
            self.inner, self.other = inner, other

        def send(self):
            return f"{label}({self.inner.send()})"

    Wrapper.__name__ = label
    return Wrapper


def test_everyone_else_gets_the_wrapper_and_the_lowest_priority_is_innermost():
    user = parts.component("User", Mail, Provider[Mail])
    layers = [wrapper("c", priority=1), wrapper("a", priority=-1), wrapper("b"), wrapper("B")]
    for c in Container(components=[user, *layers, SMTP]), Container("ci", components=[SMTP]):
        c.scan()
        assert c[Mail].send() == "c(B(b(a(smtp))))"
        assert c[user].needs[0] is c[user].needs[1].get() is c[Mail]
        assert set(c.list_registered()) == {Mail, user}


@pytest.mark.parametrize("scope", list(Scope))
@pytest.mark.parametrize("through_alias", [False, True])
def test_has_the_scope_of_what_it_wraps(scope, through_alias):
    c = Container(
        components=[component(Smtp, provides=[Smtp] + [Mail] * (not through_alias), scope=scope)]
    )
    if through_alias:
        c.bind(Mail, Smtp)
    c.register(wrapper("a"))
    got = []
    for _ in range(HOT):
        with c.create_scope() as inner:
            got += inner[Mail], inner[Mail]
    expected = {Scope.SINGLETON: 1, Scope.REQUEST: HOT, Scope.FACTORY: 2 * HOT}[scope]
    assert len(set(got)) == len({each.inner for each in got}) == expected


def test_wraps_a_ready_instance_and_a_concrete_class():
    @decorates(Db)
    def boxed(inner: Db):
        return [inner]

    c = Container(components=[wrapper("a"), Db, boxed], instances={Mail: FakeMail()})
    assert (c[Mail].send(), type(c[Db][0])) == ("a(fake)", Db)


def test_wraps_each_member_and_only_the_name_that_it_gives():
    c = Container(
        components=[
            component(Smtp, provides=Mail, multi=True, priority=2),
            component(FakeMail, provides=Mail, multi=True),
            component(Smtp, provides=Mail, name="x"),
            component(Smtp, provides=Mail, name="y"),
            wrapper("a"),
            wrapper("b", name="x"),
        ]
    )
    c.register(component(type("Late", (Smtp,), {}), provides=Mail, multi=True, priority=1))
    assert [each.send() for each in c[list[Mail]]] == ["a(fake)", "a(smtp)", "a(smtp)"]
    assert {n: each.send() for n, each in c[Mapping[str, Mail]].items()} == {
        "x": "b(smtp)",
        "y": "smtp",
    }
    with c.override(list[Mail], []):
        assert (c[list[Mail]], "decorator" in c.debug()) == ([], True)
        assert " a " not in c.debug()


def test_named_decorator_can_use_the_unnamed_binding_too():
    @decorates(Mail, name="x")
    def pair(plain: Mail, inner: Annotated[Mail, Named("x")]):
        return plain.send(), inner.send()

    c = Container(components=[SMTP, component(FakeMail, provides=Mail, name="x"), pair])
    assert c.resolve(Mail, "x") == ("smtp", "fake")


def test_may_take_what_it_wraps_lazily():
    @decorates(Mail)
    def lazy(inner: Provider[Mail]):
        return inner

    assert (
        Container(components=[SMTP, lazy, wrapper("a", priority=-1)])[Mail].get().send()
        == "a(smtp)"
    )


def test_stays_around_an_override_and_a_replacement():
    c = Container(components=[SMTP, wrapper("a"), Cache])
    before = c[Mail]
    for override in c.override(Mail, FakeMail()), c.override(Mail, use=FakeMail):
        with override:
            assert c[Mail].send() == "a(fake)"
    with c.override(Cache, "other"):
        assert (c[Mail].inner, c[Mail].other) == (before.inner, "other")
    assert c[Mail] is before
    c.register(component(FakeMail, provides=Mail), replace=True)
    assert c[Mail].send() == "a(fake)"


def test_keeps_its_scope_around_an_object_that_overrides_a_scoped_binding():
    scoped = [component(Smtp, provides=Mail, scope="request"), component(Cache, scope="request")]
    c = Container(components=[*scoped, wrapper("a")])
    with c.override(Mail, FakeMail()), c.create_scope() as scope:
        assert (scope[Mail].send(), scope[Mail].other) == ("a(fake)", scope[Cache])


def test_added_later_it_reaches_what_was_built_and_keeps_the_wrapped_instance():
    user = parts.component("User", Mail)
    c = Container(components=[SMTP, user, wrapper("outer", priority=1)])
    smtp = c[user].needs[0].inner
    c.register(wrapper("inner"))
    assert (c[user].needs[0].send(), c[Mail].inner.inner) == ("outer(inner(smtp))", smtp)


def test_bind_gives_the_implementation_without_its_other_ports_decorators():
    c = Container(components=[SMTP, wrapper("a")])
    c.bind(Mail, Smtp, name="bare")
    assert c.resolve(Mail, "bare") is c[Mail].inner


def test_profile_and_condition():
    layers = [wrapper("a", profile=Profile.TEST), wrapper("b", profile=Profile.CI)]
    layers += [wrapper("c", when=lambda: True), wrapper("d", when=lambda: False)]
    assert Container(Profile.TEST, components=[SMTP, *layers])[Mail].send() == "c(a(smtp))"


async def test_may_be_a_resource_that_runs_inside_the_life_of_what_it_wraps():
    @adapter.for_(Mail)
    @lifecycle
    class Real(Smtp, Resource): ...

    seen = []

    @decorates(Mail, stop_timeout=5)
    async def buffered(inner: Mail) -> AsyncIterator[Mail]:
        seen.append(inner.calls)
        yield FakeMail()
        seen.append(inner.calls)

    async with Container(Profile.TEST) as c:
        assert c[Mail].send() == "fake"
    assert seen == [("initialize",)] * 2


def test_is_checked_up_front():
    @decorates(Mail)
    def wraps_nothing(db: Db): ...

    @decorates(Mail)
    class Lacking:
        def __init__(self, inner: Mail): ...

    @decorates(Mail)
    def needy(inner: Mail, db: Db): ...

    user = parts.component("User", Mail)
    assert "`inner: Mail`" in str(refusal(ResolutionError, SMTP, Db, wraps_nothing))
    assert "lacks send()" in str(refusal(PortMismatchError, SMTP, Lacking))
    assert "'db'" in str(refusal(ServiceNotFoundError, SMTP, needy))
    assert "Mail has no adapter" in str(refusal(AdapterNotFoundError, wrapper("a")))
    assert "a -> User" in str(refusal(CircularDependencyError, SMTP, wrapper("a", user), user))
    scoped = component(Cache, scope=Scope.REQUEST)
    assert "what a decorates" in str(refusal(CaptiveDependencyError, SMTP, wrapper("a"), scoped))
    c = Container(components=[SMTP, once := wrapper("a")])
    with pytest.raises(BindingConflictError, match="registered already"):
        c.register(once)


def test_without_parentheses():
    with pytest.raises(TypeError, match=r"@decorates\(Key\)"):

        @decorates
        class Bare: ...


def test_is_drawn():
    c = Container(components=[SMTP, wrapper("Logged"), Cache])
    assert c.explain(Mail).splitlines() == [
        "Mail -> Logged (decorator, singleton)",
        "├── Mail -> Smtp (singleton)",
        "└── Cache (singleton)",
    ]
    diagram = c.graph()
    assert "Logged<br>decorator, singleton" in diagram
    assert [line.strip() for line in diagram.splitlines() if " -" in line] == [
        "n0 -.-o n1",
        "n1 --> n2",
        "n1 --> n3",
    ]


async def test_contract_runs_each_adapter_bare_whatever_its_condition():
    never = component(FakeMail, provides=Mail, when=lambda: False)
    sent = []
    for each in adapters_of(Mail, components=[SMTP, never, wrapper("a")]):
        async with each.open() as mail:
            sent.append(mail.send())
    assert sent == ["smtp", "fake"]


def test_factory_of_the_same_key_only_says_more_about_the_decorator():
    @decorates(Mail)
    @factory(profile=Profile.TEST)
    def faked(inner: Mail) -> Mail:
        return FakeMail()

    sent = [Container(p, components=[SMTP, faked])[Mail].send() for p in ("test", "ci")]
    assert sent == ["fake", "smtp"]


def test_collection_cannot_be_decorated():
    @decorates(list[Mail])
    def backwards(inner: list[Mail]): ...

    assert "each member, decorate Mail" in str(refusal(ResolutionError, backwards))
