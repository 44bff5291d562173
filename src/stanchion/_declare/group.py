"""`group`, and the nesting of lists wherever components are listed."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

from .arguments import Predicate, as_conditions, require_parentheses
from .component import Component
from .markers import is_supplied
from .marks import Declaration, DeclarationSite, marks_behind
from .profile import as_profiles
from .scope_names import SINGLETON, as_scope


def group(
    *members: object,
    scope: str | None = None,
    profile: str | Iterable[str] | None = None,
    when: Predicate | None = None,
) -> tuple[object, ...]:
    """Give several components the same options, for ``components=``, ``replace=`` or ``register``.

    The members themselves are left unchanged, so another group can wire them differently.

    Args:
        members: Whatever ``components=`` takes, including lists and other groups.
        scope: The scope of each member that states none. An alias, an attribute and a supplied
            value keep the scope of what they stand for.
        profile: The profile, or profiles, of each member that states none.
        when: A condition for all members, which is asked before a member's own ``when=``.

    Returns:
        The members with the options applied, as a flat tuple.

    Example:
        ```python
        storage = group(session, Users, Orders, scope=Scope.REQUEST)
        Container(components=[storage, Mailer])
        ```
    """
    frame = sys._getframe(1)
    if len(members) == 1:
        require_parentheses("group", members[0], frame, "group(A, B) in components=")
    site = DeclarationSite(frame)
    default_scope = None if scope is None else as_scope(scope)
    default_profiles = None if profile is None else as_profiles(profile)
    conditions = as_conditions(when)

    def with_defaults(declaration: Declaration, stacked: list[Declaration]) -> Declaration:
        # What is stacked with a @decorates describes the same wrapper, so it speaks for that too.
        peers = stacked if any(each.wraps for each in stacked) else [declaration]
        if default_scope is not None and not any(each.states_scope for each in peers):
            declaration = declaration._replace(scope=default_scope, states_scope=True)
        if default_profiles is not None and not any(each.states_profile for each in peers):
            declaration = declaration._replace(profiles=default_profiles, states_profile=True)
        return declaration._replace(conditions=(*conditions, *declaration.conditions))

    grouped: list[object] = []
    for member in flatten(members):
        own = _as_component(member, site)
        declarations = [with_defaults(each, own.declarations) for each in own.declarations]
        if declarations == own.declarations:
            # Kept as the same object, so that a member which two groups share counts once.
            grouped.append(member)
        else:
            changed = Component(own.target, declarations, like=own)
            changed.stands_for_target = own.stands_for_target
            grouped.append(changed)
    return tuple(grouped)


def flatten(listed: Iterable[object]) -> list[Any]:
    """The listed components in order, with each list or group replaced by its members."""
    flat = []
    for item in listed:
        # Most items are plain classes, and that test is the quicker one.
        if type(item) is type or not isinstance(item, list | tuple):
            flat.append(item)
        else:
            flat += flatten(item)
    return flat


def _as_component(member: object, site: DeclarationSite) -> Component:
    if isinstance(member, Component):
        return member
    if is_supplied(member):
        declaration = Declaration(site, SINGLETON, port=member, states_scope=True)
        return Component(member, [declaration], like=None)
    if not callable(member):
        raise TypeError(
            f"group() takes classes, functions and other components, not {member!r}. "
            "Give its options by keyword, and bind a ready object with instances=."
        )
    marks = marks_behind(member)
    declarations = marks.declarations if marks else [Declaration(site, SINGLETON)]
    made = Component(member, declarations, like=marks)
    made.stands_for_target = True
    return made
