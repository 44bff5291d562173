"""The error for a key that is not bound, with a guess at the mistake.

Wrong advice costs more time than none. So the guesses are tried from the most certain to the least,
and each returns None unless the graph or the registry shows evidence for it.
"""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Coroutine, Iterable
from typing import Any, get_args

from ..._declare.marks import marks_of
from ..._declare.profile import Profile
from ..._declare.scope_names import SINGLETON
from ...errors import AdapterNotFoundError, ResolutionError, ServiceNotFoundError, StanchionError
from ..binding.catalogue import Catalogue
from ..binding.draft import Draft
from ..model.generics import family, match
from ..model.node import Kind, Node
from ..model.problems import IMPORT_IT, problem
from ..reading.keys import (
    DecoratorKey,
    Key,
    MemberKey,
    NamedKey,
    ProviderKey,
    class_of,
    collection_of,
    describe,
    is_port,
    is_standard,
    unnamed,
    variables_in,
)
from ..reading.signatures import Parameter


class BoundIndex:
    """What a draft has bound, indexed once, since one check may word thousands of errors."""

    def __init__(self, draft: Draft) -> None:
        self._by_class_name: dict[str, list[Key]] = {}
        self._by_base: dict[type, list[Key]] = {}
        self._by_target: dict[int, list[Key]] = {}
        for key in draft.bindings.all_keys():
            node = draft.bindings.find(key)
            if node is None or isinstance(key, DecoratorKey):
                continue
            self._by_target.setdefault(id(node.target), []).append(key)
            cls = class_of(key)
            if cls is not None and not isinstance(key, MemberKey):
                self._by_class_name.setdefault(cls.__name__, []).append(key)
                for base in cls.__mro__[1:-1]:
                    self._by_base.setdefault(base, []).append(key)
        for family_key in draft.templates.all_keys():
            for template in draft.templates.find(family_key) or ():
                self._by_target[id(template.prototype.target)] = [*template.prototype.keys]

    def named_like(self, cls: type) -> list[Key]:
        """The bound keys whose class has the same name as this one."""
        return self._by_class_name.get(cls.__name__, [])

    def subclasses_of(self, cls: type) -> list[Key]:
        return self._by_base.get(cls, [])

    def keys_of(self, target: object) -> list[Key]:
        """The keys that a class or function is bound to."""
        return self._by_target.get(id(target), [])


def not_found(
    key: Key,
    user: object,
    parameter: Parameter | None,
    path: list[Node],
    draft: Draft,
    catalogue: Catalogue,
    bound: BoundIndex,
) -> StanchionError:
    """The error for a key that has no node, or for a parameter whose hint cannot be used.

    Args:
        user: The node or function that has the parameter, or None if the key was resolved directly.
        path: The chain of nodes that leads to the user.
    """
    who = user.name if isinstance(user, Node) else describe(user)
    if parameter is not None and parameter.problem is not None:
        what = f"Cannot fill the parameter {parameter.name!r} of {who}: {parameter.problem}."
        return problem(ResolutionError, what, _unreadable(parameter), at=user, path=path)

    while isinstance(key, ProviderKey):
        key = key.inner
    name, profile = describe(key), draft.profile
    port = is_port(key) or any(offer.port is not None for _, offer in catalogue.offers(key))
    what = f"Nothing is bound to {name}"
    if port:
        what = f"{name} has no adapter" + (f" in profile {profile}" if profile else "")
    if isinstance(user, Node) and user.kind is Kind.ALIAS:
        what += f", and {who} is an alias of it"
    elif isinstance(user, Node) and user.kind is Kind.ATTRIBUTE:
        what += f", and {who} is read from it as {user.target!r}"
    elif parameter is not None:
        what += f", and {who} needs it for its parameter {parameter.name!r}"
    fix = (
        _out_of_bounds(key, draft)
        or _declared_elsewhere(key, profile, catalogue, bound)
        or _near_miss(key, bound)
        or _only_awaitable(key, draft)
        or _bound_otherwise(key, bound)
    )
    if fix is None:
        fix = _advice(key)
        is_scoped = (
            isinstance(user, Node) and user.kind is Kind.COMPONENT and user.scope != SINGLETON
        )
        if is_scoped and not port:
            fix += f" If it comes from create_scope(values=...), write Supplied[{name}]."
    error_type = AdapterNotFoundError if port else ServiceNotFoundError
    return problem(error_type, f"{what}.", fix, at=user, path=[*path, name])


def _unreadable(parameter: Parameter) -> str:
    if parameter.name in ("self", "cls"):
        return "Register the bound method, as in factory(TheClass.the_method), after the class."
    if parameter.key is not None:
        return "Build it in a @factory function."
    if parameter.hint_error is not None and issubclass(parameter.hint_error, NameError):
        return IMPORT_IT
    return "Give it a hint that names a bound type, or a default."


def _out_of_bounds(key: Key, draft: Draft) -> str | None:
    """Advice if a generic component would serve the key, but for the bound of a type variable."""
    for template in draft.templates.find(family(key)) or ():
        for pattern in template.prototype.keys:
            if limit := template.broken_limit(match(pattern, key) or {}):
                return f"{template.prototype.name} serves {describe(pattern)}, but {limit}."
    return None


def _only_awaitable(key: Key, draft: Draft) -> str | None:
    """Advice if a plain function gives an awaitable of the key, and so was meant to be async."""
    for awaitable in Awaitable[key], Coroutine[Any, Any, key]:
        if node := draft.bindings.find(awaitable):
            return f"{node.name} gives {describe(awaitable)}: to have it awaited, use `async def`."
    return None


