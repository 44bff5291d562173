"""The values that the check passes around and hands to its caller."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Literal

Pair = tuple[str, str]  # An importer, and what it imports.


class ProjectError(Exception):
    """The project cannot be checked: its table is missing or wrong, or a file is unreadable."""


@dataclass(frozen=True, order=True)
class Import:
    """One module importing another. `file` is relative to the project's folder."""

    importer: str
    line: int
    imported: str
    file: str
    code: str


@dataclass(frozen=True)
class Violation:
    """A broken rule.

    Attributes:
        rule: Which kind of rule is broken.
        message: The violation in one line.
        chain: The imports that break the rule, in order. For ``"cycle"``, one cycle.
        modules: For ``"cycle"``, the whole tangle: each of these modules leads to all the others.
        cuts: For ``"cycle"``, imports whose removal would leave no cycle in the tangle.
    """

    rule: Literal["layer", "third-party", "cycle"]
    message: str
    chain: tuple[Import, ...]
    modules: tuple[str, ...] = ()
    cuts: tuple[Import, ...] = ()

    @property
    def is_tangle(self) -> bool:
        """Whether there are more cycles than the one in ``chain``."""
        cut = {(each.importer, each.imported) for each in self.cuts}
        return len(self.modules) > len(self.chain) or len(cut) > 1


@dataclass(frozen=True)
class StaleExcuse:
    """An entry of `excuses` that excuses nothing, and why."""

    importer: str
    imported: str
    reason: str


def lineage(module: str) -> Iterator[str]:
    """Yield `module`, then each package around it, innermost first."""
    while module:
        yield module
        module = module.rpartition(".")[0]


def top_level(module: str) -> str:
    return module.partition(".")[0]


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the closest choice, or "" if no choice is close."""
    matches = get_close_matches(word, list(choices), n=1, cutoff=0.8)
    return f" Did you mean {matches[0]!r}?" if matches else ""
