"""component(), and what wrapping a declared target keeps of its declaration."""

import functools
import tempfile
from collections.abc import Iterator
from contextlib import asynccontextmanager
from typing import Generic, TypeVar

import anyio
import pytest

from stanchion import (
    Container,
    LifecycleError,
    PortMismatchError,
    Profile,
    ResolutionError,
    Scope,
    ServiceNotFoundError,
    adapter,
    alias,
    component,
    factory,
    lifecycle,
    service,
)
from tests.wiring import parts
from tests.wiring.parts import Cache, Db, FakeMail, Job, Mail, Resource, Smtp, is_scoped, refusal

T = TypeVar("T")


def test_changes_neither_the_target_nor_the_registry():
    class Domain(Smtp): ...

    before = dict(vars(Domain))
    c = Container(components=[component(Domain, provides=[Mail, Domain], scope=Scope.REQUEST)])
    with c.create_scope() as scope:
        assert scope[Mail] is scope[Domain]
    assert is_scoped(c, Mail)
    assert not is_scoped(Container(components=[Domain]), Domain)
    assert (dict(vars(Domain)), Container(Profile.TEST).is_empty()) == (before, True)


def test_one_target_many_times():
    names = [
        component(Db, name=name, profile=profile)
        for name, profile in [("a", "*"), ("b", "test"), ("c", "ci")]
    ]
    c = Container(Profile.TEST, components=names)
    c.register(component(lambda: "made", provides=Cache))
    assert (len(c), c[Cache]) == (3, "made")
    assert c.resolve(Db, "a") is not c.resolve(Db, "b")
    with c.override(Cache, use=component(Cache, scope=Scope.REQUEST)):
        assert is_scoped(c, Cache)


def test_what_is_left_out_comes_from_the_targets_decorators():
    @adapter.for_(Mail, scope=Scope.REQUEST, profile=Profile.CI)
    class Real(Smtp): ...

    assert is_scoped(Container(components=[component(Real)]), Mail)
    assert is_scoped(Container(components=[component(Real, provides=Smtp)]), Smtp)
    assert Container(Profile.TEST, components=[component(Real)]).is_empty()
    changed = component(Real, scope=Scope.SINGLETON, profile=Profile.TEST)
    assert not is_scoped(Container(Profile.TEST, components=[changed]), Mail)


def test_is_checked_and_placed_like_any_declaration():
    assert "lacks send()" in str(refusal(PortMismatchError, component(Db, provides=Mail)))
    error = refusal(ServiceNotFoundError, component(parts.component("User", Db)))
    assert error.filename == __file__


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: component(Db()), "instances="),
        (lambda: component(Db, provides="Db"), "provides= takes"),
        (lambda: component(Db, provides=[]), "provides= takes"),
        (lambda: component(Db, scpoe="request"), "unexpected keyword argument 'scpoe'"),
        (lambda: component(Db, stop_timeout="1"), "number of seconds"),
    ],
)
def test_misuse(mistake, message):
    with pytest.raises(TypeError, match=message):
        mistake()


def test_is_no_decorator():
    with pytest.raises(TypeError, match="in components="):

        @component
        class Lost: ...


class Plain:
    def __enter__(self):
        self.calls = ["enter"]
        return self

    def __exit__(self, kind, error, traceback):
        self.calls.append(kind)


class Async:
    async def __aenter__(self):
        return Plain.__enter__(self)

    async def __aexit__(self, *info):
        Plain.__exit__(self, *info)


def make_async() -> Async:
    return Async()


@pytest.mark.parametrize(
    ("target", "key"),
    [
        (Plain, Plain),
        (Async, Async),
        (make_async, Async),
        (functools.partial(Async), Async),
        (lambda: Async(), Async),
    ],
)
async def test_enter_runs_a_context_manager(target, key):
    entered = component(target, provides=key, enter=True, scope=Scope.REQUEST)
    async with Container(components=[entered]) as c:
        with pytest.raises(KeyError):
            async with c.create_scope() as scope:
                manager = scope[key]
                assert manager.calls == ["enter"]
                raise KeyError
    assert manager.calls == ["enter", KeyError]


async def test_enter_gives_what_entering_gives():
    async with Container(
        components=[component(tempfile.TemporaryDirectory, provides=str, enter=True)]
    ) as c:
        folder = anyio.Path(c[str])
        assert await folder.is_dir()
    assert not await folder.exists()


