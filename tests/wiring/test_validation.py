"""What is refused, and what the error says."""

import inspect
import pickle
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import pytest

from stanchion import (
    AdapterNotFoundError,
    BindingConflictError,
    CaptiveDependencyError,
    CircularDependencyError,
    Container,
    NotStartedError,
    PortMismatchError,
    Profile,
    ResolutionError,
    Scope,
    ScopeError,
    ServiceNotFoundError,
    StanchionError,
    Supplied,
    adapter,
    factory,
    lifecycle,
    service,
)
from tests.wiring.parts import HOT, Cache, Db, Job, Mail, Resource, Smtp, component, refusal


def test_hierarchy():
    for error in ServiceNotFoundError, AdapterNotFoundError, NotStartedError:
        assert issubclass(error, ResolutionError)
    for error in ResolutionError, CircularDependencyError, CaptiveDependencyError, ScopeError:
        assert issubclass(error, StanchionError)
    assert {StanchionError, ValueError} < set(BindingConflictError.__mro__)
    assert {StanchionError, TypeError} < set(PortMismatchError.__mro__)


def test_missing_adapter_gives_the_path_the_place_and_the_profiles():
    @adapter.for_(Mail, profile=[Profile.PRODUCTION, Profile.STAGING])
    class Real(Smtp): ...

    # Python 3.10 counts a decorator as applied on the line of its class.
    line = inspect.currentframe().f_lineno + (2 if sys.version_info >= (3, 11) else 3)

    @service
    class B:
        def __init__(self, mail: Mail): ...

    component("A", B)
    with pytest.raises(AdapterNotFoundError) as caught:
        Container(Profile.TEST)
    assert str(caught.value).splitlines() == [
        "Mail has no adapter in profile TEST, and B needs it for its parameter 'mail'.",
        "  path: A -> B -> Mail",
        f"  declared at {__file__}:{line}",
        "  Profiles that have one: PRODUCTION (Real), STAGING (Real). "
        "Declare one for Profile.TEST too.",
    ]
    assert (caught.value.filename, caught.value.lineno) == (__file__, line)


def test_missing_binding_guesses_the_mistake():
    def fix(hint, *others, scope=Scope.SINGLETON):
        user = component("User", hint, scope=scope)
        return str(refusal(ResolutionError, user, *others)).splitlines()[-1]

    @adapter.for_(Mail)
    class Real(Smtp): ...

    def make() -> Cache: ...

    assert "@service" in fix(Db)
    assert "add it to components=" in fix(component("LeftOut"))
    assert "keyed by its port: ask for Mail" in fix(Real, Real)
    assert "keyed by its return hint" in fix(make, make)
    assert "Supplied[Job]" in fix(Job, scope=Scope.REQUEST)
    assert "check the import" in fix(Db, type("Db", (), {}))
    assert "defined or imported twice" in fix(Db, type("Db", (), {"__module__": Db.__module__}))


def test_cycle():
    class A:
        def __init__(self, b: "B", again: "B"): ...

    class B:
        def __init__(self, a: A, again: A): ...

    error = refusal(CircularDependencyError, component("Entry", A), A, B)
    assert "path: A -> B -> A\n" in str(error)
    assert error.problems == [error]


@pytest.mark.parametrize(
    ("holder", "held"),
    [("singleton", "request"), ("singleton", "batch"), ("tenant", "batch"), ("batch", "request")],
)
def test_longer_life_cannot_hold_a_shorter_one_even_through_a_factory(holder, held):
    def chain(holder, held):
        inner = component("Held", scope=held)
        between = component("Between", inner, scope=Scope.FACTORY)
        return component("Holder", between, scope=holder), between, inner

    error = refusal(CaptiveDependencyError, *chain(holder, held), scopes=["tenant", "batch"])
    assert "Holder -> Between -> Held" in str(error)
    assert len(Container(components=chain(held, holder), scopes=["tenant", "batch"])) == 3


def test_singleton_cannot_hold_a_supplied_value_or_a_scoped_list_member():
    @adapter.for_(Mail, multi=True, scope=Scope.REQUEST)
    class Scoped(Smtp): ...

    refusal(CaptiveDependencyError, component("Holder", Supplied[Job]))
    error = refusal(CaptiveDependencyError, component("Holder", list[Mail]), Scoped)
    assert "Holder -> list[Mail] -> Scoped" in str(error)


