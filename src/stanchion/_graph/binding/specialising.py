"""Binding a generic component to a key when that key is first asked for.

A specialisation has dependencies of its own, which may need further specialisations. That ends
unless a component asks for ever larger keys, as a ``Tree[T]`` that takes a ``Tree[list[T]]`` does.
So each new node carries its lineage: for each generic component on the way to it, the growing keys
that the component was given. A lineage that grows too often is reported as a cycle.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ...errors import CircularDependencyError
from ..model.generics import Arguments, size_of
from ..model.node import Node
from ..model.problems import problem
from ..model.templates import Template
from ..reading.keys import KEY_TYPES, Key, MemberKey, NamedKey, describe, unnamed, variables_in
from . import conflicts
from .draft import Draft

# A chain may rightly grow a few times before a plain binding ends it. One that grows more often
# than this is taken to be endless. A key may also double at each step, so above this size only two
# steps are allowed.
_MOST_GROWTH = 12
_LARGEST_GROWN_KEY = 200


class _Growth(NamedTuple):
    """The ever larger keys that one generic component was given on the way to a node.

    Attributes:
        size: The `size_of` the last and largest.
    """

    size: int
    keys: tuple[Key, ...]


class Specialiser:
    """Makes the specialisations of one draft.

    Attributes:
        used: The generic components that have been specialised.
        refused: The keys that could not be bound, for a reason that is already among the draft's
            problems. The linker does not report them as missing too.
    """

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._lineages: dict[Node, dict[Template, _Growth]] = {}
        self._lineage: dict[Template, _Growth] = {}
        self._endless = False
        self.used: set[Template] = set()
        self.refused: set[Key] = set()

    @contextmanager
    def below(self, node: Node) -> Iterator[None]:
        """Treat each specialisation that is bound in the block as a dependency of this node.

        The new nodes continue this node's lineage, so that endless growth is noticed.
        """
        self._lineage = self._lineages.pop(node, {})
        yield
        self._lineage = {}

    def bind(self, key: Key) -> bool:
        """Bind a free key if a generic component serves it, and return whether one did."""
        draft = self._draft
        is_wrapper = isinstance(key, KEY_TYPES) and not isinstance(key, NamedKey)
        if is_wrapper or key in self.refused or not draft.templates_of(key):
            return False
        chosen = draft.template_for(key)
        if len(chosen) > 1:
            self.refused.add(key)
            draft.problems.append(conflicts.tie(key, chosen[0].prototype, chosen[1].prototype))
        elif chosen and (offer := chosen[0].offer(key)):
            return self._specialise(chosen[0], key, offer[1])
        return False

    def bind_bare(self, template: Template) -> None:
        """Bind a generic component without type arguments, under those bare keys that are free."""
        for key in template.bare:
            if not variables_in(key) and self._gets(template, key):
                self._specialise(template, key, {})

    def members(self, port: Key) -> list[Key]:
        """The keys of the port's multi adapters, generic ones included."""
        draft = self._draft
        for template in draft.member_templates(port):
            offer = template.offer(port, member=True)
            assert offer is not None
            if (key := offer[0]._replace(port=port)) not in (draft.members.find(port) or ()):
                self._specialise(template, key, offer[1])
        return list(draft.members.find(port) or ())

    def named(self, hint: Key) -> list[Key]:
        """The keys of the type's named bindings, generic ones included."""
        draft = self._draft
        for template in draft.templates_of(hint):
            for pattern in template.prototype.keys:
                if isinstance(pattern, NamedKey):
                    key = NamedKey(hint, pattern.name)
                    if key not in (draft.names.find(hint) or ()):
                        self.bind(key)
        return list(draft.names.find(hint) or ())

    def _specialise(self, template: Template, key: Key, arguments: Arguments) -> bool:
        """Bind one node to the key and to the component's other keys for the same arguments."""
        draft = self._draft
        growth = self._lineage.get(template, _Growth(0, ()))
        if (size := size_of(unnamed(key))) > growth.size:
            growth = _Growth(size, (*growth.keys, key))
        if len(growth.keys) > (2 if size > _LARGEST_GROWN_KEY else _MOST_GROWTH):
            self._refuse_endless(template, growth)
        if self._endless:
            self.refused.add(key)
            return False
        others = [other for other in template.keys_for(arguments) if self._gets(template, other)]
        made = len(draft.unlinked)
        draft.bind(template.specialise((*dict.fromkeys([key, *others]),), arguments))
        for node in draft.unlinked[made:]:
            self._lineages[node] = {**self._lineage, template: growth}
        self.used.add(template)
        return True

    def _gets(self, template: Template, key: Key) -> bool:
        """Whether the key is free, and this generic component is the one that would serve it."""
        if self._draft.bindings.find(key):
            return False
        if isinstance(key, MemberKey):
            return template in self._draft.member_templates(key.port)
        return self._draft.template_for(key) == [template]

    def _refuse_endless(self, template: Template, growth: _Growth) -> None:
        if not self._endless:
            self._endless = True
            self._draft.problems.append(
                problem(
                    CircularDependencyError,
                    f"{template.prototype.name} needs ever larger specialisations of itself.",
                    "Bind one of them to something that needs no other, or remove that parameter.",
                    at=template.prototype,
                    path=[*map(describe, growth.keys[:3]), "..."],
                )
            )
