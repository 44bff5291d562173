"""Checked by mypy and pyright, and never run. Each ignore comment marks a mistake to be caught."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Annotated, Generic, NewType, Protocol, TypeVar

from typing_extensions import assert_type

from stanchion import (
    Container,
    Named,
    Profile,
    Provider,
    Scope,
    ScopedContainer,
    Supplied,
    adapter,
    alias,
    attribute,
    background,
    component,
    decorates,
    factory,
    group,
    health_check,
    lifecycle,
    service,
)

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
Dsn = NewType("Dsn", str)


class Job: ...


class Mail(Protocol):
    def send(self, to: str) -> None: ...


class Store(ABC):
    @abstractmethod
    def read(self) -> bytes: ...


class Repo(Protocol[T_co]):
    def get(self) -> T_co: ...


@service
class Box(Generic[T]):
    def __init__(self, item: T) -> None:
        self.item = item


@adapter.for_(Mail, profile=[Profile.TEST, "perf"])
@lifecycle(stop_timeout=1)
class Smtp:
    def __init__(self, dsn: Dsn) -> None: ...
    def send(self, to: str) -> None: ...
    async def initialize(self) -> None: ...
    async def dispose(self) -> None: ...

    @background
    async def poll(self) -> int:
        return 1

    @health_check
    def ping(self) -> bool:
        return True

    @health_check(timeout=1)
    async def deep_ping(self) -> bool:
        return True


@adapter.for_(Repo[Job])
class Jobs:
    def get(self) -> Job:
        return Job()


@service(scope=Scope.REQUEST)
class Handler:
    def __init__(
        self, job: Supplied[Job], mail: Provider[Mail], store: Annotated[Store, Named("cold")]
    ) -> None:
        assert_type(job, Job)
        assert_type(mail.get(), Mail)
        assert_type(store, Store)


@factory
def dsn(port: int) -> Dsn:
    return Dsn(f"db:{port}")


@factory(scope="batch")
async def job() -> AsyncIterator[Job]:
    yield Job()


async def decorators_keep_types() -> None:
    smtp = Smtp(dsn(1))
    assert_type(smtp, Smtp)
    assert_type(await smtp.poll(), int)
    assert_type(smtp.ping(), bool)
    assert_type(await smtp.deep_ping(), bool)
    assert_type(Box(Job()).item, Job)
    assert_type(dsn(1), Dsn)
    assert_type(job(), AsyncIterator[Job])
    Smtp(1)  # type: ignore[arg-type]  # pyright: ignore[reportArgumentType]
    dsn("1")  # type: ignore[arg-type]  # pyright: ignore[reportArgumentType]


async def keys_of_a_container(c: Container) -> None:
    assert_type(c.resolve(Handler), Handler)
    assert_type(c.resolve(Mail), Mail)
    assert_type(c.resolve(Store, name="cold"), Store)
    assert_type(c.resolve(Dsn), Dsn)
    assert_type(c.resolve(Repo[Job]), Repo[Job])
    assert_type(c.resolve(Box[int]), Box[int])
    assert_type(c.resolve(list[Mail]), list[Mail])
    assert_type(c[Mail], Mail)
    assert_type(c[list[Mail]], list[Mail])
    assert_type(await c.aresolve(Mail), Mail)
    assert_type(await c.aresolve(Dsn), Dsn)
    assert_type(c.provider(Mail), Provider[Mail])
    assert_type(await c.provider(Store).aget(), Store)
    c[Mail].send(1)  # type: ignore[arg-type]  # pyright: ignore[reportArgumentType]


async def keys_of_a_scope() -> None:
    async def fetch(mail: Mail) -> int:
        return 1

    async with Container(Profile.TEST) as c, c.create_scope(values={Job: Job()}) as scope:
        assert_type(c, Container)
        assert_type(scope, ScopedContainer)
        assert_type(scope.resolve(Mail), Mail)
        assert_type(scope.resolve(Repo[Job]), Repo[Job])
        assert_type(scope[Store], Store)
        assert_type(await scope.aresolve(list[Mail]), list[Mail])
        assert_type(await scope.call(fetch), int)
        assert_type(await scope.call(dsn, 1), Dsn)


def changes_take_ports(c: Container, smtp: Smtp) -> Provider[Mail]:
    Container(components=[Smtp, dsn, job], instances={Mail: smtp, Dsn: "db"})
    c.register(Smtp, dsn)
    c.bind(Mail, Smtp)
    c.register_instance(Mail, smtp)
    c.register_singleton(Mail, lambda: smtp)
    c.register_class(Repo[Job], Jobs)
    with c.override(Mail, smtp), c.override(Repo[Job], use=Jobs):
        return c.provider(Smtp)


def is_set(dsn: Dsn) -> bool:
    return bool(dsn)


@decorates(Mail, priority=1, when=is_set)
class Logged:
    def __init__(self, inner: Mail) -> None: ...
    def send(self, to: str) -> None: ...


@decorates(Repo[Job], stop_timeout=1)
def cached(inner: Repo[Job]) -> Repo[Job]:
    return inner


@adapter.for_(Repo, fallback=True, when=lambda: True)
class Memory(Generic[T]):
    def __init__(self, model: type[T]) -> None:
        self.model = model

    def get(self) -> T:
        return self.model()


@factory(multi=True, priority=1, when=is_set, inline=True)
def boxed(model: type[T]) -> Box[T]:
    return Box(model())


def declarations_as_values(c: Container, smtp: Smtp) -> None:
    assert_type(Logged(smtp), Logged)
    assert_type(cached(Jobs()), Repo[Job])
    assert_type(Memory(Job).get(), Job)
    assert_type(boxed(Job), Box[Job])
    assert_type(c[Sequence[Mail]], Sequence[Mail])
    assert_type(c[Mapping[str, Mail]], Mapping[str, Mail])
    assert_type(c[dict[str, Mail]], dict[str, Mail])
    entered = component(Smtp, provides=[Mail, Smtp], enter=True, start_timeout=1)
    Container(
        components=[entered, Job, Supplied[Job], Supplied[Mail], Supplied[Dsn], Box[Job]],
        exclude="*.env",
    )
    parts = [entered, component(dsn, when=is_set, scope=Scope.REQUEST)]
    Container(components=parts)
    c.register(component(Memory, provides=Repo), Supplied[Job])
    component(Job, stop_timeout="1")  # type: ignore[arg-type]  # pyright: ignore[reportArgumentType]


class Settings:
    dsn: Dsn


@factory(lifecycle=True)
def smtp(dsn: Dsn) -> Smtp:
    return Smtp(dsn)


@decorates(Mail, scope=Scope.REQUEST, lifecycle=False)
def permitted(inner: Mail, scope: ScopedContainer) -> Mail:
    assert_type(scope[Job], Job)
    return inner


async def a_large_application(c: Container) -> None:
    assert_type(smtp(Dsn("db")), Smtp)
    storage = group(job, Jobs, [Supplied[Job], group(Job, when=is_set)], scope=Scope.REQUEST)
    parts = [storage, Settings, attribute(Settings, "dsn"), alias(Mail, Smtp, name="bulk")]
    Container(components=parts, replace=[component(Jobs, provides=Repo[Job])])
    Container(components=storage, replace=group(smtp, profile=Profile.TEST), needs=[Mail, Dsn])
    c.register(storage, alias(Store, Repo[Job]), attribute(Mail, "send", provides=Dsn))
    scope = c.create_scope()
    await scope.start()
    assert_type(c.find_scope(scope.scope_id), ScopedContainer | None)
    await scope.stop(error=TimeoutError())
    await scope.stop("late")  # type: ignore[arg-type]  # pyright: ignore[reportArgumentType]
    group(Job, scope=1)  # type: ignore[arg-type]  # pyright: ignore[reportArgumentType]
    attribute(Settings, Dsn)  # type: ignore[arg-type]  # pyright: ignore[reportArgumentType]
    component(smtp, lifecycle="yes")  # type: ignore[arg-type]  # pyright: ignore[reportArgumentType]
