"""The decorators, profiles and scopes."""

import functools
import pickle
from dataclasses import dataclass
from itertools import permutations
from typing import Protocol

import anyio
import pytest

from stanchion import (
    BindingConflictError,
    CaptiveDependencyError,
    Container,
    Named,
    Profile,
    ResolutionError,
    Scope,
    ScopeError,
    adapter,
    background,
    factory,
    health_check,
    lifecycle,
    service,
)
from stanchion.testing import isolated_registry
from tests.wiring.parts import Db, FakeMail, Job, Mail, Resource, Smtp, refusal


def test_profile_is_a_lower_cased_string():
    assert Profile("TEST") == Profile.TEST == "test"
    assert Profile.ALL == "*"
    assert (str(Profile.TEST), f"{Profile.CI:>3}", repr(Profile.ALL)) == (
        "TEST",
        " CI",
        "Profile.ALL",
    )
    assert (str(Profile("Perf")), repr(Profile("Perf"))) == ("perf", "Profile('perf')")
    assert repr(pickle.loads(pickle.dumps(Profile.STAGING))) == "Profile.STAGING"


def test_scope_is_a_string():
    assert list(Scope) == ["singleton", "factory", "request"]


def test_profile_picks_the_adapter():
    @adapter.for_(Mail, profile=[Profile.PRODUCTION, "Perf"])
    class Real(Smtp): ...

    @adapter.for_(Mail, profile=Profile.TEST)
    class Fake(FakeMail): ...

    chosen = [type(Container(p)[Mail]) for p in (Profile.PRODUCTION, "PERF", "test")]
    assert chosen == [Real, Real, Fake]
    assert not Container(Profile.CI, components=[Real, Fake]).is_registered(Mail)


@pytest.mark.parametrize("profile", ["test", ["perf", "TEST"]])
def test_string_that_spells_a_built_in_profile_is_deprecated(profile):
    with pytest.warns(DeprecationWarning, match=r"Profile\.TEST") as caught:
        adapter.for_(Mail, profile=profile)
    assert [warning.filename for warning in caught] == [__file__]


def test_decorators_return_what_they_were_given():
    class Thing(Resource): ...

    async def method(self) -> Db: ...

    for decorate in service, service(name="x"), adapter.for_(Mail), lifecycle, lifecycle():
        assert decorate(Thing) is Thing
    for decorate in factory, factory(name="x"), background, health_check:
        assert decorate(method) is method


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
async def test_decorator_order_is_free(order):
    class Thing(Smtp, Resource):
        pass

    decorators = [adapter.for_(Mail), lifecycle, dataclass(slots=True)]
    cls = functools.reduce(lambda cls, index: decorators[index](cls), order, Thing)
    async with Container(Profile.TEST) as c:
        assert (type(c[Mail]), c[Mail].calls) == (cls, ("initialize",))


async def test_one_class_behind_two_ports_is_one_resource():
    class Audit(Protocol): ...

    @adapter.for_(Mail)
    @adapter.for_(Audit)
    @lifecycle
    class Both(Smtp, Resource): ...

    async with Container(Profile.TEST) as c:
        both = c[Mail]
        assert c[Audit] is both
    assert both.calls == ("initialize", "dispose")


def test_stacked_declarations_must_agree_on_the_scope():
    @service(scope=Scope.REQUEST)
    @adapter.for_(Mail)
    class Torn(Smtp): ...

    assert "two scopes" in str(refusal(BindingConflictError, Torn))


def test_undecorated_subclass_is_not_registered():
    @service(scope=Scope.FACTORY)
    class Base: ...

    class Child(Base): ...

    assert Container(Profile.TEST).list_registered() == [Base]
    c = Container(components=[Child])
    assert c[Child] is c[Child]


class Synchronous(Resource):
    def dispose(self): ...