def _declared_elsewhere(
    key: Key, profile: Profile | None, catalogue: Catalogue, bound: BoundIndex
) -> str | None:
    """Advice if something is declared for the key, and this container does not have it so."""
    name = describe(key)
    every = catalogue.offers(key)
    # A `component` or `group` that the container was given counts before the target's decorators.
    offers = [(target, offer) for target, offer in every if not catalogue.overrules(target, offer)]
    active = [(target, offer) for target, offer in offers if offer.active_in(profile)]
    taken = [t for t, _ in every if bound.keys_of(t) and not catalogue.was_left_out(t)]

    members = [k for target in taken for k in bound.keys_of(target) if isinstance(k, MemberKey)]
    is_multi = any(offer.multi for target, offer in active if target not in taken)
    if is_multi or any(member.port == key for member in members):
        return f"Its adapters are multi=True: ask for list[{name}]."
    if taken:
        return _bound_as(taken[0], bound.keys_of(taken[0]))

    declined = [t for t, offer in active if offer.conditions and catalogue.was_left_out(t)]
    for target, offer in active:
        if target not in declined:
            return (
                f"{describe(target)} is declared at {offer.site.filename}:{offer.site.lineno}, but "
                "this container did not take it: add it to components=, or its package to "
                "packages=."
            )
    if declined:
        return (
            f"The when= of {' and of '.join(dict.fromkeys(map(describe, declined)))} is false. "
            "Change what it reads, or declare a component with fallback=True."
        )
    if offers:
        where = [f"{p} ({describe(target)})" for target, offer in offers for p in offer.profiles]
        return f"Profiles that have one: {', '.join(where)}. Declare one for {profile!r} too."
    if every:
        return f"{describe(every[0][0])} is listed for another key, and is not active here."
    marks = marks_of(key) if isinstance(key, type) else None
    ports = [describe(d.port) for d in marks.declarations if d.port is not None] if marks else []
    if marks and ports and all(d.wraps for d in marks.declarations):
        return f"{name} is a decorator, which stands in for what it wraps: ask for {ports[0]}."
    if ports:
        return f"{name} is an adapter, keyed by its port: ask for {' or '.join(ports)}."
    return None


def _bound_as(target: object, keys: list[Key]) -> str:
    listed = " and ".join(dict.fromkeys(map(describe, keys)))
    return f"This container has {describe(target)} as {listed}: ask for that, or add an alias()."


def _bound_otherwise(key: Key, bound: BoundIndex) -> str | None:
    """Advice if the class is bound under another key, or if a subclass of it is bound."""
    cls = class_of(key)
    if cls is None or is_standard(cls):
        return None
    if keys := bound.keys_of(key):
        return _bound_as(key, keys)
    subclasses = bound.subclasses_of(cls)
    if not subclasses:
        return None
    names = ", ".join(map(describe, subclasses[:5]))
    found = f"Its subclass {names} is" if len(subclasses) == 1 else f"Its subclasses {names} are"
    return (
        f"{found} bound, but a key stands only for itself. Ask for the subclass, "
        f"or add alias({describe(unnamed(key))}, {describe(unnamed(subclasses[0]))})."
    )


def _near_miss(key: Key, bound: BoundIndex) -> str | None:
    """Advice if the class is bound with another name or argument, or a class of its name is."""
    cls = class_of(key)
    if cls is None:
        return None
    others = bound.named_like(cls)
    # Two NewTypes of str have the same class, and are no slips for each other.
    if cls.__module__ == "builtins":
        others = [other for other in others if unnamed(other) == unnamed(key)]
    similar = [describe(other) for other in others if class_of(other) is cls]
    if similar:
        return f"Did you mean {' or '.join(similar[:5])}?"
    namesake = next(filter(None, map(class_of, others)), None)
    if namesake is None:
        return None
    ours, theirs = (f"{c.__module__}.{c.__qualname__}" for c in (cls, namesake))
    if ours == theirs:
        return f"Another class that is also {ours} is bound: it was defined or imported twice."
    return f"That is {ours}. What is bound is {theirs}: check the import."


def _advice(key: Key) -> str:
    """The usual way to bind a key of this kind, for when nothing points to a particular mistake."""
    hint, name = unnamed(key), describe(unnamed(key))
    naming = f"name={key.name!r}" if isinstance(key, NamedKey) else ""
    cls, arguments = class_of(hint), get_args(hint)
    if hasattr(hint, "__supertype__"):
        return f"Bind a value with instances={{{name}: ...}}, or return one from a @factory."
    if variables := variables_in(hint):
        return (
            f"Say what {describe(variables[0])} stands for: ask for TheClass[Something]. "
            "To serve each one that is asked for, declare it with @service or component()."
        )
    if hint is Any or (cls is None and arguments):
        return "That hint names no one type: use a class, a Protocol or a NewType, or a default."
    if inspect.isroutine(hint):
        return "A factory is keyed by its return hint: ask for that type."
    if cls is None:
        return "A key is a type, such as a class, a Protocol or a NewType."
    if not is_standard(cls):
        if is_port(hint):
            return f"Declare one with @adapter.for_({', '.join(filter(None, [name, naming]))})."
        decorator = f"@service({naming})" if naming else "@service"
        return f"Declare it with {decorator}, return it from a @factory, or give it in instances=."
    if issubclass(cls, Iterable) and arguments:
        element = describe(arguments[0])
        shape, held = collection_of(hint)
        if shape is None and is_port(arguments[0]):
            return f"For all multi=True adapters, ask for list[{element}]."
        if (item := class_of(held)) and not is_standard(item):
            option = "name=..." if shape is dict else "multi=True"
            return f"Declare its members with @adapter.for_({describe(held)}, {option})."
    return (
        "The container makes up no values: give the parameter a default, or bind one with "
        "instances= or a @factory, under a NewType that says which one is meant."
    )
