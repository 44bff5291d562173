"""What each hint asks for."""

import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, NewType, Optional, Protocol, TypeVar

import pytest

from stanchion import (
    AdapterNotFoundError,
    BindingConflictError,
    CaptiveDependencyError,
    Container,
    Named,
    Profile,
    Provider,
    ResolutionError,
    Scope,
    ScopeError,
    ServiceNotFoundError,
    Supplied,
    adapter,
    factory,
    lifecycle,
    service,
)
from tests.wiring.parts import HOT, Cache, Db, Job, Mail, Resource, Smtp, build, component, refusal

T_co = TypeVar("T_co", covariant=True)
Dsn = NewType("Dsn", str)


class Repo(Protocol[T_co]):
    def get(self) -> T_co: ...


def optionally(hint, scope=Scope.SINGLETON):
    @service(scope=scope)
    class User:
        def __init__(self, value: hint = "default"):
            self.value = value

    return User


ODD_HINTS = [
    *(Callable[..., int], Callable[[int], str], typing.Callable, Literal["a"], Any, type[Db]),
    *(int | str, Db | Cache, Db | Cache | None, None, object, tuple[()], tuple[int, ...]),
    *(str, int, bool, list, list[str], list[Callable], dict[str, Db], Mapping[str, int]),
    *(Sequence[str], list[Sequence[str]], T_co, Dsn, Annotated[int, []], Literal[[1]]),
    *(Provider, Provider[int], 3, [Db], "not python", ""),
]


@pytest.mark.parametrize("hint", ODD_HINTS, ids=repr)
def test_hint_without_a_binding_gives_the_default_or_a_clear_error(hint):
    assert build(optionally(hint), Db, Cache).value == "default"
    error = refusal(ResolutionError, component("User", hint), Db, Cache)
    assert "parameter 'a'" in str(error)
    assert not isinstance(error, AdapterNotFoundError)
    with pytest.raises(ResolutionError):
        Container().resolve(hint)


@pytest.mark.parametrize(
    ("bound", "asked"),
    [
        (Db, Optional[Db]),  # noqa: UP045
        (Db, Annotated[Db, "doc", {}]),
        (Db, Annotated[Db | None, "doc"]),
        (Db, typing.Final[Db]),
        (Dsn, Dsn | None),
        (list[str], typing.List[str]),  # noqa: UP006
        (Callable[[Db], int], typing.Callable[["Db"], int]),
        (int | str, typing.Union[str, int]),  # noqa: UP007
        (Repo[Db], Repo["Db"]),
        (type[Db], typing.Type[Db]),  # noqa: UP006
    ],
    ids=repr,
)
def test_spellings_of_one_key(bound, asked):
    user = optionally(asked)
    assert Container(components=[user], instances={bound: "bound"})[user].value == "bound"


def test_new_type_is_a_key_of_its_own():
    error = refusal(ServiceNotFoundError, component("Pool", Dsn), instances={str: "text"})
    assert "instances={Dsn: ...}" in str(error)


def test_each_argument_of_a_generic_port_is_a_key():
    @adapter.for_(Repo[Db])
    class Dbs:
        def get(self): ...

    @adapter.for_(Repo[Job])
    class Jobs:
        def get(self): ...

    c = Container(Profile.TEST)
    assert (type(c[Repo[Db]]), type(c[Repo[Job]])) == (Dbs, Jobs)
    with pytest.raises(AdapterNotFoundError, match=r"Did you mean Repo\[Db\] or Repo\[Job\]"):
        c[Repo[Cache]]


def test_named_and_unnamed_bindings_never_stand_in_for_each_other():
    @factory(name="replica")
    def replica() -> Db:
        return Db()

    wants_named = component("Reader", Annotated[Db, Named("replica")])
    assert "Did you mean Db named 'replica'?" in str(
        refusal(ServiceNotFoundError, replica, component("Writer", Db))
    )
    refusal(ServiceNotFoundError, Db, wants_named)
    c = Container(components=[Db, replica, wants_named])
    assert c[wants_named].needs == (c.resolve(Db, name="replica"),) != (c[Db],)


def test_none_is_a_value():
    calls = []

    @factory(name="warm")
    def warm(cache: Cache) -> Cache | None:
        calls.append(cache)

    user = optionally(Annotated[Cache | None, Named("warm")], Scope.FACTORY)
    c = Container(components=[warm, Cache, user])
    for _ in range(HOT):
        assert c.resolve(Cache, "warm") is c[Annotated[Cache, Named("warm")]] is None
        assert c[user].value is None
    assert calls == [c[Cache]]


