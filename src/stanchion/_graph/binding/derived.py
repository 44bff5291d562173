"""The nodes of `alias` and `attribute`, which have one dependency and build nothing."""

from __future__ import annotations

from typing import Any

from ..._declare.derived import Alias, Attribute
from ..._declare.marks import Declaration
from ..._declare.scope_names import FACTORY
from ...errors import ResolutionError
from ..model.node import Kind, Node
from ..model.ports import may_have
from ..model.problems import problem
from ..reading.hints import UnreadableHint, key_of
from ..reading.keys import Key, class_of, describe, is_port, variables_in
from ..reading.signatures import EMPTY, Parameter, RegisteredClasses
from .recipes import class_behind, own_key


def original_of(target: Any) -> Key:
    """The key that an `Alias` stands for, or that an `Attribute` is read from."""
    return key_of(target.original if isinstance(target, Alias) else target.owner)


def derived_node(target: Alias | Attribute, key: Key) -> Node:
    """The unlinked node of an alias or attribute.

    An alias keeps ``Scope.FACTORY``, so it caches nothing and always gives what is bound to its
    original key, even after that binding is replaced. The linker changes an attribute's scope to
    that of its owner.
    """
    node = Node(target, (key,), FACTORY, Kind.ALIAS if type(target) is Alias else Kind.ATTRIBUTE)
    node.parameters = (Parameter("original", original_of(target), EMPTY, True, False),)
    return node


def derived_key(
    target: Alias | Attribute, declaration: Declaration, registered: RegisteredClasses
) -> Key:
    """The key that an alias or attribute is bound to.

    Raises:
        ResolutionError: The attribute is unknown or has no hint, or a key has a type variable.
    """
    hint, site, original = declaration.port, declaration.site, original_of(target)
    if hint is None:
        try:
            hint = own_key(target, None, registered)
        except UnreadableHint as error:
            what = f"The attribute {target!r} has no key: {error}."
            fix = "Check its name, give it a hint in the class, or state the key as provides=."
            raise problem(ResolutionError, what, fix, at=site) from None
    elif isinstance(target, Attribute):
        owner = class_of(original)
        if owner is not None and not may_have(owner, target.name):
            what = f"{describe(owner)} has no attribute {target.name!r}."
            fix = "Check its name. If it is set from outside, give it a hint in the class."
            raise problem(ResolutionError, what, fix, at=site)
    key = key_of(hint, declaration.name)
    if variables := variables_in(key) or variables_in(original):
        what = f"{describe(key)} cannot be bound to {target!r}, which is generic."
        fix = f"Say what {describe(variables[0])} stands for, once for each type that you need."
        raise problem(ResolutionError, what, fix, at=site)
    return key


def class_behind_alias(original: Key, bound: Node | None) -> type | None:
    """The class whose instance an alias will give, if that is known before anything is built.

    Args:
        bound: The node that the original key is bound to, if there is one.
    """
    if bound is not None and not (bound.resource and bound.resource.entered):
        cls = class_behind(bound.target)
        if cls is not None:
            return cls
    # An adapter may have more methods than its port, so a port cannot show that one is missing.
    return None if is_port(original) else class_of(original)
