"""The error for a key that is not bound, with a guess at the mistake."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import get_args

from .._declare.marks import marks_of
from .._declare.profile import Profile
from ..errors import AdapterNotFoundError, ResolutionError, ServiceNotFoundError, StanchionError
from .catalogue import Catalogue
from .keys import Key, NamedKey, ProviderKey, class_of, describe, is_port, unnamed
from .node import Node
from .problems import problem
from .signatures import Parameter


def not_found(
    key: Key,
    user: object,
    parameter: Parameter | None,
    path: list[str],
    profile: Profile | None,
    catalogue: Catalogue,
    bound: Iterable[Iterable[Key]],
) -> StanchionError:
    """``user`` is the node or function that has the parameter, if one asked."""
    who = user.name if isinstance(user, Node) else describe(user)
    if parameter is not None and parameter.problem is not None:
        what = f"Cannot fill the parameter {parameter.name!r} of {who}: {parameter.problem}."
        fix = "Give it a hint that names a bound type, or a default."
        return problem(ResolutionError, what, fix, at=user, path=path)

    while isinstance(key, ProviderKey):
        key = key.inner
    name = describe(key)
    port = is_port(key) or any(offer.port is not None for _, offer in catalogue.offers(key))
    what = f"Nothing is bound to {name}"
    if port:
        what = f"{name} has no adapter" + (f" in profile {profile}" if profile else "")
    if parameter is not None:
        what += f", and {who} needs it for its parameter {parameter.name!r}"
    fix = _declared_elsewhere(key, profile, catalogue) or _near_miss(key, bound) or _advice(key)
    error_type = AdapterNotFoundError if port else ServiceNotFoundError
    return problem(error_type, f"{what}.", fix, at=user, path=[*path, name])


def _declared_elsewhere(key: Key, profile: Profile | None, catalogue: Catalogue) -> str | None:
    name = describe(key)
    offers = catalogue.offers(key)
    active = [(target, offer) for target, offer in offers if offer.active_in(profile)]
    if any(offer.multi for _, offer in active):
        return f"Its adapters are multi=True: ask for list[{name}]."
    if active:
        target, offer = active[0]
        return (
            f"{describe(target)} is declared at {offer.site.filename}:{offer.site.lineno}, but "
            "this container did not take it: add it to components=, or its package to packages=."
        )
    if offers:
        where = [f"{p} ({describe(target)})" for target, offer in offers for p in offer.profiles]
        return f"Profiles that have one: {', '.join(where)}. Declare one for {profile!r} too."
    marks = marks_of(key) if isinstance(key, type) else None
    ports = [describe(d.port) for d in marks.declarations if d.port is not None] if marks else []
    if ports:
        return f"{name} is an adapter, keyed by its port: ask for {' or '.join(ports)}."
    return None


def _near_miss(key: Key, bound: Iterable[Iterable[Key]]) -> str | None:
    cls = class_of(key)
    if cls is None or cls.__module__ == "builtins":
        return None
    # Kept cheap: with thousands of keys there may be thousands of problems.
    similar = [
        describe(other)
        for keys in bound
        for other in keys
        if (other is cls or type(other) is not type)
        and (isinstance(other, NamedKey) or not isinstance(other, tuple))
        and class_of(other) is cls
    ]
    return f"Did you mean {' or '.join(similar[:5])}?" if similar else None


def _advice(key: Key) -> str:
    hint, name = unnamed(key), describe(unnamed(key))
    naming = f"name={key.name!r}" if isinstance(key, NamedKey) else ""
    cls, arguments = class_of(hint), get_args(hint)
    if hasattr(hint, "__supertype__"):
        return f"Bind a value with instances={{{name}: ...}}, or return one from a @factory."
    if cls is not None and cls.__module__.partition(".")[0] not in sys.stdlib_module_names:
        if is_port(hint):
            return f"Declare one with @adapter.for_({', '.join(filter(None, [name, naming]))})."
        decorator = f"@service({naming})" if naming else "@service"
        return f"Declare it with {decorator}, return it from a @factory, or give it in instances=."
    collection = cls is not None and cls is not list and issubclass(cls, Iterable)
    if collection and arguments and is_port(arguments[0]):
        return f"For all multi=True adapters, ask for list[{describe(arguments[0])}]."
    return (
        f"The container never makes up a {name}: give the parameter a default, bind a value with "
        "instances= or a @factory, or use a NewType that says which one is meant."
    )
