"""Every way to write a constructor or a factory."""

import asyncio
import functools
import sys
from collections.abc import AsyncIterator, Awaitable, Iterator
from contextlib import AbstractContextManager, asynccontextmanager, contextmanager, nullcontext
from dataclasses import KW_ONLY, InitVar, dataclass, field
from typing import Annotated, Any, Generic, NamedTuple, Protocol, TypeVar

import attrs
import pydantic
import pytest
import typing_extensions
from pydantic_settings import BaseSettings
from typing_extensions import Self

from stanchion import (
    Container,
    LifecycleError,
    Named,
    Profile,
    ResolutionError,
    Scope,
    ServiceNotFoundError,
    adapter,
    background,
    component,
    factory,
    lifecycle,
    service,
)
from tests.wiring.parts import HOT, Cache, Db, Mail, Resource, Smtp, build, refusal

T = TypeVar("T")
ANY_TYPE = pydantic.ConfigDict(arbitrary_types_allowed=True)


def passes_on(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


@pytest.mark.parametrize("scope", list(Scope))
def test_every_kind_of_parameter_in_every_scope(scope):
    @service(scope=scope)
    class Everything:
        def __init__(
            self, a: Db, b: int = 1, c: Db = None, /, d=2, e: Db = None, *args, f: Db, g=3, **kwargs
        ):
            self.got = a, b, c, d, e, args, f, g, kwargs

    @service(scope=scope)
    class Debuggable:
        def __init__(self, debug: bool = False, *args: Db, **kwargs: Db):
            self.got = debug, args, kwargs

    c = Container(components=[Everything, Debuggable, Db])
    db = c[Db]
    for _ in range(HOT):
        with c.create_scope() as inner:
            assert inner[Everything].got == (db, 1, db, 2, db, (), db, 3, {})
            assert inner[Debuggable].got == (False, (), {})


@pytest.mark.parametrize("options", [{}, {"slots": True}, {"kw_only": True}, {"frozen": True}])
@pytest.mark.parametrize("service_first", [True, False])
def test_dataclass(options, service_first):
    class Orders:
        db: Db
        tags: list[str] = field(default_factory=list)
        cache: Cache | None = None
        hidden: Db = field(init=False, default=None)

    shape = dataclass(**options)
    cls = shape(service(Orders)) if service_first else service(shape(Orders))
    service(Db), service(Cache)
    c = Container(Profile.TEST)
    assert c[cls] == cls(db=c[Db], tags=[], cache=c[Cache])


def test_dataclass_with_an_init_var():
    @dataclass
    class Orders:
        db: InitVar[Db]
        _: KW_ONLY
        cache: InitVar[Cache]

        def __post_init__(self, db, cache):
            self.got = type(db), type(cache)

    assert build(Orders, Db, Cache).got == (Db, Cache)


@pytest.mark.parametrize("shape", [attrs.define, attrs.frozen, attrs.define(kw_only=True)])
@pytest.mark.parametrize("service_first", [True, False])
def test_attrs(shape, service_first):
    class Orders:
        _db: Db
        cache: Cache = attrs.field(alias="store")
        tags: list[str] = attrs.Factory(list)
        size: int = attrs.field(default="3", converter=int)

    cls = shape(service(Orders)) if service_first else service(shape(Orders))
    service(Db), service(Cache)
    c = Container(Profile.TEST)
    assert attrs.astuple(c[cls]) == (c[Db], c[Cache], [], 3)


def test_pydantic_model():
    @service
    class Orders(pydantic.BaseModel):
        model_config = ANY_TYPE
        db: Db
        replica: Annotated[Db, Named("replica")]
        cache: Cache = pydantic.Field(alias="store")
        tags: list[str] = pydantic.Field(default_factory=list)

    replica = Db()
    c = Container(
        components=[Orders, Db, Cache], instances={Annotated[Db, Named("replica")]: replica}
    )
    assert dict(c[Orders]) == {"db": c[Db], "replica": replica, "cache": c[Cache], "tags": []}


def test_pydantic_dataclass():
    @service
    @pydantic.dataclasses.dataclass(config=ANY_TYPE)
    class Orders:
        db: Db
        size: int = 3

    orders = build(Orders, Db)
    assert (type(orders.db), orders.size) == (Db, 3)


def test_pydantic_model_with_a_required_value_is_refused_by_name():
    class Options(pydantic.BaseModel):
        size: int

    assert "parameter 'size'" in str(refusal(ServiceNotFoundError, Options))


def test_pydantic_model_with_a_hint_that_cannot_be_read_is_refused_by_name():
    class Orders(pydantic.BaseModel):
        tracer: "Tracer"  # noqa: F821

    message = str(refusal(ResolutionError, Orders))
    assert "parameter 'tracer'" in message
    assert "'Tracer' is not defined" in message


def test_settings_come_from_the_environment(monkeypatch):
    monkeypatch.setenv("DSN", "from the environment")

    class Config(Protocol):
        dsn: str

    @service
    class Settings(BaseSettings):
        dsn: str

    @adapter.for_(Config)
    class Adapted(BaseSettings):
        dsn: str = "the default"

    @service
    class Customised(BaseSettings):
        dsn: str
        origin: str

        def __init__(self, db: Db, **values):
            super().__init__(origin=type(db).__name__, **values)

    c = Container(Profile.TEST, instances={str: "injected", Db: Db()})
    assert {c[key].dsn for key in (Settings, Config, Customised)} == {"from the environment"}
    assert c[Customised].origin == "Db"


def test_msgspec_struct():
    msgspec = pytest.importorskip("msgspec")

    class Orders(msgspec.Struct):
        db: Db
        size: int = 3

    assert isinstance(build(Orders, Db).db, Db)


def test_named_tuple():
    @service
    class Stores(NamedTuple):
        db: Db
        cache: "Cache"
        size: int = 3

    assert list(map(type, build(Stores, Db, Cache))) == [Db, Cache, int]


def test_arguments_taken_by_new():
    class Interned:
        def __new__(cls, db: Db):
            self = super().__new__(cls)
            self.db = db
            return self

    assert isinstance(build(Interned, Db).db, Db)


@pytest.mark.parametrize("base", [dict, list, Exception, asyncio.Protocol])
def test_subclass_of_a_standard_class(base):
    @adapter.for_(Mail)
    class Bare(base, Smtp):
        pass

    assert Container(Profile.TEST)[Mail].send() == "smtp"


def test_protocol_subclass_keeps_its_inherited_constructor():
    class Base:
        def __init__(self, db: Db):
            self.db = db

    class Inherits(Smtp, Mail, Base):
        pass

    class Plain(Smtp, Mail):
        pass

    for _ in range(2):  # The first instance makes typing replace the constructor.
        assert isinstance(build(Inherits, Db).db, Db)
        assert build(Plain).send() == "smtp"


def test_type_variables_follow_the_bases():
    class Repo(Generic[T]):
        pass

    class Base(Generic[T]):
        def __init__(self, repo: Repo[T], item: T):
            self.got = repo, item

    class Middle(Base[T]):
        pass

    class DbService(Middle[Db]):
        pass

    c = Container(
        components=[DbService, Base[Cache], Db, Cache],
        instances={Repo[Db]: "dbs", Repo[Cache]: "caches"},
    )
    assert c[DbService].got == ("dbs", c[Db])
    assert c[Base[Cache]].got == ("caches", c[Cache])


def test_generic_class_without_its_argument_is_refused():
    class Box(Generic[T]):
        def __init__(self, item: T): ...

    assert "Say what T stands for" in str(refusal(ServiceNotFoundError, Box))
    assert refusal(ServiceNotFoundError, Box[Db]).filename == __file__


@pytest.mark.skipif(sys.version_info < (3, 12), reason="needs the type statement")
@pytest.mark.parametrize("header", ["", "from __future__ import annotations"])
def test_type_parameter_syntax(project, header):
    m = project.load(f"""
        {header}
        from typing import Annotated
        from stanchion import Named

        type Replica = Annotated[Db, Named("replica")]
        type Maybe[X] = X | None
        type Json = int | list[Json]

        class Db: ...
        class Repo[X]: ...

        class Base[X]:
            def __init__(self, repo: Repo[X], db: Maybe[Db], replica: Replica, data: Json = 1):
                self.got = repo, db, replica, data

        class Orders(Base[Db]): ...
    """)
    instances = {m.Repo[m.Db]: "repo", m.Db: "db", m.Replica: "replica"}
    c = Container(components=[m.Orders], instances=instances)
    assert c[m.Orders].got == ("repo", "db", "replica", 1)
    assert c.resolve(m.Db, "replica") == "replica"


def test_wrapped_constructors():
    def keywords_only(init):
        @functools.wraps(init)
        def wrapper(self, **kwargs):
            init(self, **kwargs)

        return wrapper

    for decorator in passes_on, keywords_only, pydantic.validate_call(config=ANY_TYPE):

        class Orders:
            @decorator
            def __init__(self, db: Db):
                self.db = db

        assert isinstance(build(Orders, Db).db, Db)


class Maker:
    def __call__(self, db: Db) -> Cache:
        return Cache()

    def method(self, db: "Db") -> "Cache":
        return Cache()

    @classmethod
    def of_class(cls, db: Db) -> Cache:
        return Cache()


def make(size: int, db: Db, label: str, other: Db) -> Cache:
    assert (size, type(db), label, other) == (1, Db, "x", db)
    return Cache()


@pytest.mark.parametrize(
    "function",
    [
        Maker(),
        Maker().method,
        Maker.of_class,
        functools.partial(make, 1, label="x"),
        functools.update_wrapper(functools.partial(make, 1, label="x"), make),
        functools.partial(Maker.method, Maker()),
        functools.cache(Maker().method),
        passes_on(Maker().method),
    ],
    ids=lambda function: type(function).__name__,
)
def test_any_callable_is_a_factory(function):
    assert isinstance(Container(components=[function, Db])[Cache], Cache)


async def test_partial_of_a_class_is_that_class():
    @lifecycle
    class Client(Resource):
        def __init__(self, url: str, db: Db):
            self.url = url

    async with Container(components=[functools.partial(Client, url="u"), Db]) as c:
        assert (c[Client].url, c[Client].calls) == ("u", ("initialize",))


def test_alternative_constructors():
    class Config:
        @classmethod
        def load(cls) -> Self:
            return cls()

        @factory(scope=Scope.FACTORY)
        @staticmethod
        def cache() -> Cache:
            return Cache()

    factory(Config.load)
    for c in Container(Profile.TEST), Container(components=[Config.load, Config.cache]):
        assert isinstance(c[Config], Config)
        assert c[Cache] is not c[Cache]


def test_unbound_method_is_refused_with_the_fix():
    class Config:
        @classmethod
        @factory
        def load(cls) -> Cache: ...

    with pytest.raises(ResolutionError, match="bound method"):
        Container(Profile.TEST)
    with pytest.raises(TypeError, match="After the class"):
        factory(classmethod(make))


async def test_every_form_of_factory():
    @factory(name="plain")
    def plain() -> str:
        return "plain"

    @factory(name="coroutine")
    async def coroutine() -> str:
        return "coroutine"

    @factory(name="generator")
    def generator() -> Iterator[str]:
        yield "generator"

    @factory(name="stream")
    async def stream() -> AsyncIterator[str]:
        yield "stream"

    @factory(name="above")
    @contextmanager
    def above() -> Iterator[str]:
        yield "above"

    @asynccontextmanager
    @factory(name="below")
    async def below() -> AsyncIterator[str]:
        yield "below"

    @factory(name="manager")
    def manager() -> AbstractContextManager[str]:
        return nullcontext("manager")

    functions = [plain, coroutine, generator, stream, above, below, manager]
    names = [function.__name__ for function in functions]
    for container in Container(Profile.TEST), Container(components=functions):
        async with container as c:
            assert [c.resolve(str, name) for name in names] == names


@pytest.mark.parametrize("hints", [{}, *({"return": h} for h in (None, Any, T, Iterator, "Nope"))])
def test_factory_must_say_what_it_gives(hints):
    def vague():
        yield

    vague.__annotations__ = hints
    assert "The factory vague has no key" in str(refusal(ResolutionError, vague))


def test_parameter_without_a_hint_is_refused_by_name():
    class Orders:
        def __init__(self, db): ...

    assert "'db' of Orders: it has no type hint" in str(refusal(ResolutionError, Orders))


def test_keywords_that_are_only_passed_on_are_filled_for_the_base():
    class Base:
        def __init__(self, db: Db, cache: Cache | None = None):
            self.got = db, cache

    class Forwards(Base):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)

    class Extends(Forwards):
        def __init__(self, cache: Cache, **rest):
            super().__init__(**rest)

    class Gives(Base):
        def __init__(self, **kwargs):
            super().__init__("own", **kwargs)

    class Sets(Base):
        def __init__(self, **kwargs):
            kwargs.update(db="own")
            super().__init__(**kwargs)

    c = Container(components=[Forwards, Extends, Gives, Sets, Db, Cache])
    assert c[Forwards].got == c[Extends].got == (c[Db], None)
    assert c[Gives].got == c[Sets].got == ("own", None)
    assert "parameter 'db'" in str(refusal(ServiceNotFoundError, Forwards))


