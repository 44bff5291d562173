"""What a class or factory gives, and whether it is a resource.

Both are read from the target without calling it. The answer to the second is a `Recipe`, which
tells the runtime how to set the resource up and tear it down. The runtime also calls
`entered_value` and `refuse_coroutine`, for what shows only once the target has been called.
"""

from __future__ import annotations

import collections.abc
import contextlib
import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from types import CoroutineType
from typing import Annotated, Any, TypeVar, get_args, get_origin

from ..._declare.arity import accepts
from ..._declare.derived import Attribute
from ..._declare.marks import (
    BACKGROUND,
    BackgroundSettings,
    Lifecycle,
    Marks,
    lifecycle_of,
    marked_methods,
    modules_with_marked_methods,
    wrapper_chain,
)
from ..._declare.scope_names import SINGLETON
from ...errors import ResolutionError
from ..model.node import Form, Kind, Node, Recipe
from ..model.problems import problem
from ..reading.hints import OPEN, Namespace, UnreadableHint, key_of
from ..reading.keys import Key, class_of, describe
from ..reading.signatures import RegisteredClasses, innermost, read_attribute, read_return

_YIELDING = {
    collections.abc.Iterator,
    collections.abc.Iterable,
    collections.abc.Generator,
    collections.abc.AsyncIterator,
    collections.abc.AsyncIterable,
    collections.abc.AsyncGenerator,
}
_MANAGERS: dict[object, Form] = {
    contextlib.AbstractContextManager: Form.CONTEXT,
    contextlib.AbstractAsyncContextManager: Form.ASYNC_CONTEXT,
}
_AWAITABLE = (collections.abc.Awaitable, collections.abc.Coroutine)


def class_behind(target: Any) -> type | None:
    """The class, if the target is ``Repo``, ``Repo[User]`` or ``partial(Repo, ...)``."""
    if issubclass(type(target), type):
        return target  # type: ignore[no-any-return]
    called = without_partials(target)
    cls = get_origin(called) or called
    return cls if isinstance(cls, type) else None


def own_key(
    target: Any,
    name: str | None,
    registered: RegisteredClasses | None = None,
    *,
    generic: bool = False,
) -> Key:
    """The key that a target has by itself: a class is its own, and a factory has what it gives.

    Args:
        generic: Leave in the type variables that have a default.

    Raises:
        UnreadableHint: The factory's return hint names no key.
    """
    if class_behind(target):
        return key_of(without_partials(target), name)
    hint = result_hint(target, registered, OPEN if generic else None)
    if hint is None or hint is type(None):
        raise UnreadableHint("its hint says that it gives None")
    if hint is Any:
        raise UnreadableHint(f"its hint {describe(hint)} does not say what it gives")
    if isinstance(hint, TypeVar) and not (hint.__bound__ or hint.__constraints__):
        raise UnreadableHint(
            f"its hint {describe(hint)} does not say what it gives, "
            "as that type variable has no bound"
        )
    return key_of(hint, name, Namespace({}, arguments=OPEN) if generic else None)


def result_hint(
    target: Any, registered: RegisteredClasses | None, arguments: Mapping[Any, Any] | None = None
) -> Any:
    """The hint of the value that a factory or an `Attribute` gives, with any ``| None`` left in.

    Raises:
        UnreadableHint: There is none, or it cannot be evaluated.
    """
    if isinstance(target, Attribute):
        return read_attribute(key_of(target.owner), target.name, registered)
    return _product(target, read_return(target, registered, arguments))


def factory_recipe(node: Node, marks: Marks | None, registered: RegisteredClasses) -> Recipe | None:
    """The recipe of a function, or None if it is plain and so no resource.

    Raises:
        ResolutionError: The function has ``enter=True``, and gives nothing that can be entered.
    """
    form, hint = _form_of(node.target), None
    if form is None:
        with contextlib.suppress(UnreadableHint):
            hint = read_return(node.target, registered)
        form = _MANAGERS.get(get_origin(hint))
        if class_of(hint) in _AWAITABLE and not _promises_awaitable(node):
            form = Form.COROUTINE
    if marks is not None and marks.enter and form in (None, Form.COROUTINE):
        if form is not None:
            what = f"{node.name} is async, so what it returns cannot be entered as well."
            fix = "Write an async generator that yields inside `async with`, without enter=True."
            raise problem(ResolutionError, what, fix, at=node)
        return entered_recipe(node, class_of(hint) or class_of(node.keys[0]), marks)
    return form and Recipe(form, _settings(Lifecycle(), marks))


def initializing_recipe(node: Node, call: Recipe | None, cls: type | None, marks: Marks) -> Recipe:
    """The recipe of a factory that has ``lifecycle=True``.

    Args:
        call: The recipe that the factory would have without that option.
        cls: The class that the factory is hinted to return. The runtime must know the timeouts,
            retries and background methods before it calls the factory, so they come from here.

    Raises:
        ResolutionError: The factory does not simply return an instance of a ``@lifecycle`` class.
    """
    if call is not None and call.form is not Form.COROUTINE:
        what = f"{node.name} has lifecycle=True, but it does its own set-up and tear-down."
        fix = "Return the object instead, or call initialize() and dispose() around the yield."
        raise problem(ResolutionError, what, fix, at=node)
    recipe = None if cls is None else class_recipe(cls, lifecycle_of(cls), marks)
    if recipe is None:
        given = describe(cls or node.keys[0])
        what = f"{node.name} has lifecycle=True, but {given} is not a @lifecycle class."
        fix = "Hint the @lifecycle class that it gives, and bind a port with provides= or alias()."
        raise problem(ResolutionError, what, fix, at=node)
    if call is None:
        return recipe  # The runtime calls a plain function just as it would call the class.
    return replace(recipe, form=Form.COROUTINE, initializes_result=True)


