"""StanchionWarning. Warnings are errors here, so code that merely runs shows that it gets none."""

import functools
import warnings
from collections.abc import AsyncIterator, Awaitable, Iterator
from typing import Any, Protocol
from unittest import mock

import pytest

from stanchion import (
    Container,
    PortMismatchError,
    Profile,
    Scope,
    StanchionWarning,
    adapter,
    component,
    lifecycle,
    service,
)
from stanchion._graph.lint.usage import searching_source
from tests.wiring.parts import Db, FakeMail, Mail, Resource, Smtp


def warning_of(action, *args, **kwargs):
    with pytest.warns(StanchionWarning) as caught:
        action(*args, **kwargs)
    [warning] = caught
    assert warning.filename.endswith(("test_warnings.py", "sample.py"))
    return str(warning.message)


class Port(Protocol):
    async def send(self, to: str, copy: bool = False, *, urgent: bool = False) -> None: ...


def implementation(method):
    return type("Impl", (), {"send": method})


def hinted(self, to, copy=False, *, urgent=False) -> None: ...
def unhinted(self, to, copy=False, *, urgent=False):
    return "sent"


async def too_few(self, to): ...
async def too_many(self, to, subject, copy=False, *, urgent=False): ...
async def no_default(self, to, copy, *, urgent=False): ...
async def no_keyword(self, to, copy=False, *, rush=False): ...


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("no", "Impl.send is 'no'"),
        (None, "Impl.send is None"),
        *((each, "is not async") for each in (hinted, unhinted)),
        *((each, "cannot take") for each in (too_few, too_many, no_default, no_keyword)),
    ],
)
def test_method_that_cannot_serve_its_port(method, message):
    cls = implementation(method)
    assert message in warning_of(Container, components=[component(cls, provides=Port)])
    assert message in warning_of(Container, instances={Port: cls()})


def test_async_method_for_a_plain_port():
    async def send(self): ...

    adapted = component(implementation(send), provides=Mail)
    assert "is async, and Mail.send() is not" in warning_of(Container, components=[adapted])


def test_every_way_to_bind_a_class_is_looked_over():
    cls = implementation(hinted)
    assert "not async" in warning_of(Container().register_class, Port, cls)
    assert "not async" in warning_of(Container().bind, Port, cls)
    assert "not async" in warning_of(Container(components=[cls]).bind, Port, cls)
    override = Container(instances={Port: None}).override(Port, use=cls)
    assert "not async" in warning_of(override.__enter__)


def test_register_instance_refuses_a_method_that_is_not_callable():
    with pytest.raises(PortMismatchError, match="send"):
        Container().register_instance(Port, implementation("no")())


def delegates(self, *args, **kwargs):
    return self.other.send(*args, **kwargs)


def awaitable(self, *args, **kwargs) -> Awaitable[None]: ...
def anything(self, *args, **kwargs) -> Any:
    return self.future


def refuses(self, *args, **kwargs) -> None:
    raise NotImplementedError


async def renamed(self, address, cc=True, extra=1, *, urgent=False, more=2): ...
async def by_keyword(self, *, to, copy=False, urgent=False): ...
async def static(to, copy=False, *, urgent=False): ...
@functools.wraps(hinted)
async def made_async(*args, **kwargs): ...


@pytest.mark.parametrize(
    "method",
    [
        *(delegates, awaitable, anything, refuses, renamed, by_keyword, made_async),
        *(staticmethod(static), classmethod(renamed), mock.AsyncMock(), property(delegates)),
    ],
)
def test_sound_method(method):
    cls = implementation(method)
    assert type(Container(components=[component(cls, provides=Port)])[Port]) is cls
    assert type(Container(instances={Port: cls()})[Port]) is cls


def test_sound_ports_and_late_methods():
    class Loose(Protocol):
        def maybe(self) -> Awaitable[None] | None: ...
        def stream(self) -> AsyncIterator[int]: ...
        def open(self, *args, **kwargs): ...
        def later(self): ...

    class Impl:
        later = None

        def __init__(self):
            self.later = print

        async def maybe(self): ...
        async def stream(self):
            yield 1

        def open(self, path): ...

    assert Container(components=[component(Impl, provides=Loose)])[Loose].later is print


def test_steps_without_lifecycle():
    @service
    class Pool(Resource): ...

    assert "Add @lifecycle" in warning_of(Container, Profile.TEST)


def test_steps_that_someone_else_calls():
    class Steps(Protocol):
        async def initialize(self): ...

    class Owner:
        def __init__(self, pool: Resource):
            self.pool = pool

        async def open(self):
            await self.pool.initialize()

    assert len(Container(components=[Resource, Owner])) == 2
    assert len(Container(components=[component(Resource, provides=Steps)])) == 1


@pytest.fixture
def as_in_check():
    with searching_source():
        yield


def test_creating_a_container_reads_no_source_for_an_undeclared_lifecycle(project, monkeypatch):
    source = "from stanchion import *\nfrom tests.wiring.parts import Resource\n"
    project.load(f"{source}@lifecycle\nclass Pool(Resource): ...")
    read = []
    with monkeypatch.context() as patch:
        patch.setattr("linecache.getlines", lambda *args: read.append(args) or [])
        assert Container(packages="sample").is_empty()
    assert read == []


