"""Turning what users register into nodes that are not yet linked."""

from __future__ import annotations

import collections.abc
import contextlib
import inspect
from collections.abc import Collection, Iterable
from functools import partial
from typing import Annotated, Any, TypeVar, get_args, get_origin

from .._declare.lifecycle import accepts
from .._declare.marks import (
    BACKGROUND,
    Lifecycle,
    Marks,
    lifecycle_of,
    marked_methods,
    marks_of,
    modules_with_marked_methods,
)
from .._declare.profile import Profile
from .._declare.registry import main_version, twins_of_main
from .._declare.scope import FACTORY, SINGLETON
from ..errors import BindingConflictError, ResolutionError, StanchionError
from .hints import UnreadableHint, key_of
from .keys import Key, MemberKey, NamedKey, describe, list_of
from .node import Form, Kind, Node, Recipe
from .ports import check_implementation
from .problems import IMPORT_IT, problem
from .signatures import EMPTY, Neighbours, Parameter, innermost, read_return

_YIELDING = {
    collections.abc.Iterator,
    collections.abc.Iterable,
    collections.abc.Generator,
    collections.abc.AsyncIterator,
    collections.abc.AsyncIterable,
    collections.abc.AsyncGenerator,
}
_MANAGERS = {
    contextlib.AbstractContextManager: Form.CONTEXT,
    contextlib.AbstractAsyncContextManager: Form.ASYNC_CONTEXT,
}