def entered_recipe(node: Node, manager: type | None, marks: Marks) -> Recipe:
    """The recipe of a component that has ``enter=True``. An async manager wins over a sync one.

    Raises:
        ResolutionError: The class ``manager`` is no context manager.
    """
    for method, form in ("__aenter__", Form.ASYNC_CONTEXT), ("__enter__", Form.CONTEXT):
        if hasattr(manager, method):
            return Recipe(form, _settings(Lifecycle(), marks), entered=True)
    given = describe(manager or node.keys[0])
    raise problem(
        ResolutionError,
        f"{node.name} has enter=True, but {given} is no context manager.",
        "Remove enter=True, or give a function a return hint that names the manager's class.",
        at=node,
    )


def class_recipe(cls: type, settings: Lifecycle | None, marks: Marks | None) -> Recipe | None:
    """The recipe of a class that has these ``@lifecycle`` settings, or None if it has none.

    Raises:
        ResolutionError: The class has a ``@background`` method that could not be run.
    """
    background: tuple[tuple[str, BackgroundSettings], ...] = ()
    modules = (base.__module__ for base in cls.__mro__)
    if settings is not None or not modules_with_marked_methods.isdisjoint(modules):
        background = tuple(marked_methods(cls, BACKGROUND).items())
    if settings is not None:
        settings = _settings(settings, marks)
    if background and (settings is None or settings.inline):
        fault, fix = (
            ("is not a @lifecycle class", "Add @lifecycle.")
            if settings is None
            else ("is inline, so it has no task to supervise it", "Remove inline=True.")
        )
        what = f"{cls.__name__}.{background[0][0]} is @background, but the class {fault}."
        raise problem(ResolutionError, what, fix, at=cls)
    if settings is None:
        return None
    dispose: Any = getattr(cls, "dispose", None)
    takes_outcome = inspect.isfunction(inspect.unwrap(dispose)) and accepts(dispose, 2)
    return Recipe(Form.CLASS, settings, takes_outcome, background)


def apply_settings(node: Node, recipe: Recipe | None, marks: Marks | None) -> Recipe | None:
    """The recipe, after the settings that make a resource of a plain target or give it a thread.

    Raises:
        ResolutionError: A setting does not fit the component.
    """
    if marks is None or not marks.settings:
        return recipe
    settings = _settings(Lifecycle(), marks) if recipe is None else recipe.settings
    if recipe is None and (settings.in_thread or settings.retry or settings.health_check):
        recipe = Recipe(Form.CONTEXT, settings, bare=True)
    if settings.health_check and node.scope != SINGLETON:
        what = f"{node.name} has health_check=, but only singletons are checked."
        raise problem(ResolutionError, what, "Check the singleton that it is built on.", at=node)
    if recipe is None or not settings.in_thread:
        return recipe
    if recipe.form is not Form.CONTEXT:
        what = f"{node.name} has in_thread=True, but its steps have to be awaited."
        raise problem(ResolutionError, what, "Remove in_thread=True.", at=node)
    return replace(recipe, form=Form.THREAD)


def entered_value(node: Node, manager: object, value: Any) -> Any:
    """The value of a component whose context manager has been entered, and gave ``value``.

    With ``enter=True`` it is the manager itself, if entering gave None, or if the key is the
    manager's class and entering gave something else, as ``TemporaryDirectory`` does.
    """
    refuse_coroutine(node, value)
    if node.resource is None or not node.resource.entered:
        return value
    cls = class_of(node.keys[0])
    is_own_key = cls is type(manager) or cls is class_behind(node.target)
    is_other = is_own_key and cls is not None and not isinstance(value, cls)
    return manager if value is None or is_other else value


def refuse_coroutine(node: Node, value: Any) -> None:
    """Raise `ResolutionError` if a component gave a coroutine, unless its key is an awaitable."""
    is_coroutine = type(value) is CoroutineType
    if not is_coroutine or node.kind is not Kind.COMPONENT or _promises_awaitable(node):
        return
    value.close()
    raise problem(
        ResolutionError,
        f"{node.name} gave a coroutine of {value.__qualname__}(), which was never awaited.",
        "Write the factory as `async def`, and await that call in it.",
        at=node,
    )


def without_partials(target: Any) -> Any:
    while isinstance(target, partial):
        target = target.func
    return target


def _settings(settings: Lifecycle, marks: Marks | None) -> Lifecycle:
    return settings._replace(**marks.settings) if marks and marks.settings else settings


def _promises_awaitable(node: Node) -> bool:
    promised = class_of(node.keys[0])
    return promised in _AWAITABLE or promised is CoroutineType


def _form_of(function: Any) -> Form | None:
    """The form of an async or generator function, or None for a plain one.

    The outermost function of the `wrapper_chain` that is not plain decides, since a plain wrapper
    hands on what the wrapped function returns.
    """
    for callee in wrapper_chain(function):
        for body in (callee,) if inspect.isfunction(callee) else (callee, type(callee).__call__):
            if inspect.isasyncgenfunction(body):
                return Form.ASYNC_CONTEXT
            if inspect.isgeneratorfunction(body):
                return Form.CONTEXT
            if inspect.iscoroutinefunction(body):
                return Form.COROUTINE
    return None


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