class Demanding(Resource):
    async def initialize(self, db): ...


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: lifecycle(Db), "has no initialize"),
        (lambda: lifecycle(Synchronous), "synchronous dispose"),
        (lambda: lifecycle(Demanding), "Ask for dependencies in __init__"),
        (lambda: lifecycle(len), "goes on a class"),
        (lambda: lifecycle(stop_timeout="1"), "number of seconds"),
        (lambda: service(len), "use @factory"),
        (lambda: service(Scope.REQUEST), "by keyword"),
        (lambda: service(int), "built-in class"),
        (lambda: service(scope=1), "scope= takes"),
        (lambda: factory(Db), "use @service"),
        (lambda: adapter(Smtp), r"adapter\.for_\(Port"),
        (lambda: adapter.for_("Mail"), "takes the port"),
        (lambda: adapter.for_(Mail, priority="1"), "integer"),
        (lambda: adapter.for_(Mail, profile=None), "a profile is a string"),
        (lambda: background(Synchronous.dispose), "async method"),
        (lambda: health_check(Demanding.initialize), "only self"),
        (lambda: Named(""), "not empty"),
        (lambda: Container(components=[Db()]), "instances="),
    ],
)
def test_misuse_is_a_type_error_at_once(mistake, message):
    with pytest.raises(TypeError, match=message):
        mistake()


def test_empty_profiles_are_refused():
    with pytest.raises(ValueError, match="never be active"):
        factory(profile=[])
    with pytest.raises(ValueError, match="needs a name"):
        Container("")


def test_background_task_needs_a_lifecycle():
    class Poller:
        @background
        async def poll(self): ...

    assert "Add @lifecycle" in str(refusal(ResolutionError, Poller))


async def test_background_task_may_be_written_in_another_module():
    ran = anyio.Event()

    @background
    async def work(self):
        ran.set()

    cls = type("Borrower", (Resource,), {"__module__": "elsewhere", "borrowed": work})
    async with Container(components=[lifecycle(cls)]):
        await anyio.wait_all_tasks_blocked()
        assert ran.is_set()


def test_isolated_registry_restores_the_old_one():
    @service
    class Outer: ...

    with pytest.raises(KeyError), isolated_registry():
        assert Container(Profile.TEST).is_empty()

        @service
        class Inner: ...

        assert Container(Profile.TEST).list_registered() == [Inner]
        raise KeyError
    assert Container(Profile.TEST).list_registered() == [Outer]


def test_adapter_without_parentheses():
    with pytest.raises(TypeError, match=r"@adapter\.for_\(Port\)"):

        @adapter.for_
        @dataclass
        class Lost(Smtp): ...

    class Local: ...

    port = Local

    @adapter.for_(Local)
    class Local(port): ...

    assert Container(Profile.TEST).list_registered() == [port]


def test_notebook_cell_that_is_run_again_replaces_what_it_declared():
    cell = """
@adapter.for_(Mail)
class Impl(Smtp): ...
@service
class Orders: ...
@factory
def db() -> Db: return Impl
for _ in range(2):
    @adapter.for_(Job, multi=True)
    class Member: ...
"""
    names = {**globals(), "__name__": "notebook"}
    exec("@factory\ndef db() -> int: ...", names)
    for _ in range(2):
        exec(cell, names)
    c = Container(Profile.TEST)
    assert c.list_registered() == [int, Mail, names["Orders"], Db, list[Job]]
    assert (type(c[Mail]), c[Db], len(c[list[Job]])) == (names["Impl"], names["Impl"], 2)


def test_mistyped_scope_and_captive_factory_are_named():
    @factory(scope="reqest")
    def mistyped() -> Db: ...

    @factory(scope=Scope.REQUEST)
    def open_one() -> Db: ...

    def users(db: Db) -> int: ...

    assert "Did you mean Scope.REQUEST?" in str(refusal(ScopeError, mistyped))
    assert "Db (request, from open_one)" in str(refusal(CaptiveDependencyError, open_one, users))


def test_misused_container_and_scope_say_what_to_write():
    with pytest.raises(TypeError, match="async with container"), Container():
        pass
    with pytest.raises(ScopeError, match="values=") as caught:
        Container().create_scope({str: "secret"})
    assert "secret" not in str(caught.value)
    with pytest.raises(ScopeError, match="Did you mean 'tenant'"):
        Container(scopes=["tenant"]).create_scope("tennant")
