"""The errors for bindings that cannot stand together."""

from __future__ import annotations

from ..._declare.profile import Profile
from ...errors import BindingConflictError, StanchionError
from ..model.node import Kind, Node
from ..model.problems import problem
from ..reading.keys import Key, describe, is_port, list_of


def twice(key: Key, first: Node, second: Node, profile: Profile | None) -> StanchionError:
    """The error for two nodes with an equal claim on a key, with the fix that fits them best."""
    fix = "Remove one, give one a name=, or swap with override() or register(..., replace=True)."
    if first.target == second.target:
        fix = "It is registered already. Leave it out, or pass replace=True to build it anew."
    elif first.kind is not second.kind and Kind.ALIAS in (first.kind, second.kind):
        fix = f"If the alias is the wrong way round, give its new key first. {fix}"
    elif all(any(d.fallback for d in node.origin.declarations) for node in (first, second)):
        fix = "Both are fallbacks. Keep one, or give them different profiles or a when=."
    elif is_port(key) and first.kind is second.kind is Kind.COMPONENT:
        fix = "Give them different profiles, a when= or a name=, or make both multi=True."
        if profile is None:
            fix += " If their profiles differ already, give the container a profile."
    what = f"{describe(key)} is bound twice: to {_placed(first)} and to {_placed(second)}."
    return problem(BindingConflictError, what, fix, at=second)


def list_and_multi(port: Key, whole: Node, multi: Node) -> StanchionError:
    return problem(
        BindingConflictError,
        f"{describe(list_of(port))} is bound as a whole, to {_placed(whole)}, "
        f"which would hide the multi=True adapter {_placed(multi)}.",
        "Remove one, or give the list a name=.",
        at=whole,
    )


def single_and_multi(port: Key, single: Node, multi: Node) -> StanchionError:
    return problem(
        BindingConflictError,
        f"{describe(port)} has both a single adapter, {_placed(single)}, "
        f"and a multi=True one, {_placed(multi)}.",
        "Make all of them multi=True, or give the single one a name=.",
        at=single,
    )


def tie(key: Key, first: Node, second: Node) -> StanchionError:
    """The error for two generic components of which neither fits the key more closely."""
    return problem(
        BindingConflictError,
        f"{describe(key)} is served equally well by {_placed(first)} and by {_placed(second)}.",
        f"Bind {describe(key)} itself, or narrow the type variables of one of them.",
        at=second,
    )


def _placed(node: Node) -> str:
    """What a node stands for, with the file and line of its declaration."""
    if node.kind is Kind.INSTANCE:
        return "a ready instance"
    aliased = node.parameters[0].key if node.kind is Kind.ALIAS and node.parameters else None
    location = node.location
    return describe(aliased or node.target) + (" ({}:{})".format(*location) if location else "")
