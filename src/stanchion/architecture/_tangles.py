"""The rule against import cycles: finding tangles, and a few imports that would break each.

A *tangle* is a set of modules that all lead to each other: a strongly connected component. It may
hold thousands of cycles, so listing them would not help. The report instead gives *cuts*, which are
imports whose removal leaves no cycle.

Put the modules in any order, and the imports that point backward are such a set. Finding the order
with the fewest is NP-hard, so a greedy order is improved a few times, and then each cut that proves
unnecessary is dropped. The cuts always suffice, but may not be the fewest possible.
"""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise

from ._model import Import, Pair, Violation

_Edges = Mapping[str, Iterable[str]]

_MOST_NAMED = 6
_ROUNDS = 4
# Proving each cut necessary takes time in proportion to modules times cuts.
_MOST_WORK = 500_000


class Tangle:
    """Modules that all lead to each other, and the imports among them."""

    def __init__(self, imports: list[Import]) -> None:
        self.imports: dict[Pair, list[Import]] = {}
        for each in imports:
            self.imports.setdefault((each.importer, each.imported), []).append(each)
        self._after, self._before = _both_ways(self.imports)

    def as_violation(self) -> Violation:
        modules, cuts = sorted(self._after), self._cuts()
        cycle = self._cycle_through(*cuts[0])
        first = cycle.index(min(cycle))
        cycle = [*cycle[first:], *cycle[: first + 1]]
        if len(cuts) == 1 and len(cycle) > len(modules):
            message = f"Import cycle: {' -> '.join(cycle)}"
        else:
            more = len(modules) - _MOST_NAMED
            message = f"Import tangle of {len(modules)} modules: {', '.join(modules[:_MOST_NAMED])}"
            if more > 0:
                message += f" and {more} more"
        chain = tuple(self.imports[pair][0] for pair in pairwise(cycle))
        statements = tuple(each for pair in cuts for each in self.imports[pair])
        return Violation("cycle", message, chain, tuple(modules), statements)

    def _cycle_through(self, importer: str, imported: str) -> list[str]:
        """Return the modules of the shortest cycle that contains this import."""
        onward, queue = {importer: importer}, deque([importer])
        while imported not in onward:
            module = queue.popleft()
            fresh = [other for other in self._before[module] if other not in onward]
            onward |= dict.fromkeys(fresh, module)
            queue += fresh
        cycle = [imported]
        while cycle[-1] != importer:
            cycle.append(onward[cycle[-1]])
        return cycle

    def _cuts(self) -> list[Pair]:
        """Return the imports that point backward in a good order, the longest jumps first."""
        order = self._line_up()
        for _ in range(_ROUNDS):
            order = self._improved(order)
        place = {module: number for number, module in enumerate(order)}
        cuts = [pair for pair in self.imports if place[pair[0]] > place[pair[1]]]
        cuts.sort(key=lambda pair: place[pair[0]] - place[pair[1]])
        if len(order) * len(cuts) <= _MOST_WORK:
            cuts = list(self._necessary(cuts, place))
        return cuts[::-1]

    def _line_up(self) -> list[str]:
        """Return the modules in the greedy order of Eades, Lin and Smyth.

        Among the modules not yet placed, a module that imports no other goes last. Failing that, a
        module that no other imports goes first, or else the module with the greatest surplus of
        imports over importers.
        """
        imports = {module: len(others) for module, others in self._after.items()}
        importers = {module: len(others) for module, others in self._before.items()}

        def rank(module: str) -> tuple[bool, bool, int, str]:
            out, into = imports[module], importers[module]
            return out > 0, into > 0, into - out, module

        heap = sorted(map(rank, imports))
        head: list[str] = []
        tail: list[str] = []
        while heap:
            module = (best := heapq.heappop(heap))[-1]
            if module not in imports or best != rank(module):
                continue
            (head if imports.pop(module) else tail).append(module)
            for counts, others in (importers, self._after), (imports, self._before):
                for other in others[module]:
                    if other in imports:
                        counts[other] -= 1
                        heapq.heappush(heap, rank(other))
        return head + tail[::-1]

    def _improved(self, order: list[str]) -> list[str]:
        """Return the order after moving each module to where fewest of its imports point back."""
        place: dict[str, float] = {module: number for number, module in enumerate(order)}
        for module in order:
            changes: dict[float, int] = {}
            for change, others in (1, self._after), (-1, self._before):
                for other in others[module]:
                    changes[place[other]] = changes.get(place[other], 0) + change
            least = sum(change for at, change in changes.items() if at < place[module])
            edges = sorted(changes)
            cost = 0
            for left, right in pairwise([edges[0] - 1, *edges, edges[-1] + 1]):
                cost += changes.get(left, 0)
                if cost < least:
                    least, place[module] = cost, (left + right) / 2
        return sorted(order, key=place.__getitem__)

    def _necessary(self, cuts: list[Pair], place: dict[str, int]) -> Iterator[Pair]:
        """Put each cut import back unless that closes a cycle, and yield those that would."""
        # For each place in the order, a bit set of the places that its module leads to.
        reach = [1 << number for number in place.values()]
        for module, number in reversed(place.items()):
            for other in self._after[module]:
                if place[other] > number:
                    reach[number] |= reach[place[other]]
        for importer, imported in cuts:
            bit, gained = 1 << place[importer], reach[place[imported]]
            if gained & bit:
                yield importer, imported
            else:
                reach = [bits | gained if bits & bit else bits for bits in reach]


def find_tangles(imports: list[Import]) -> list[Tangle]:
    """Return the strongly connected components that hold a cycle, by Kosaraju's algorithm."""
    after, before = _both_ways((each.importer, each.imported) for each in imports)
    visited: set[str] = set()
    finished = [module for root in after for module in _depth_first(root, after, visited)]
    visited.clear()
    leader = {
        module: root for root in finished[::-1] for module in _depth_first(root, before, visited)
    }
    inside: dict[str, list[Import]] = {}
    for each in imports:
        if leader[each.importer] == leader[each.imported]:
            inside.setdefault(leader[each.importer], []).append(each)
    return list(map(Tangle, inside.values()))


def _both_ways(pairs: Iterable[Pair]) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Return two maps: from each module to what it imports, and to the modules that import it."""
    pairs = list(pairs)
    after: dict[str, list[str]] = {module: [] for pair in pairs for module in pair}
    before: dict[str, list[str]] = {module: [] for module in after}
    for importer, imported in pairs:
        after[importer].append(imported)
        before[imported].append(importer)
    return after, before


def _depth_first(root: str, edges: _Edges, visited: set[str]) -> Iterator[str]:
    """Yield the unvisited modules that `root` leads to, in post-order, and mark them visited."""
    stack = [] if root in visited else [(root, iter(edges[root]))]
    visited.add(root)
    while stack:
        for other in stack[-1][1]:
            if other not in visited:
                visited.add(other)
                stack.append((other, iter(edges[other])))
                break
        else:
            yield stack.pop()[0]