def test_type_variable_with_a_default():
    Item = typing_extensions.TypeVar("Item", default=Db)

    class Box(Generic[Item]):
        def __init__(self, item: Item):
            self.item = item

    assert isinstance(build(Box, Db).item, Db)
    assert isinstance(build(Box[Cache], Cache).item, Cache)


def test_local_pydantic_models_after_their_function_has_returned():
    def define():
        class Orders(pydantic.BaseModel):
            options: "Options"

        class Options(pydantic.BaseModel):
            size: int = 3

        return Orders, Options

    assert build(*define()).options.size == 3


def test_callable_object_that_cannot_be_hashed():
    @dataclass(frozen=True)
    class Sized:
        sizes: list[int]

        def __call__(self, db: Db) -> int:
            return len(self.sizes)

    factory(Maker().method)
    assert Container(components=[Sized([1, 2]), Db])[int] == 2
    assert "Sized.__call__ needs it" in str(refusal(ServiceNotFoundError, Sized([])))


class Table:
    def __init__(self, name: str, db: Db, size: int = 1):
        self.got = name, type(db)


class GivesByKeyword(Table):
    def __init__(self, **kwargs):
        super().__init__(name="users", **kwargs)


class GivesByPosition(Table):
    def __init__(self, *args, **kwargs):
        super().__init__("users", *args, **kwargs)