def test_enter_needs_a_context_manager():
    async def awaited() -> Async: ...

    assert "Db is no context manager" in str(refusal(ResolutionError, component(Db, enter=True)))
    assert "async generator" in str(refusal(ResolutionError, component(awaited, enter=True)))


@lifecycle(start_timeout=1000)
class Hangs(Resource):
    async def initialize(self):
        await anyio.sleep_forever()


@asynccontextmanager
async def hangs(label: str = "") -> Iterator[Db]:
    yield await anyio.sleep_forever()


@pytest.mark.parametrize("target", [Hangs, hangs])
async def test_resource_settings(target):
    with pytest.raises(LifecycleError) as caught:
        await Container(components=[component(target, start_timeout=0)]).start()
    assert caught.group_contains(TimeoutError)


def forgets_attributes(function):
    @functools.wraps(function, updated=())
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


WRAPPERS = [
    functools.partial,
    forgets_attributes,
    lambda f: functools.partial(forgets_attributes(f)),
]


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_wrapped_factory_keeps_its_declaration(wrap):
    @factory(scope=Scope.REQUEST, name="x", profile=Profile.CI)
    def session() -> Iterator[Db]:
        yield Db()

    c = Container(components=[wrap(session), Db])
    with c.create_scope() as one, c.create_scope() as two:
        assert one.resolve(Db, "x") is not two.resolve(Db, "x")
    assert Container(Profile.TEST, components=[wrap(session)]).is_empty()
    with c.override(Db, use=wrap(session)):
        assert is_scoped(c, Db)


def test_callable_object_keeps_the_declaration_of_its_call():
    class Maker:
        @factory(scope=Scope.REQUEST)
        def __call__(self) -> Db:
            return Db()

    assert is_scoped(Container(components=[Maker()]), Db)


@pytest.mark.parametrize(
    "wrap", [functools.partial, lambda cls: cls[Db], lambda cls: functools.partial(cls[Db])]
)
def test_wrapped_class_keeps_its_scope(wrap):
    @service(scope=Scope.REQUEST)
    class Unit(Smtp, Generic[T]): ...

    assert is_scoped(Container(components=[wrap(Unit)]), Unit[Db])
    c = Container()
    c.bind(Mail, Unit[Db])
    assert is_scoped(c, Mail)


def test_partial_of_an_adapter_has_its_port_and_its_class_where_those_are_free():
    @adapter.for_(Mail, scope=Scope.REQUEST)
    class Real(Smtp): ...

    c = Container(components=[functools.partial(Real)])
    assert is_scoped(c, Mail) and is_scoped(c, Real)
    c = Container(components=[functools.partial(Real), component(FakeMail, provides=Mail)])
    assert c[Mail].send() == "fake" and is_scoped(c, Real)


def test_listed_component_wins_over_the_scanned_packages():
    @service
    class Declared: ...

    listed = component(Declared, scope=Scope.REQUEST)
    assert is_scoped(Container(packages=__name__, components=[listed]), Declared)


@pytest.mark.parametrize("order", [1, -1])
def test_a_listed_fallback_does_not_hide_the_component_that_beats_it(order):
    class Marked(Smtp): ...

    class Scanned(Smtp): ...

    class Mute: ...

    listed = [component(Marked, provides=Mail), component(FakeMail, provides=Mail, fallback=True)]
    adapter.for_(Mail)(Scanned)
    assert type(Container(packages=__name__, components=listed[::order])[Mail]) is Marked

    listed = [component(Smtp, provides=Job), component(Mute, provides=Job, fallback=True)]
    assert Container(components=[*listed[::order], alias(Mail, Job)])[Mail].send() == "smtp"


async def test_enter_gives_the_manager_if_entering_gives_nothing_of_its_key():
    classes = [tempfile.TemporaryDirectory, anyio.Lock]
    async with Container(components=[component(cls, enter=True) for cls in classes]) as c:
        assert all(isinstance(c[cls], cls) for cls in classes)


def test_partial_of_an_adapter_wins_over_a_fallback():
    @adapter.for_(Mail)
    class Real(Smtp): ...

    both = functools.partial(Real), component(FakeMail, provides=Mail, fallback=True)
    for first, second in both, both[::-1]:
        later = Container(components=[first])
        later.register(second)
        assert later[Mail].send() == Container(components=[first, second])[Mail].send() == "smtp"
