"""Likely mistakes that leave the graph valid, and so are warned of and not refused.

Each check is silent unless it is nearly sure: a warning on sound code teaches people to ignore it.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

from ..._declare.marks import Declaration
from ..._declare.profile import BUILT_IN, Profile
from ..._declare.warning import Finding, warn
from ..binding.catalogue import Catalogue
from ..binding.components import Batch
from ..binding.recipes import class_behind
from ..model.node import Kind, Node
from ..model.ports import member_of, methods_of
from ..reading.keys import Key, class_of, describe, is_port, is_standard, unnamed
from ..reading.signatures import innermost
from .methods import unfit_methods
from .results import none_for_required, unstarted_result
from .usage import is_put_to_use, is_searching_source


def review(batch: Batch, staged: Mapping[Key, Node], bound: Mapping[Key, Node]) -> None:
    """Warn of the batch's likely mistakes.

    Args:
        staged: The bindings that the change is about to add.
        bound: The bindings that the graph had before.
    """
    found: list[Finding] = []
    for node in batch.to_lint:
        if node.kind is Kind.INSTANCE:
            found += _of_instance(node.keys[0], node.target())
        elif not _is_bound_already(node, staged, bound):
            found += _of_class(node, staged)
    for node in batch.unordered:
        what = f"{node.name} has priority=, but is in no list, so that has no effect."
        found.append((what, "Add multi=True, or remove the priority.", node.location))
    for node in batch.untimed:
        what = f"{node.name} has a timeout, but it blocks its caller, so nothing can enforce that."
        found.append((what, "Add in_thread=True, or remove the timeout.", node.location))
    for node, cls in batch.factories:
        if not _is_bound_already(node, staged, bound):
            found += unstarted_result(node, cls)
    if batch.gives_none or bound:  # A first batch without such a factory need not be searched.
        found += none_for_required(staged.values())
    for decorator in batch.decorators:
        found += _of_decorator(decorator.prototype)
    if batch.undeclared_lifecycles and is_searching_source():
        found += _of_undeclared(batch, [*staged.values(), *bound.values()])
    if batch.profile is not None:
        found += _of_profiles(batch, batch.profile)
    for warning in dict.fromkeys(found):
        warn(*warning)


def _is_bound_already(node: Node, staged: Mapping[Key, Node], bound: Mapping[Key, Node]) -> bool:
    """Whether a repeated scan has found the node again, so that it has been reviewed before."""
    key = node.keys[0]
    return key not in staged and key in bound and bound[key].target == node.target


def _of_instance(key: Key, instance: Any) -> Iterator[Finding]:
    if not issubclass(type(instance), type):
        if is_port(key) and instance is not None:
            yield from ((*fault, None) for fault in unfit_methods(key, type(instance), instance))
    elif _stands_for_an_instance(key, instance):
        name = instance.__name__
        yield (
            f"{describe(key)} is given the class {name} itself, where an instance is expected.",
            f"Pass {name}(), or have it built, as with override(..., use={name}).",
            None,
        )


def _stands_for_an_instance(key: Key, given: type) -> bool:
    """Whether a class that was given as a ready object was probably meant to be instantiated.

    It need not be: a class with only static methods or plain attributes can serve as a fake itself.
    """
    cls = class_of(key)
    if cls is None or is_standard(cls) or issubclass(cls, type) or "__call__" in dir(cls):
        return False
    members = [member_of(given, n) for n in dir(cls) if not n.startswith("_")]
    return any(type(each) is FunctionType for each in members) or (
        not members and cls in given.__mro__ and not any(n[0] != "_" for n in dir(given))
    )


def _of_class(node: Node, staged: Mapping[Key, Node]) -> Iterator[Finding]:
    cls = class_behind(node.target)
    assert cls is not None
    for key in node.keys:
        if unnamed(key) is not cls:
            yield from ((*fault, node.location) for fault in unfit_methods(key, cls))
    if (
        node.kind is Kind.COMPONENT
        and node.resource is None
        and not node.origin.started_by_user
        and _has_uncalled_lifecycle_methods(node, cls, staged)
    ):
        yield (
            f"{cls.__name__} has initialize() and dispose(), and nothing will call them.",
            "Add @lifecycle to the class.",
            node.location,
        )


def _of_decorator(node: Node) -> Iterator[Finding]:
    [declaration] = node.origin.declarations
    for option in "multi", "fallback":
        if getattr(declaration, option):
            what = f"{node.name} is a decorator, on which {option}=True has no effect."
            yield what, "Remove it, or state it on what is decorated.", node.location


def _has_uncalled_lifecycle_methods(node: Node, cls: type, staged: Mapping[Key, Node]) -> bool:
    """Whether a class has async ``initialize`` and ``dispose``, which nothing seems to call."""
    methods = [member_of(cls, name) for name in ("initialize", "dispose")]
    if not all(type(m) is FunctionType and inspect.iscoroutinefunction(m) for m in methods):
        return False
    if any("initialize" in methods_of(key) for key in node.keys):
        return False  # The port has these methods, so its users call them.
    users = (other.target for other in staged.values() if node in other.needs)
    return not any(map(_calls_initialize, (cls, *users)))


def _calls_initialize(target: Any) -> bool:
    """Whether the code of a class or function uses the name ``initialize`` anywhere."""
    inner = innermost(target)
    members = [inner]
    if isinstance(inner, type):
        members = [
            each
            for base in inner.__mro__
            for name, each in vars(base).items()
            if name != "initialize"
        ]
    functions = [inspect.unwrap(each) for each in members if type(each) is FunctionType]
    codes = [each.__code__ for each in functions if type(each) is FunctionType]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    return any("initialize" in code.co_names for code in codes)


def _of_undeclared(batch: Batch, nodes: list[Node]) -> Iterator[Finding]:
    """Warn of each ``@lifecycle`` class that is no component, and that nothing else uses."""
    used = {class_behind(node.target) for node in nodes}
    used.update(class_of(key) for node in nodes for key in node.keys)
    used.update(type(node.target()) for node in nodes if node.kind is Kind.INSTANCE)
    for cls, site in batch.undeclared_lifecycles:
        is_base = bool(type.__subclasses__(cls)) or inspect.isabstract(cls)
        if not (is_base or cls in used or is_put_to_use(cls, site.place)):
            yield (
                f"{cls.__name__} has @lifecycle but is no component, so it will never be started.",
                "Add @service or @adapter.for_(Port), or list it in components=.",
                site.place,
            )


def _of_profiles(batch: Batch, chosen: Profile) -> Iterator[Finding]:
    """Warn of a misspelt profile.

    If the container's profile is built in, the slip can only be in a declaration. Otherwise it may
    be in the container's, if nothing is declared for that profile.
    """
    left_out: list[Declaration] = [each for marks in batch.inactive for each in marks.declarations]
    if chosen in BUILT_IN:
        for declaration in (each for each in left_out if not each.active_in(chosen)):
            for profile in declaration.profiles:
                if profile not in BUILT_IN and _is_misspelt(profile, chosen):
                    what = (
                        f"This is declared for the profile {profile.lower()!r}, so it is left out."
                    )
                    yield what, f"Did you mean {chosen!r}?", declaration.site.place
        return
    components = Catalogue(batch.inactive).components
    declared = {p for marks in components for each in marks.declarations for p in each.profiles}
    declared.update(p for n in batch.nodes for each in n.origin.declarations for p in each.profiles)
    missed = sorted({profile for each in left_out for profile in each.profiles})
    meant = [known for known in (*missed, *BUILT_IN) if _is_misspelt(chosen, known)]
    meant += [known for known in missed if _is_other_form(chosen, known)]
    if meant and chosen not in declared:
        what = f"Nothing is declared for the profile {chosen.lower()!r}."
        yield what, f"Did you mean {Profile(meant[0])!r}?", None


def _is_misspelt(given: str, known: str) -> bool:
    """Whether one letter is missing, extra or wrong, or two are swapped.

    Names that differ in a digit or in their first letter are taken to be different on purpose.
    """
    start = 0  # Of the first difference.
    while start < min(len(given), len(known)) and given[start] == known[start]:
        start += 1
    ours, theirs = given[start:], known[start:]
    if len(known) < 4 or start == 0 or not (ours[:1] + theirs[:1]).isalpha():
        return False
    if not given[:start].isalpha():  # In "cluster-a", the last letter counts as a number.
        return False
    swapped = ours[:2] == theirs[1::-1] and ours[2:] == theirs[2:]
    extra, missing, wrong = ours[1:] == theirs, ours == theirs[1:], ours[1:] == theirs[1:]
    return swapped or extra or missing or wrong


def _is_other_form(given: str, known: str) -> bool:
    """Whether the name is a variant of a known one, as "prod" of "production" or "testing" of
    "test".
    """
    is_shortened = len(given) > 2 and known in BUILT_IN and known.startswith(given)
    return is_shortened or given == known + "ing"