def test_lifecycle_without_a_declaration(project, as_in_check):
    @lifecycle
    class Consumer(Resource): ...

    assert "Consumer has @lifecycle" in warning_of(Container, Profile.TEST)
    project.load("from stanchion import service\n@service\nclass Other: ...")
    assert len(Container(packages="sample")) == 1
    assert Container(components=[]).is_empty()


@pytest.mark.parametrize(
    "use",
    [
        "class Child(Pool): ...",
        "def test(c): c.override(Pool, use=Pool)",
        "@factory\ndef pool() -> int:\n    return Pool()",
        "FAKES = [Pool]",
    ],
)
def test_undeclared_lifecycle_that_is_used_by_hand(project, use, as_in_check):
    source = "from stanchion import *\nfrom tests.wiring.parts import Resource\n"
    m = project.load(f"{source}@lifecycle\nclass Pool(Resource): ...\n{use}")
    assert not Container(packages="sample").is_registered(m.Pool)


def test_undeclared_lifecycle_that_another_module_registers(project, as_in_check):
    source = "from stanchion import *\nfrom tests.wiring.parts import Resource\n"
    project.load(f"{source}@lifecycle\nclass Pool(Resource): ...\ndef f(pool: Pool): ...")
    assert "Pool" in warning_of(Container, packages="sample")
    main = project.load("import sample\ndef wire(c): c.register(sample.Pool)", "program")
    main.wire(c := Container(packages="sample"))
    assert len(c) == 1


@pytest.mark.parametrize(
    ("given", "meant"),
    [("prodution", "PRODUCTION"), ("tset", "TEST"), ("prod", "PRODUCTION"), ("canery", "canary")],
)
def test_mistyped_profile(given, meant):
    adapter.for_(Mail, profile=[Profile.PRODUCTION, "canary"])(type("Real", (Smtp,), {}))
    assert meant in warning_of(Container, given)
    assert meant in warning_of(Container().scan, profile=given)


def test_mistyped_profile_in_a_declaration():
    adapter.for_(Mail, profile="prodution")(type("Real", (Smtp,), {}))
    assert "Did you mean Profile.PRODUCTION?" in warning_of(Container, Profile.PRODUCTION)


@pytest.mark.parametrize(
    "given", ["perf", "test2", "rest", "dev", "preproduction", "site-b", "tests"]
)
def test_profile_of_ones_own(given):
    adapter.for_(Mail, profile=["site-a", "tests"])(type("Real", (Smtp,), {}))
    assert Container(given).active_profile == given


def test_class_given_for_an_instance():
    c = Container(instances={Mail: FakeMail(), Db: Db()})
    for key, cls in (Mail, FakeMail), (Db, Db):
        assert f"use={cls.__name__}" in warning_of(c.override(key, cls).__enter__)
        assert f"{cls.__name__}()" in warning_of(Container, instances={key: cls})
    assert "FakeMail()" in warning_of(Container().register_instance, Mail, FakeMail)


def test_class_that_is_meant_as_the_value():
    class Static:
        send = staticmethod(lambda: "static")

    class Maker(Protocol):
        def __call__(self) -> Mail: ...

    class Constants(Db):
        url = "memory"

    instances = {Mail: Static, type[Mail]: Smtp, Maker: Smtp, Db: Constants, object: Smtp}
    assert len(Container(instances=instances)) == 5


def test_is_given_once_and_as_an_error_changes_nothing():
    c = Container()
    with pytest.raises(StanchionWarning):
        c.register(Resource)
    assert c.is_empty()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(3):
            Container(components=[Resource])
    assert len(caught) == 1


@lifecycle
class Pool(Resource): ...


class Job:
    def __init__(self, pool: Pool): ...


def session(pool: Pool) -> Iterator[Db]:
    yield Db()


async def by_resolve(c):
    with c.create_scope() as scope:
        scope[Job]


async def by_entering(c):
    c.register(component(session, scope=Scope.REQUEST), replace=True)
    async with c.create_scope():
        pass


async def by_call(c):
    async with c.create_scope() as scope:
        await scope.call(Job)


@pytest.mark.parametrize("use", [by_resolve, by_entering, by_call, lambda c: c.aresolve(Pool)])
@pytest.mark.parametrize("has_run", [False, True])
async def test_job_on_a_resource_that_is_not_running(use, has_run):
    c = Container(components=[Pool, component(Job, scope=Scope.REQUEST)])
    if has_run:
        async with c:
            await use(c)
    with pytest.warns(StanchionWarning, match="Pool is used while") as caught:
        await use(c)
    assert [warning.filename for warning in caught] == [__file__]
    await use(c)


async def test_sound_use_of_a_container_that_is_not_running():
    def plain() -> Iterator[int]:
        yield 1

    c = Container(components=[Pool, Job, Db, plain])
    assert c[Pool].calls == ()
    with c.create_scope() as scope:
        assert (scope[int], scope[Db]) == (1, await c.aresolve(Db))
    async with c:
        pass
    assert (c[Pool].calls, type(c[Job])) == (("initialize", "dispose"), Job)
