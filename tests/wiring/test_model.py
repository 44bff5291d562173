"""Any sequence of changes, against a model that rechecks everything from scratch."""

from contextlib import ExitStack
from typing import NamedTuple

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from stanchion import (
    BindingConflictError,
    CaptiveDependencyError,
    CircularDependencyError,
    Container,
    ResolutionError,
    ScopeError,
    StanchionError,
    adapter,
)
from stanchion.testing import isolated_registry
from tests.wiring.parts import constructor, keep

KEYS = [type(name, (), {}) for name in "ABCDEF"]
keys = st.sampled_from(KEYS)
scopes = st.sampled_from(["singleton", "singleton", "factory", "request"])
recipes = st.tuples(scopes, st.lists(keys, max_size=2))


class Binding(NamedTuple):
    """``made`` is the class to build, the ready object, or for an alias a token."""

    scope: str
    needs: tuple[type, ...]
    made: object


def binding(key, scope, needs):
    cls = type(f"Some{key.__name__}", (key,), {"__init__": constructor(needs, keep)})
    return Binding(scope, tuple(needs), adapter.for_(key, scope=scope)(cls))


def faults(graph):
    found = set()

    def walk(path, held_by_singleton):
        for need in graph[path[-1]].needs:
            if need not in graph:
                found.add(ResolutionError)
            elif need in path:
                found.add(CircularDependencyError)
            else:
                if held_by_singleton and graph[need].scope == "request":
                    found.add(CaptiveDependencyError)
                walk([*path, need], held_by_singleton and graph[need].scope == "factory")

    for key in graph:
        walk([key], graph[key].scope == "singleton")
    return found


def layers(base, overrides):
    graphs = [base]
    for key, replacement, _ in overrides:
        graphs.append({**graphs[-1], key: replacement})
    return graphs


def recipe_of(key, graph):
    """All that an instance is made of. Instances are shared exactly where this is equal."""
    return graph[key].made, *(recipe_of(need, graph) for need in graph[key].needs)


class Changes(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.container = Container()
        self.exits = ExitStack()
        self.exits.enter_context(isolated_registry())
        self.scope = self.exits.enter_context(self.container.create_scope())
        self.base, self.overrides = {}, []
        self.cached = {}
        # By id, each instance so far, and its recipe unless a reset has dropped it.
        self.seen = {}

    def teardown(self):
        self.exits.close()

    @property
    def graph(self):
        return layers(self.base, self.overrides)[-1]

    def attempt(self, change, base, overrides, conflict=False):
        expected = next(filter(None, map(faults, layers(base, overrides))), set())
        if conflict or expected:
            with pytest.raises(StanchionError) as caught:
                change()
            assert isinstance(caught.value, BindingConflictError if conflict else tuple(expected))
            return
        change()
        self.adopt(base, overrides)

    def adopt(self, base, overrides):
        before = self.places()
        self.base, self.overrides = base, overrides
        # An instance must be kept while the layer that called for it still has its recipe.
        kept = before & self.places()
        self.cached = {r: v for r, v in self.cached.items() if any(r == k[1] for k in kept)}

    def places(self):
        owners = [None, *(stack for _, _, stack in self.overrides)]
        found, below = set(), {}
        for owner, graph in zip(owners, layers(self.base, self.overrides), strict=True):
            now = {key: recipe_of(key, graph) for key in graph}
            found |= {(owner, recipe) for key, recipe in now.items() if below.get(key) != recipe}
            below = now
        return found

    @initialize(count=st.integers(0, 4))
    def begin_with_a_chain(self, count):
        for index in range(count):
            self.register({KEYS[index]: ("singleton", KEYS[:index][-1:])}, False)

    @rule(batch=st.dictionaries(keys, recipes, min_size=1, max_size=2), replace=st.booleans())
    def register(self, batch, replace):
        new = {key: binding(key, *recipe) for key, recipe in batch.items()}
        self.attempt(
            lambda: self.container.register(*(b.made for b in new.values()), replace=replace),
            self.base | new,
            self.overrides,
            conflict=not replace and bool(new.keys() & self.base.keys()),
        )

    @rule(key=keys)
    def register_instance(self, key):
        new = Binding("instance", (), key())
        self.attempt(
            lambda: self.container.register_instance(key, new.made),
            {**self.base, key: new},
            self.overrides,
            conflict=key in self.base,
        )

    @precondition(lambda self: self.base)
    @rule(key=keys, data=st.data())
    def bind(self, key, data):
        original = data.draw(st.sampled_from(list(self.base)))
        self.attempt(
            lambda: self.container.bind(key, original),
            {**self.base, key: Binding("factory", (original,), f"alias {key.__name__}")},
            self.overrides,
            conflict=key in self.base,
        )

    @precondition(lambda self: self.base)
    @rule(recipe=st.none() | recipes, data=st.data())
    def override(self, recipe, data):
        key, stack = data.draw(st.sampled_from(list(self.base))), ExitStack()
        new = binding(key, *recipe) if recipe else Binding("instance", (), key())
        given = {"use" if recipe else "instance": new.made}
        self.exits.push(stack)
        self.attempt(
            lambda: stack.enter_context(self.container.override(key, **given)),
            self.base,
            [*self.overrides, (key, new, stack)],
        )

    @precondition(lambda self: self.overrides)
    @rule(data=st.data())
    def end_an_override(self, data):
        ended = data.draw(st.sampled_from(self.overrides))
        others = [other for other in self.overrides if other is not ended]
        if not any(map(faults, layers(self.base, others))):
            ended[2].close()
            self.adopt(self.base, others)

    @rule()
    def reset(self):
        self.container.reset()
        self.open_a_new_scope()
        self.cached = {}
        self.seen = {id_: (value, None) for id_, (value, _) in self.seen.items()}

    def open_a_new_scope(self):
        self.scope = self.exits.enter_context(self.container.create_scope())

    @rule(key=keys, in_scope=st.booleans(), times=st.sampled_from([1, 10]))
    def resolve(self, key, in_scope, times):
        front = self.scope if in_scope else self.container
        for _ in range(times):
            if key not in self.graph:
                with pytest.raises(ResolutionError):
                    front.resolve(key)
            elif not in_scope and self.needs_a_scope(key):
                with pytest.raises(ScopeError):
                    front.resolve(key)
            else:
                self.check(key, front.resolve(key), fresh=True)

    def needs_a_scope(self, key):
        bound = self.graph[key]
        return bound.scope == "request" or any(map(self.needs_a_scope, bound.needs))

    def check(self, key, value, fresh):
        bound, recipe = self.graph[key], recipe_of(key, self.graph)
        if bound.scope == "instance":
            assert value is bound.made
        elif isinstance(bound.made, str):
            self.check(bound.needs[0], value, fresh)
        else:
            assert type(value) is bound.made
            known = id(value) in self.seen
            assert self.seen.setdefault(id(value), (value, recipe))[1] == recipe
            if bound.scope == "factory":
                assert not (fresh and known)
            else:
                assert self.cached.setdefault(recipe, value) is value
            for need, argument in zip(bound.needs, value.needs, strict=True):
                self.check(need, argument, fresh=not known)

    @invariant()
    def lists_the_same_keys(self):
        assert set(self.container.list_registered()) == set(self.base)


TestChanges = Changes.TestCase
TestChanges.settings = settings(max_examples=100, stateful_step_count=40)
