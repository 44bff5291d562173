"""``Container(replace=...)``: taking bindings out of a batch before anything is linked.

A replacement takes over keys, not components. A component that loses all of its keys is never
linked, so what it needs may be missing from the container. That is the difference from
``register(replace=True)``, which changes a graph that is already valid.

A component that loses only some of its keys stays under the others, with an instance of its own,
and still needs its dependencies. An alias refers to a key, so an alias of a replaced key gives the
replacement.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..._declare.profile import Profile
from ...errors import BindingConflictError
from ..model.node import Node
from ..model.problems import problem
from ..model.templates import Template
from ..reading.keys import Key, MemberKey, describe, element_of, list_of
from .components import Batch


def replace_in(batch: Batch, replacements: Iterable[Any], profile: Profile | None) -> None:
    """Add the replacements to the batch, and take their keys from what it held before.

    A replacement that takes nothing over becomes one of the batch's problems.
    """
    nodes, templates = batch.nodes[:], batch.templates[:]
    decorators, inactive = len(batch.decorators), len(batch.inactive)
    batch.add_replacements(replacements, profile)
    new_nodes, new_templates = batch.nodes[len(nodes) :], batch.templates[len(templates) :]
    new_decorators = [each.prototype for each in batch.decorators[decorators:]]

    # An adapter that is declared for several profiles is inactive in some, and still replaces.
    added = [*new_nodes, *(each.prototype for each in new_templates), *new_decorators]
    for marks in dict.fromkeys(batch.inactive[inactive:]):
        if not any(node.target is marks.target for node in added):
            why = "by its when=" if profile is None else f"in profile {profile}, or by its when="
            fix = "Make it active here, or leave it out of replace=."
            _refuse(batch, marks.target, f"it is not active {why}", fix, marks.declarations[0].site)
    for node in new_decorators:
        _refuse(batch, node.target, "it is a decorator", "List it in components=.", node)

    lost: dict[Node, set[Key]] = {}
    replaced: set[Template] = set()
    for node in new_nodes:
        taken = [(old, key) for old in nodes for key in old.keys if _takes_over(node, key)]
        for old, key in taken:
            lost.setdefault(old, set()).add(key)
        if taken:  # In a list, the replacement gets the position of the first node it replaces.
            node.origin = node.origin._replace(position=taken[0][0].origin.position)
        # A generic component gives way to a binding of one of its keys without being removed.
        if not taken and not any(old.offer(key) for old in templates for key in node.keys):
            _refuse_unbound(batch, node)
    for template in new_templates:
        rivals = [old for old in templates if _serves_only_what(old, template)]
        replaced.update(rivals)
        taken = [(old, key) for old in nodes for key in old.keys if template.offer(key)]
        for old, key in taken:
            lost.setdefault(old, set()).add(key)
        is_narrower = any(old.offer(key) for old in templates for key in template.prototype.keys)
        if not (rivals or taken or is_narrower):
            _refuse_unbound(batch, template.prototype)

    for old, keys in lost.items():
        old.keys = tuple(key for key in old.keys if key not in keys)
    for old_template in replaced:
        old_template.prototype.keys = ()
    batch.drop_keyless()


def _takes_over(node: Node, key: Key) -> bool:
    """Whether a replacement displaces what is bound to the key.

    A whole list or an unnamed member displaces the port's list with all of its members. A named
    member displaces only the member of that name.
    """
    for own in node.keys:
        if isinstance(own, MemberKey) and isinstance(key, MemberKey):
            if own.port == key.port and own.name in (None, key.name):
                return True
        elif isinstance(own, MemberKey):
            if key == list_of(own.port):
                return True
        elif own == key or (isinstance(key, MemberKey) and element_of(own) == key.port):
            return True
    return False


def _serves_only_what(old: Template, new: Template) -> bool:
    """Whether the new generic component serves every key that the old one does."""
    for key in old.prototype.keys:
        is_member = isinstance(key, MemberKey)
        if not new.offer(key.port if is_member else key, member=is_member):
            return False
    return True


def _refuse_unbound(batch: Batch, node: Node) -> None:
    keys = " or ".join(map(describe, node.keys))
    fix = "Name the key to take over with component(..., provides=), or list it in components=."
    _refuse(batch, node.target, f"nothing else is bound to {keys}", fix, node)


def _refuse(batch: Batch, target: Any, reason: str, fix: str, at: object) -> None:
    what = f"{describe(target)} is in replace=, but replaces nothing: {reason}."
    batch.problems.append(problem(BindingConflictError, what, fix, at=at))