class Batch:
    """The nodes of one change, and what was wrong with the components that they came from."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.problems: list[StanchionError] = []
        self.inactive: list[Marks] = []
        self._nearby: list[Any] = []
        self._taken: Collection[Key] = ()
        self.neighbours = Neighbours(self._candidates())

    def _candidates(self) -> Iterable[Any]:
        yield from self._nearby
        for node in self.nodes:
            yield from node.keys

    def yield_to(self, keys: Collection[Key]) -> None:
        """Leave these keys, which ready instances hold, out of what is added from now on."""
        self._taken = keys

    def add_components(self, targets: Iterable[Any], profile: Profile | None) -> None:
        """Add classes and functions as they are declared; an undecorated one as a singleton."""
        targets = list(map(main_version, targets) if twins_of_main else targets)
        with contextlib.suppress(TypeError):  # A callable object need not be hashable.
            targets = list(dict.fromkeys(targets))
        self._nearby += targets
        for target in targets:
            marks = marks_of(target)
            if marks is None or not marks.declarations:
                self.add(target, (), SINGLETON)
                continue
            keys: list[Key] = []
            scope = None
            for declaration in marks.declarations:
                if not declaration.active_in(profile):
                    self.inactive.append(marks)
                    continue
                if scope not in (None, declaration.scope):
                    self._refuse_two_scopes(target, scope, declaration.scope)
                scope = declaration.scope
                if declaration.port is None:
                    keys.append(self._own_key(target, declaration.name))
                    continue
                port = key_of(declaration.port)
                if declaration.multi:
                    keys.append(MemberKey(port, target, declaration.priority))
                if declaration.name is not None:
                    keys.append(NamedKey(port, declaration.name))
                elif not declaration.multi:
                    keys.append(port)
            if scope is not None and None not in keys:
                self.add(target, tuple(dict.fromkeys(keys)), scope)

    def add(self, target: Any, keys: tuple[Key, ...], scope: str) -> None:
        """Add a class or function under the given keys, or with none under its own."""
        if not callable(target):
            raise TypeError(
                f"a component is a class or a function, not {target!r}. "
                "Bind a ready object with instances= or register_instance()."
            )
        if not keys:
            keys = (self._own_key(target, None),)
            if keys[0] is None:
                return
        if self._taken:
            keys = tuple(key for key in keys if not self._is_taken(key))
            if not keys:
                return
        cls = target if type(target) is type else _called(target)
        if not isinstance(cls, type):
            node = Node(target, keys, scope, resource=self._factory_recipe(target))
        else:
            node = Node(target, keys, scope)
            settings = lifecycle_of(cls)
            if settings is not None or modules_with_marked_methods:
                node.resource = self._class_recipe(cls, settings)
            if type(cls) is not type or len(keys) > 1 or keys[0] is not cls:
                self.problems += check_implementation(node, cls)
        self.nodes.append(node)

    def add_instance(self, key: Key, instance: object) -> None:
        node = Node(lambda: instance, (key,), SINGLETON, Kind.INSTANCE)
        node.parameters = ()
        self.nodes.append(node)

    def add_alias(self, key: Key, original: Key) -> None:
        node = Node(lambda value: value, (key,), FACTORY, Kind.ALIAS)
        node.parameters = (Parameter("implementation", original, EMPTY, True, False),)
        self.nodes.append(node)

    def _is_taken(self, key: Key) -> bool:
        return (list_of(key.port) if isinstance(key, MemberKey) else key) in self._taken

    def _own_key(self, target: Any, name: str | None) -> Key | None:
        try:
            return own_key(target, name, self.neighbours)
        except UnreadableHint as error:
            fix = "Give it a return hint, such as `-> Pool` or `-> AsyncIterator[Pool]`."
            if isinstance(error.__cause__, NameError):
                fix = IMPORT_IT
            what = f"The factory {describe(target)} has no key: {error}."
            self.problems.append(problem(ResolutionError, what, fix, at=target))
            return None

    def _factory_recipe(self, function: Any) -> Recipe | None:
        inner = innermost(function)
        form: Form | None = None
        if inspect.isasyncgenfunction(inner):
            form = Form.ASYNC_CONTEXT
        elif inspect.isgeneratorfunction(inner):
            form = Form.CONTEXT
        elif inspect.iscoroutinefunction(inner) or inspect.iscoroutinefunction(function):
            form = Form.COROUTINE
        else:
            with contextlib.suppress(UnreadableHint):
                form = _MANAGERS.get(get_origin(read_return(function, self.neighbours)))
        marks = marks_of(function)
        return form and Recipe(form, (marks and marks.lifecycle) or Lifecycle())

    def _class_recipe(self, cls: type, settings: Lifecycle | None) -> Recipe | None:
        background: tuple[str, ...] = ()
        modules = (base.__module__ for base in cls.__mro__)
        if settings is not None or not modules_with_marked_methods.isdisjoint(modules):
            background = tuple(marked_methods(cls, BACKGROUND))
        if background and (settings is None or settings.inline):
            fault, fix = (
                ("is not a @lifecycle class", "Add @lifecycle, with initialize() and dispose().")
                if settings is None
                else ("is inline, so it has no task to supervise it", "Remove inline=True.")
            )
            what = f"{cls.__name__}.{background[0]} is @background, but the class {fault}."
            self.problems.append(problem(ResolutionError, what, fix, at=cls))
        if settings is None:
            return None
        dispose = cls.dispose  # type: ignore[attr-defined]
        takes_outcome = inspect.isfunction(inspect.unwrap(dispose)) and accepts(dispose, 2)
        return Recipe(Form.CLASS, settings, takes_outcome, background)

    def _refuse_two_scopes(self, target: Any, one: str | None, other: str) -> None:
        self.problems.append(
            problem(
                BindingConflictError,
                f"{describe(target)} is declared with two scopes, {one!r} and {other!r}.",
                "Stacked declarations share one instance: give them the same scope=.",
                at=target,
            )
        )


def own_key(target: Any, name: str | None, neighbours: Neighbours | None = None) -> Key:
    """The key of a service, which is itself, or of a factory, which is what it gives.

    Raises:
        UnreadableHint: The factory's return hint names no key.
    """
    if isinstance(target, type) or get_origin(target):
        return key_of(target, name)
    if isinstance(target, partial) and isinstance(_called(target), type):
        return own_key(target.func, name)
    hint = _product(target, read_return(target, neighbours))
    if hint is None or hint is type(None):
        raise UnreadableHint("its hint says that it gives None")
    if hint is Any or isinstance(hint, TypeVar):
        raise UnreadableHint(f"its hint {describe(hint)} does not say what it gives")
    return key_of(hint, name)


def _called(target: Any) -> Any:
    """The class, if the target is ``Repo[User]`` or ``partial(Repo, ...)``."""
    while isinstance(target, partial):
        target = target.func
    return get_origin(target) or target


def _product(function: Any, hint: Any) -> Any:
    """What a factory with this return hint gives: ``Pool`` for a generator's ``Iterator[Pool]``."""
    if get_origin(hint) is Annotated:
        inner, *metadata = get_args(hint)
        return Annotated[(_product(function, inner), *metadata)]
    body = innermost(function)
    yields = inspect.isgeneratorfunction(body) or inspect.isasyncgenfunction(body)
    origin = get_origin(hint) or hint
    manager = get_origin(hint) in _MANAGERS and not inspect.iscoroutinefunction(body)
    if manager or (yields and any(origin is wrapper for wrapper in _YIELDING)):
        if not get_args(hint):
            raise UnreadableHint(f"its hint {describe(origin)} does not say what it yields")
        return get_args(hint)[0]
    return hint
