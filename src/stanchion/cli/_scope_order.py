"""Inferring how a package's named scopes nest, which only the program knows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from graphlib import CycleError, TopologicalSorter

from stanchion import CaptiveDependencyError, Container, StanchionError

OrderOutcome = tuple[Sequence[str], Container | StanchionError]


def infer_order(scopes: Sequence[str], make: Callable[[Sequence[str]], Container]) -> OrderOutcome:
    """An order that works and its container, or else the order with the fewest problems.

    Each captive dependency says which of two scopes must be the outer one. The search ends when
    an attempt teaches nothing new.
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
        if not sum(
            _add_constraint(outside, *pair) for pair in dict.fromkeys(filter(None, captives))
        ):
            return min(failures, key=lambda failure: len(failure[1].problems))


def _add_constraint(outside: dict[str, list[str]], holder: str, held: str) -> bool:
    """Put ``held`` outside ``holder``, unless either is not named or the opposite is known."""
    if holder not in outside or held not in outside or held in outside[holder]:
        return False
    outside[holder].append(held)
    try:
        TopologicalSorter(outside).prepare()
    except CycleError:
        outside[holder].pop()
        return False
    return True