class NamesItsBase(Table):
    def __init__(self, **kwargs):
        Table.__init__(self, "users", **kwargs)


class PassesOnlyArgs(Table):
    def __init__(self, label: str = "users", *args, cache: Cache):
        super().__init__(label, *args)


class SetsADefault(Table):
    def __init__(self, **kwargs):
        self.debug = kwargs.pop("debug", False)
        kwargs.setdefault("name", "users")
        super().__init__(**kwargs)


class IsWrapped(Table):
    @passes_on
    def __init__(self, **kwargs):
        kwargs["name"] = "users"
        super().__init__(**kwargs)


@pytest.mark.parametrize("cls", Table.__subclasses__())
def test_constructor_that_forwards_gets_what_its_base_lacks(cls):
    assert build(cls, Db, Cache).got == ("users", Db)
    assert "parameter 'db'" in str(refusal(ServiceNotFoundError, cls, Cache))


def test_forwarding_that_cannot_be_read_or_cannot_work():
    class Base:
        def __init__(self, *, db: Db):
            self.db = db

    class Opaque(Base):
        def __init__(self, **kwargs):
            dict.update(kwargs, db="own")
            super().__init__(**kwargs)

    class Unreachable(Base):
        def __init__(self, *args):
            super().__init__(*args)

    names = {"Base": Base}
    exec("class NoSource(Base):\n def __init__(self, **k): super().__init__(**k)", names)
    assert (build(Opaque, Db).db, type(build(names["NoSource"], Db).db)) == ("own", Db)
    assert "passes nothing on" in str(refusal(ResolutionError, Unreachable, Db))


