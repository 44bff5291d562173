"""Inferring how a package's named scopes nest.

A program states the order in ``Container(scopes=...)``, but a command that is given only a package
never sees that call.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from graphlib import CycleError, TopologicalSorter

from stanchion import CaptiveDependencyError, Container, StanchionError

OrderOutcome = tuple[Sequence[str], Container | StanchionError]


def infer_order(scopes: Sequence[str], make: Callable[[Sequence[str]], Container]) -> OrderOutcome:
    """Return a working order of scopes and its container, or the best order and its error.

    Each captive dependency says which of two scopes must be the outer one, so each failed order
    adds constraints for the next. The search ends when an order fails without adding any.
    """
    outside: dict[str, list[str]] = {scope: [] for scope in scopes}
    failures: list[tuple[Sequence[str], StanchionError]] = []
    while True:
        order = tuple(TopologicalSorter(outside).static_order())
        try:
            return order, make(order)
        except StanchionError as error:
            failures.append((order, error))
            captives = [p.scopes for p in error.problems if isinstance(p, CaptiveDependencyError)]
        pairs = dict.fromkeys(filter(None, captives))
        added = [_add_constraint(outside, holder, held) for holder, held in pairs]
        if not any(added):
            return min(failures, key=lambda failure: len(failure[1].problems))


def _add_constraint(outside: dict[str, list[str]], holder: str, held: str) -> bool:
    """Record that the scope ``held`` must be outside ``holder``, and return whether that is new.

    Nothing is recorded if either is no named scope, or if the constraint contradicts earlier ones.
    """
    if holder not in outside or held not in outside or held in outside[holder]:
        return False
    outside[holder].append(held)
    try:
        TopologicalSorter(outside).prepare()
    except CycleError:
        outside[holder].pop()
        return False
    return True
