"""when= and fallback=."""

from dataclasses import dataclass

import pytest

from stanchion import (
    AdapterNotFoundError,
    BindingConflictError,
    Container,
    Profile,
    ResolutionError,
    ServiceNotFoundError,
    adapter,
    component,
    factory,
    lifecycle,
    service,
)
from tests.wiring import parts
from tests.wiring.parts import Cache, Db, FakeMail, Mail, Resource, Smtp, refusal

SMTP, FALLBACK = component(Smtp, provides=Mail), component(FakeMail, provides=Mail, fallback=True)


@dataclass
class Settings:
    real: bool


def is_real(settings: Settings):
    return settings.real


@pytest.mark.parametrize("real", [True, False])
async def test_inactive_component_is_never_checked_built_or_started(real):
    built = []

    @adapter.for_(Mail, when=is_real)
    @lifecycle
    class Real(Smtp, Resource):
        def __init__(self, db: Db, cache: Cache):
            built.append(self)

    adapter.for_(Mail, fallback=True)(type("Fake", (FakeMail,), {}))
    service(when=is_real)(type("Extra", (), {}))

    @factory(when=is_real)
    def db() -> Db:
        return Db()

    instances = {Settings: Settings(real), **({Cache: Cache()} if real else {})}
    async with Container(Profile.TEST, instances=instances) as c:
        assert (c[Mail].send(), len(built), len(c)) == (("smtp", 1, 5) if real else ("fake", 0, 2))
        assert ("when is_real" if real else "fallback") in c.explain(Mail)
        assert ("when is_real" if real else "fallback") in c.graph()


def test_later_changes_see_the_instances():
    service(when=is_real)(scanned := type("Scanned", (), {}))
    c = Container()
    c.register_instance(Settings, Settings(True))
    c.register(component(Db, when=is_real))
    c.scan()
    assert c.list_registered() == [Settings, Db, scanned]


def test_predicate_is_asked_once_and_only_in_its_profile():
    asked = []

    def predicate(settings: Settings = None, /, other: Db = "default"):
        asked.append((settings, other))
        return True

    elsewhere = component(Smtp, profile=Profile.CI, when=lambda: 1 / 0)
    both = [component(cls, when=predicate) for cls in (Db, Cache)]
    assert len(Container(Profile.TEST, components=[*both, elsewhere])) == 2
    assert asked == [(None, "default")]


def test_predicate_that_cannot_be_asked():
    async def later(): ...

    with pytest.raises(TypeError, match="plain function"):
        service(when=later)
    with pytest.raises(TypeError, match="plain function"):
        factory(when=True)
    error = refusal(ServiceNotFoundError, component(Db, when=is_real), Settings)
    assert ("instances={Settings: ...}" in str(error), error.filename) == (True, __file__)
    assert "no type hint" in str(refusal(ResolutionError, component(Db, when=lambda s: s)))
    assert "await" in str(refusal(ResolutionError, component(Db, when=lambda: later())))
    error = refusal(ZeroDivisionError, component(Db, when=lambda: 1 / 0))
    assert "the when= of Db" in error.__notes__[0]


def test_missing_port_names_the_condition():
    never = component(Smtp, provides=Mail, when=lambda: False)
    error = refusal(AdapterNotFoundError, never, parts.component("User", Mail))
    assert "The when= of Smtp is false" in str(error)


def test_fallback_gives_way_in_any_order_and_at_any_time():
    user = parts.component("User", Mail)
    containers = [
        Container(components=[user, *order]) for order in ([SMTP, FALLBACK], [FALLBACK, SMTP])
    ]
    containers.append(Container(components=[user, FALLBACK], instances={Mail: Smtp()}))
    for first, second in (SMTP, FALLBACK), (FALLBACK, SMTP):
        containers.append(c := Container(components=[user, first]))
        c[user]
        c.register(second)
    assert {c[user].needs[0].send() for c in containers} == {"smtp"}


def test_fallback_is_for_each_key():
    both = component(FakeMail, provides=[Mail, FakeMail], fallback=True)
    c = Container(components=[SMTP, both, component(Smtp, provides=Mail, name="x", fallback=True)])
    assert (c[Mail].send(), c[FakeMail].send(), c.resolve(Mail, "x").send()) == (
        "smtp",
        "fake",
        "smtp",
    )


@pytest.mark.parametrize("multi", [True, False])
def test_fallback_gives_way_to_members(multi):
    fallback = component(FakeMail, provides=Mail, fallback=True, multi=multi)
    member = component(Smtp, provides=Mail, multi=True)
    user = parts.component("User", list[Mail])
    later = Container(components=[fallback, user])
    assert len(later[user].needs[0]) == multi
    later.register(member)
    for c in later, Container(components=[fallback, member, user]):
        assert [each.send() for each in c[user].needs[0]] == ["smtp"]
        assert c.list_registered().count(Mail) == 0


def test_two_fallbacks_conflict_only_if_one_is_needed():
    other = component(Smtp, provides=Mail, fallback=True)
    assert "Both are fallbacks" in str(refusal(BindingConflictError, FALLBACK, other))
    assert Container(components=[FALLBACK, other, SMTP])[Mail].send() == "smtp"


def test_second_scan_keeps_the_fallback():
    adapter.for_(Mail, fallback=True)(type("Fake", (FakeMail,), {}))
    c = Container(Profile.TEST)
    before = c[Mail]
    c.scan()
    assert c[Mail] is before


async def test_running_fallback_is_not_evicted():
    @adapter.for_(Mail, fallback=True)
    @lifecycle
    class Fake(FakeMail, Resource): ...

    async with Container(Profile.TEST) as c:
        with pytest.raises(BindingConflictError, match="running: Fake"):
            c.register(SMTP)
