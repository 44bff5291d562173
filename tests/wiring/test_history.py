"""However a container came by its components, it is the one that has been given them at once."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Generic, Protocol, TypeVar

from hypothesis import example, given, settings
from hypothesis import strategies as st

from stanchion import Container, component, decorates
from tests.wiring.parts import Cache, Db, Job

T = TypeVar("T")


class Repo(Protocol[T]): ...


class Hook(Protocol[T]): ...


class Clock(Protocol): ...


class Root(Generic[T]):
    def __init__(
        self,
        repo: Repo[T] = None,
        hooks: Sequence[Hook[T]] = (),
        named: Mapping[str, Repo[T]] | None = None,
        clock: Clock = None,
    ):
        self.shape = repo, hooks, named, clock


def maker(label, gives, needs=Db):
    def make(model: type[T] | None = None, need: needs = None) -> gives:
        return label, model, need

    return make


def wrapper(label, key, priority):
    def wrap(inner: key, cache: Cache):
        return label, inner, cache

    return decorates(key, priority=priority)(wrap)


Narrow = TypeVar("Narrow", bound=Job)
BASE = [component(Root), component(maker("fallback", Clock), fallback=True)]
PARTS = [
    component(maker("clock", Clock)),
    component(maker("open", Repo[T], Clock)),
    component(maker("spare", Repo[T]), fallback=True),
    component(maker("narrow", Repo[Narrow])),
    component(maker("closed", Repo[Db], Clock)),
    component(maker("open name", Repo[T]), name="a"),
    component(maker("closed name", Repo[Job]), name="a"),
    component(maker("other name", Repo[Db]), name="b"),
    component(maker("open hook", Hook[T], Repo[T]), multi=True, priority=1),
    component(maker("closed hook", Hook[Job]), multi=True, priority=2),
    component(maker("spare hook", Hook[Db]), multi=True, fallback=True, priority=3),
    component(maker("open spare hook", Hook[Narrow]), multi=True, fallback=True, priority=4),
    wrapper("around repos", Repo[T], 1),
    wrapper("inside that", Repo[T], 0),
    wrapper("around hooks", Hook[T], 0),
    wrapper("around the clock", Clock, 0),
]
KEYS = [Root[Db], Root[Job], Root[Cache]]
INSTANCES = {Db: "db", Cache: "cache"}


def shapes(c):
    """Each is built anew, since an instance keeps what it had before an addition."""
    c.reset()
    return [c[key].shape for key in KEYS]


@settings(max_examples=40)
@example([11, 9], ["ask"] * 2)
@example([10, 8], ["ask"] * 2)
@given(
    st.lists(st.sampled_from(range(len(PARTS))), unique=True),
    st.lists(st.sampled_from(["ask", "override", "leave", "nothing"]), min_size=16, max_size=16),
)
def test_one_at_a_time_with_questions_and_overrides_between(chosen, between):
    parts = [PARTS[index] for index in chosen]
    c = Container(components=BASE, instances=INSTANCES)
    with ExitStack() as overrides:
        for part, action in zip(parts, between, strict=False):
            if action == "ask":
                shapes(c)
            elif action == "override":
                overrides.enter_context(c.override(Db, "fake"))
            elif action == "leave":
                overrides.close()
            c.register(part)
        overrides.enter_context(c.override(Db, "fake"))
        faked = Container(components=BASE + parts, instances={**INSTANCES, Db: "fake"})
        assert shapes(c) == shapes(faked)
    assert shapes(c) == shapes(Container(components=BASE + parts, instances=INSTANCES))
