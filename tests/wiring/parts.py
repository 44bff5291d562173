"""Undeclared classes, and ways to make more, that the wiring tests share."""

from typing import Protocol

import pytest

from stanchion import Container, Scope, service

# More resolutions of one key than it takes for the container to generate code for it.
HOT = 12


class Db:
    pass


class Cache:
    pass


class Job:
    pass


class Mail(Protocol):
    def send(self) -> str: ...


class Smtp:
    def send(self):
        return "smtp"


class FakeMail:
    def send(self):
        return "fake"


class Resource:
    """Records the calls that a subclass gets once it is marked with @lifecycle."""

    calls = ()

    async def initialize(self):
        self.calls += ("initialize",)

    async def dispose(self):
        self.calls += ("dispose",)


def constructor(hints, body):
    """An ordinary ``__init__`` with one parameter for each hint, which calls ``body``."""
    init = [
        lambda self: body(self, ()),
        lambda self, a: body(self, (a,)),
        lambda self, a, b: body(self, (a, b)),
        lambda self, a, b, c: body(self, (a, b, c)),
    ][len(hints)]
    init.__annotations__ = dict(zip("abc", hints, strict=False))
    return init


def keep(self, arguments):
    self.needs = arguments


def component(name, *hints, scope=Scope.SINGLETON, body=keep):
    """A declared service that keeps its arguments as ``needs``."""
    return service(scope=scope)(type(name, (), {"__init__": constructor(hints, body)}))


def build(cls, *others):
    return Container(components=[cls, *others]).resolve(cls)


def is_scoped(c, key):
    with c.create_scope() as one, c.create_scope() as two:
        return one[key] is one[key] is not two[key]


def refusal(error_type, *components, **options):
    """The error with which a container of these components is refused."""
    with pytest.raises(error_type) as caught:
        Container(components=components, **options)
    return caught.value