PATH = pydantic.AliasPath("outer", 0)


@pytest.mark.parametrize("default", [..., None])
@pytest.mark.parametrize(
    ("options", "config"),
    [
        ({"alias": "from"}, {}),
        ({"alias": "data-source"}, {}),
        ({"validation_alias": "origin"}, {}),
        ({"alias": "shown", "validation_alias": "origin"}, {}),
        ({"validation_alias": pydantic.AliasChoices(PATH, "origin")}, {}),
        ({"validation_alias": PATH}, {"populate_by_name": True}),
        ({"alias": "origin"}, {"validate_by_alias": False, "validate_by_name": True}),
        ({}, {"alias_generator": lambda name: f"x-{name}"}),
    ],
)
def test_pydantic_alias(options, config, default):
    class Model(pydantic.BaseModel, arbitrary_types_allowed=True, **config):
        source: Db | None = pydantic.Field(default, **options)

    @pydantic.dataclasses.dataclass(config={**ANY_TYPE, **config}, kw_only=True)
    class Data:
        source: Db | None = pydantic.Field(default, **options)

    assert [type(build(cls, Db).source) for cls in (Model, Data)] == [Db, Db]


def test_pydantic_alias_that_is_only_a_path_is_refused_if_it_would_be_filled():
    class Model(pydantic.BaseModel, arbitrary_types_allowed=True):
        source: Db | None = pydantic.Field(None, validation_alias=PATH)

    assert build(Model).source is None
    assert "path into another argument" in str(refusal(ResolutionError, Model, Db))


