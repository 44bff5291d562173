"""The container against a plain recursive resolver, before and after it generates code."""

import gc
import inspect
import linecache
import traceback
import weakref
from contextlib import ExitStack
from typing import Annotated, NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stanchion import Container, Named, Provider, Scope, ScopeError, Supplied, service
from tests.wiring.parts import HOT, Db, Job, component

RANKS = {"singleton": 0, "batch": 1, "request": 2}


class Spec(NamedTuple):
    """A component. Each need is a kind of edge and the index of an earlier component."""

    scope: str
    needs: list[tuple[str, int]]
    keywords: bool


@st.composite
def graphs(draw):
    specs, depths = [], []
    for index in range(draw(st.integers(4, 7))):
        scope = draw(st.sampled_from(["request", "request", "factory", *RANKS]))
        limit = RANKS.get(scope, 2)
        edges = [("direct", i) for i in range(index) if depths[i] <= limit] * 3
        edges += [("provider", i) for i in range(index) if depths[i] <= limit]
        edges += [("supplied", 0)] * (limit > 0) + [("default", 0)]
        needs = draw(st.lists(st.sampled_from(edges), min_size=min(index, 2), max_size=4))
        below = [{"supplied": 1, "default": 0}.get(kind) for kind, _ in needs]
        below = [depths[i] if d is None else d for d, (_, i) in zip(below, needs, strict=True)]
        depths.append(RANKS.get(scope, max(below, default=0)))
        specs.append(Spec(scope, needs, draw(st.booleans())))
    return specs, depths


class Workshop:
    """Numbers each construction, so that equal logs mean equal values, sharing and order."""

    def __init__(self):
        self.log = []
        self.broken = None

    def make(self, index, arguments):
        self.log.append((index, arguments))
        if index == self.broken:
            raise OSError(index)
        return len(self.log)


class Place(NamedTuple):
    name: str
    parent: "Place | None"
    job: str | None
    cache: dict


class Reference(Workshop):
    def __init__(self, specs, depths):
        super().__init__()
        self.specs, self.depths = specs, depths

    def resolve(self, index, place, path=()):
        spec, path = self.specs[index], (*path, f"C{index}")
        if spec.scope == "factory" and self.depths[index] and place.parent is None:
            raise ScopeError
        while spec.scope not in ("factory", place.name):
            place = place.parent
            if place is None or spec.scope == "request":
                raise ScopeError
        if index in place.cache:
            return place.cache[index]
        arguments = [self.argument(kind, other, place, path) for kind, other in spec.needs]
        try:
            value = self.make(index, arguments)
        except OSError as error:
            error.__notes__ = [f"while building {' -> '.join(path)}"]
            raise
        if spec.scope != "factory":
            place.cache[index] = value
        return value

    def argument(self, kind, other, place, path):
        if kind == "direct":
            return self.resolve(other, place, path)
        if kind != "supplied":
            return kind
        if place.job is None:
            raise ScopeError
        return place.job


def declare(specs, workshop):
    classes = []

    def define(index, spec):
        parameters = []
        for number, (kind, other) in enumerate(spec.needs):
            hint = {"supplied": Supplied[Job], "default": int}.get(kind) or classes[other]
            by_keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.append(
                inspect.Parameter(
                    f"p{number}",
                    by_keyword if spec.keywords else inspect.Parameter.POSITIONAL_OR_KEYWORD,
                    annotation=Provider[hint] if kind == "provider" else hint,
                    **{"default": kind} if kind == "default" else {},
                )
            )
        # Unchecked, because a required parameter may follow an optional one here.
        signature = inspect.Signature(parameters, __validate_parameters__=False)

        def init(self, *args, **kwargs):
            given = dict(zip(signature.parameters, args, strict=False)) | kwargs
            arguments = [plain(given.get(name, "default")) for name in signature.parameters]
            self.number = workshop.make(index, arguments)

        cls = type(f"C{index}", (), {"__init__": init, "__signature__": signature})
        return service(scope=spec.scope)(cls)

    for index, spec in enumerate(specs):
        classes.append(define(index, spec))
    return classes


def plain(value):
    return "provider" if isinstance(value, Provider) else getattr(value, "number", value)


def outcome(function, *arguments):
    try:
        return plain(function(*arguments))
    except OSError as error:
        return error.args, error.__notes__
    except ScopeError:
        return ScopeError


class Round(NamedTuple):
    scopes: list[tuple[str, bool]]
    asked: list[tuple[int, int]]
    broken: int | None
    reset_at: int | None