def test_scope_must_be_declared_and_open():
    batch = component("Batch", scope="batch")
    assert "scopes=['batch']" in str(refusal(ScopeError, batch))
    assert "Scope.REQUEST" in str(refusal(ScopeError, component("Loud", scope="REQUEST")))
    user = component("User", batch, scope=Scope.FACTORY)
    with pytest.raises(ScopeError, match=r"(?s)User -> Batch.*create_scope\('batch'\)"):
        Container(components=[batch, user], scopes=["batch"])[user]


def test_resource_cannot_be_new_at_each_use():
    @factory(scope=Scope.FACTORY)
    def connection() -> Iterator[Db]:
        yield Db()

    assert "nothing would own it" in str(refusal(ScopeError, connection))


@pytest.mark.parametrize("multi", [False, True])
def test_adapters_that_compete_for_a_port_are_both_named(multi):
    @adapter.for_(Mail)
    class One(Smtp): ...

    @adapter.for_(Mail, multi=multi)
    class Two(Smtp): ...

    for first, second in (One, Two), (Two, One):
        refusal(BindingConflictError, first, second)
        with pytest.raises(BindingConflictError) as caught:
            Container(components=[first]).register(second)
        assert f"One ({__file__}:" in str(caught.value)
        assert f"Two ({__file__}:" in str(caught.value)


class Store(Protocol):
    size: int

    def read(self) -> str:
        """A demand."""
        ...

    async def write(self) -> None: ...

    def close(self) -> None:
        """A default."""


class AbstractStore(ABC):
    @abstractmethod
    def read(self): ...

    @abstractmethod
    async def write(self): ...


@pytest.mark.parametrize(
    ("port", "base", "lacks"),
    [
        (Store, object, "close(), write()"),
        (Store, Store, "write()"),
        (AbstractStore, object, "write()"),
        (AbstractStore, AbstractStore, "write()"),
    ],
)
def test_adapter_that_lacks_a_method(port, base, lacks):
    @adapter.for_(port)
    class Half(base):
        def read(self): ...

    assert f"but lacks {lacks}." in str(refusal(PortMismatchError, Half))


def test_adapter_may_get_its_methods_at_run_time():
    class Proxy:
        def __getattr__(self, name):
            return lambda: "sent"

    class Assigns:
        def __init__(self):
            self.send = lambda: "sent"

    @dataclass
    class Field:
        send: Callable[[], str] = lambda: "sent"

    for cls in Proxy, Assigns, Field:
        assert Container(components=[adapter.for_(Mail)(cls)])[Mail].send() == "sent"


@pytest.mark.parametrize("port", [Store, AbstractStore])
def test_port_itself_cannot_be_built(port):
    assert refusal(PortMismatchError, port).filename == __file__


def test_all_problems_are_listed_and_no_constructor_runs():
    built = []
    scoped = component("Scoped", scope=Scope.REQUEST)
    parts = [
        component("Fine", body=lambda *_: built.append(1)),
        component("Lacking", Db, Mail),
        component("Holder", scoped),
    ]
    error = refusal(ServiceNotFoundError, *parts, scoped)
    for copy in error, pickle.loads(pickle.dumps(error)):
        kinds = list(map(type, copy.problems))
        assert kinds == [ServiceNotFoundError, AdapterNotFoundError, CaptiveDependencyError]
        assert all(str(problem) in str(copy) for problem in copy.problems)
    assert built == []


@pytest.mark.parametrize("kind", [KeyError, TypeError, StopIteration, ServiceNotFoundError])
def test_exception_from_a_constructor_comes_out_as_itself(kind):
    raised = []

    def fail(self, arguments):
        raised.append(kind("mine"))
        raise raised[-1]

    broken = component("Broken", body=fail)
    user = component("User", broken | None)
    c = Container(components=[user, broken])
    for _ in range(HOT):
        with pytest.raises(kind) as caught:
            c[user]
        assert caught.value is raised[-1]
        assert caught.value.__notes__ == ["while building User -> Broken"]
        assert caught.value.__context__ is None
    assert len(raised) == HOT


async def test_what_can_be_resolved_before_start_and_after_stop():
    @lifecycle
    class Fake(Resource): ...

    async def pool() -> Db:
        return Db()

    user = component("User", Db)
    c = Container(components=[Fake, pool, user])
    fake = c[Fake]
    for _ in range(2):
        with pytest.raises(NotStartedError, match="User -> pool"):
            c[user]
        async with c:
            assert c[Fake] is fake
            assert c[user].needs == (c[Db],)
    assert fake.calls == ("initialize", "dispose") * 2