async def connect() -> Db:
    return Db()


async def test_async_layer_is_awaited_wherever_it_is():
    def plain() -> Db:
        return Db()

    @functools.wraps(plain)
    async def middle():
        return plain()

    class Traced:
        def __init__(self, function):
            functools.update_wrapper(self, function)

        async def __call__(self):
            return self.__wrapped__()

    def promises() -> Awaitable[Db]:
        return connect()

    for function in passes_on(middle), functools.partial(middle), Traced(plain), promises:
        c = Container()
        c.register_singleton(Db, function)
        async with c:
            assert isinstance(c[Db], Db)
    assert "async def" in str(refusal(ServiceNotFoundError, promises, GivesByKeyword))


@pytest.mark.parametrize("method", ["register_singleton", "register_factory"])
async def test_coroutine_that_no_hint_announced_is_refused(method):
    c = Container()
    getattr(c, method)(Db, lambda: connect())
    getattr(c, method)(Awaitable[Db], lambda: connect())
    for _ in range(HOT):
        with pytest.raises(ResolutionError, match=r"coroutine of connect\(\)"):
            c[Db]
    assert isinstance(await c[Awaitable[Db]], Db)


class Pool:
    @classmethod
    @asynccontextmanager
    async def connect(cls) -> AsyncIterator[Self]:
        yield cls()

    @classmethod
    def open(cls, label: str = "") -> "AbstractContextManager[Self]":
        return nullcontext(cls())

    @classmethod
    def older(cls: type[T]) -> Iterator[T]:
        yield cls()


class Replica(Pool): ...


@pytest.mark.parametrize(
    "function", [Replica.connect, Replica.older, functools.partial(Replica.open, "x")]
)
async def test_self_inside_a_return_hint(function):
    async with Container(components=[function]) as c:
        assert type(c[Replica]) is Replica


async def test_lazy_proxies_among_class_attributes_are_left_asleep():
    class Proxy:
        def __call__(self): ...

        def __getattribute__(self, name):
            raise RuntimeError(f"woken for {name}")

    class Port(Protocol):
        app: object

    class Poller(Resource):
        @background
        async def poll(self): ...

    Port.app = Poller.app = Proxy()
    async with Container(components=[adapter.for_(Port)(lifecycle(Poller))]) as c:
        assert (c[Port].calls, await c.health()) == (("initialize",), {})


@pytest.mark.parametrize(
    "form", ["async", "async generator", "async manager", "generator", "manager", "thread"]
)
@pytest.mark.parametrize("scope", [Scope.SINGLETON, Scope.REQUEST])
async def test_resource_that_forgets_to_await_fails_to_start_and_is_torn_down(form, scope):
    ended = []

    async def returns():
        ended.append(True)
        return connect()

    def plain():
        try:
            yield connect()
        finally:
            ended.append(True)

    async def awaits():
        try:
            yield connect()
        finally:
            ended.append(True)

    function = {
        "async": returns,
        "async generator": awaits,
        "async manager": asynccontextmanager(awaits),
        "generator": plain,
        "manager": contextmanager(plain),
        "thread": factory(in_thread=True)(passes_on(plain)),
    }[form]
    with pytest.raises(LifecycleError) as caught:
        async with (
            Container(components=[component(function, provides=Db, scope=scope)]) as c,
            c.create_scope(),
        ):
            pass
    assert caught.group_contains(ResolutionError, match="never awaited")
    assert ended == [True]