rounds = st.builds(
    Round,
    st.lists(
        st.tuples(st.sampled_from(["request", "request", "batch"]), st.booleans()), max_size=3
    ),
    st.lists(st.tuples(st.integers(0, 6), st.integers(0, 3)), min_size=1, max_size=14),
    st.none() | st.integers(0, 6),
    st.none() | st.integers(0, 5),
)


@settings(max_examples=60)
@given(graphs(), st.lists(rounds, min_size=1, max_size=4))
def test_agrees_with_the_reference(graph, script):
    specs, depths = graph
    workshop, reference = Workshop(), Reference(specs, depths)
    classes = declare(specs, workshop)
    container = Container(components=classes, scopes=["batch"])
    root = Place("singleton", None, None, {})

    def play(step):
        workshop.broken = reference.broken = step.broken
        with ExitStack() as stack:
            places = [(container, root)]
            for name, supplied in step.scopes:
                outer, parent = places[-1]
                job = f"job {len(workshop.log)} {len(places)}" if supplied else parent.job
                scope = outer.create_scope(name, values={Job: job} if supplied else None)
                places.append((stack.enter_context(scope), Place(name, parent, job, {})))
            for turn, (index, outwards) in enumerate(step.asked):
                if turn == step.reset_at:
                    container.reset()
                    root.cache.clear()
                front, place = places[-1 - outwards % len(places)]
                index = len(specs) - 1 - index % len(specs)
                expected = outcome(reference.resolve, index, place)
                assert outcome(front.resolve, classes[index]) == expected
                assert workshop.log == reference.log

    nested = [("batch", True), ("request", True)]
    everything = [(index, outwards) for index in range(len(specs)) for outwards in (0, 2)]
    warm_up = [Round(nested, everything, None, None)] * HOT
    # Each component in turn fails, or is the only one that is cached already.
    failing = [Round(nested, everything, index, None) for index in range(len(specs))]
    cached = [Round(nested, [(index, 0), *everything], None, None) for index in range(len(specs))]
    for step in [*failing, *script, *warm_up, *failing, *cached, *script]:
        play(step)


def frames_of_a_failure(name, parameter="db"):
    """Make a class hot, then make it fail. Returns its exception's traceback."""
    given = []

    def init(self, **kwargs):
        given.append(kwargs)
        if len(given) > HOT:
            raise OSError

    hint = Annotated[Db, Named(name)]
    signature = inspect.Signature(
        [inspect.Parameter(parameter, inspect.Parameter.KEYWORD_ONLY, annotation=hint)]
    )
    cls = type(name, (), {"__init__": init, "__signature__": signature})
    c = Container(components=[service(scope=Scope.FACTORY)(cls)], instances={hint: "db"})
    with pytest.raises(OSError) as caught:
        while True:
            c[cls]
    assert given == [{parameter: "db"}] * (HOT + 1)
    assert caught.value.__notes__ == [f"while building {name}"]
    return traceback.extract_tb(caught.tb)


def test_traceback_shows_the_generated_line():
    *_, generated, constructor = frames_of_a_failure("Orders")
    assert "stanchion builder" in generated.filename
    assert "Orders" in generated.filename
    assert generated.line.endswith("# 'Orders'")
    assert constructor.line == "raise OSError"


@pytest.mark.parametrize(
    "name", ["a\nraise SystemExit", "a\rraise SystemExit", "'''", '"\\', "{0}", "é\u2028\x0c"]
)
def test_class_names_never_become_code(name):
    assert "stanchion builder" in frames_of_a_failure(name)[-2].filename


# Source code would read the last one, which has a ligature, as "file".
@pytest.mark.parametrize("name", ["home", "instances", "c0", "v1", "__debug__", "\ufb01le"])
def test_parameter_names_never_become_code(name):
    assert "stanchion builder" in frames_of_a_failure("Orders", name)[-2].filename


def test_hot_key_builds_nothing_below_what_is_cached():
    built = []
    base = component("Base", body=lambda self, _: built.append(self))
    handler = component("Handler", base, scope=Scope.REQUEST)
    user = component("User", handler, scope=Scope.FACTORY)
    c = Container(components=[base, handler, user])
    with c.create_scope() as scope:
        first = scope[handler]
        c.reset()
        assert {scope[user].needs for _ in range(HOT)} == {(first,)}
    assert len(built) == 1


def test_generated_code_is_released_with_the_container():
    def sources():
        return [name for name in linecache.cache if "Released" in name]

    user = component("Released", Db, scope=Scope.FACTORY)
    c = Container(components=[user, Db])
    [db] = {weakref.ref(c[user].needs[0]) for _ in range(HOT)}
    assert len(sources()) == 1
    del c
    gc.collect()
    assert (db(), sources()) == (None, [])