async def test_multi_adapters_keep_their_order_scopes_and_lifecycles():
    @adapter.for_(Mail, multi=True, priority=5, scope=Scope.FACTORY)
    class Fresh(Smtp): ...

    @adapter.for_(Mail, multi=True, priority=-1)
    @lifecycle
    class Running(Smtp, Resource): ...

    @adapter.for_(Mail, multi=True, priority=5, name="last")
    class Tied(Smtp): ...

    @adapter.for_(Mail, multi=True, profile=Profile.PRODUCTION)
    class Elsewhere(Smtp): ...

    async with Container(Profile.TEST) as c:
        first, second = c[list[Mail]], c[list[Mail]]
        assert list(map(type, first)) == [Running, Fresh, Tied]
        assert [a is b for a, b in zip(first, second, strict=True)] == [True, False, True]
        assert c.resolve(Mail, "last") is first[2]
        with pytest.raises(AdapterNotFoundError, match=r"ask for list\[Mail\]"):
            c[Mail]
    assert first[0].calls == ("initialize", "dispose")


def test_list_without_adapters_is_the_default_or_empty():
    assert build(component("User", list[Mail])).needs == ([],)
    assert build(optionally(list[Mail])).value == "default"
    assert "multi=True" in str(refusal(ServiceNotFoundError, component("User", list[Db]), Db))
    assert "list[Mail]" in str(refusal(ServiceNotFoundError, component("User", set[Mail])))


def test_list_bound_as_a_whole_does_not_hide_adapters():
    @adapter.for_(Mail, multi=True)
    class One(Smtp): ...

    def everything() -> list[Mail]: ...

    for first, second in (One, everything), (everything, One):
        refusal(BindingConflictError, first, second)
        with pytest.raises(BindingConflictError, match="would hide the multi=True adapter One"):
            Container(components=[first]).register(second)
    assert Container(components=[One], instances={list[Mail]: []})[list[Mail]] == []


async def test_provider_is_lazy_and_resolves_at_each_call():
    built = []
    fresh = component("Fresh", scope=Scope.FACTORY, body=lambda self, _: built.append(self))
    [provider] = build(component("User", Provider[fresh]), fresh).needs
    assert built == []
    assert [provider.get(), await provider.aget()] == built


def test_provider_breaks_a_cycle():
    class Parent:
        def __init__(self, child: "Provider[Child]"):
            self.child = child

    class Child:
        def __init__(self, parent: Parent):
            self.parent = parent

    parent = build(Parent, Child)
    assert parent.child.get().parent is parent


def test_provider_is_checked_like_any_edge():
    scoped = component("Scoped", scope=Scope.REQUEST)
    refusal(ServiceNotFoundError, component("User", Provider[Db]))
    refusal(CaptiveDependencyError, component("User", Provider[scoped]), scoped)
    with pytest.raises(ServiceNotFoundError):
        Container().provider(Db)


@pytest.mark.parametrize(
    "hint", [Provider[Annotated[Db, Named("x")]], Annotated[Provider[Db], Named("x")]]
)
def test_provider_of_a_named_binding(hint):
    user = component("User", hint)
    c = Container(components=[user], instances={Annotated[Db, Named("x")]: "named"})
    assert c[user].needs[0].get() == c.provider(Db, "x").get() == "named"


def test_supplied_value():
    handler = component("Handler", Supplied[Job], scope=Scope.REQUEST)
    c = Container(components=[handler])
    for _ in range(HOT):
        with c.create_scope(values={Job: (job := Job())}) as scope:
            assert scope[handler].needs == (job,)
        with c.create_scope() as scope, pytest.raises(ScopeError, match="Handler -> Supplied"):
            scope[handler]


@pytest.mark.parametrize("scope", [Scope.REQUEST, Scope.FACTORY])
def test_supplied_value_with_a_default(scope):
    handler = optionally(Supplied[Job] | None, scope)
    c = Container(components=[handler])
    for _ in range(HOT):
        with c.create_scope(values={Job: "job"}) as given, c.create_scope() as bare:
            assert (given[handler].value, bare[handler].value) == ("job", "default")
    refusal(CaptiveDependencyError, optionally(Supplied[Job]))


async def test_call_fills_what_is_not_given():
    def handle(
        first, db: Db, /, size: int = 3, *, job: Supplied[Job] = None, mails: list[Mail] = ()
    ):
        return first, db, size, job, mails

    c = Container(components=[Db])
    async with c.create_scope() as bare, c.create_scope(values={Job: "job"}) as given:
        assert await bare.call(handle, 1) == (1, c[Db], 3, None, ())
        assert await given.call(handle, 1, "db", size=4) == (1, "db", 4, "job", ())
        with pytest.raises(ResolutionError, match="'first' of handle"):
            await bare.call(handle)
