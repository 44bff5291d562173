"""The checks that need the whole linked graph: cycles, and dependencies that live too briefly.

One depth-first walk over the new nodes does all of it. A node is finished after its dependencies,
and takes its ``level`` and ``depth`` from theirs. Meeting a node that is on the current path is a
cycle. A node that needs a deeper scope than its own would keep an instance after that scope has
closed, which is called a captive dependency.

A ``Provider`` may form a cycle, and yet what it provides should start first where that is possible.
So before the walk, each provider is given ``after`` edges that leave out any cycle through it.

Until a node is finished, its ``level`` holds the state of the walk. Nodes from earlier changes are
finished already, and are not visited.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from operator import itemgetter

from ..._declare.scope_names import FACTORY, REQUEST, SINGLETON
from ...errors import CaptiveDependencyError, CircularDependencyError, ScopeError, StanchionError
from ..model.node import Kind, Node, is_scope
from ..model.problems import problem
from ..reading.keys import DecoratorKey, describe, unnamed
from ..reading.signatures import innermost

_UNSEEN, _ON_PATH = -1, -2


def analyse(
    nodes: list[Node], provided: Mapping[Node, Node], ranks: Mapping[str, int]
) -> list[StanchionError]:
    """Set ``level`` and ``depth`` on linked nodes and ``after`` on providers, and return the
    faults.

    The walk is written out with a stack of its own: chains may be deeper than Python's recursion
    limit, and the build benchmark runs it for each component.

    Args:
        provided: The node that each provider among the nodes provides.
        ranks: The depth of each scope that the container has.
    """
    problems: list[StanchionError] = []
    cycles: set[tuple[Node, Node]] = set()
    if provided:
        _order_providers(provided, ranks)
    for root in nodes:
        path = [] if root.level != _UNSEEN else [(root, iter(root.after))]
        while path:
            node, remaining = path[-1]
            node.level = _ON_PATH
            for need in remaining:
                if need.level == _UNSEEN:
                    path.append((need, iter(need.after)))
                    break
                if need.level == _ON_PATH and (node, need) not in cycles:
                    cycles.add((node, need))
                    problems.append(_cycle(path, need))
            else:
                path.pop()
                level, depth = 0, node.depth
                for need in node.after:
                    if need.level > level:
                        level = need.level
                    if need.depth > depth:
                        depth = need.depth
                node.level = level + 1 if node.resource else level
                if depth or node.scope != SINGLETON:
                    problems += _settle_lifetime(node, depth, provided, ranks)
    return problems


def _settle_lifetime(
    node: Node, needed: int, provided: Mapping[Node, Node], ranks: Mapping[str, int]
) -> Iterator[StanchionError]:
    """Set the node's ``depth``, and yield an error if its scope is unknown or too long.

    Args:
        needed: The depth of the innermost scope that one of the node's dependencies needs.
    """
    if node.scope == FACTORY:
        # Any scope can be given values, so a supplied one ranks with the outermost.
        node.depth = 1 if node.kind is Kind.SUPPLIED else needed
        if node.resource:
            yield problem(
                ScopeError,
                f"{node.name} is a resource with Scope.FACTORY, so nothing would own it.",
                "Use Scope.REQUEST for one in each scope, or Scope.SINGLETON.",
                at=node,
            )
    elif node.scope not in ranks:
        named = [name for name in ranks if name not in (SINGLETON, FACTORY, REQUEST)]
        declare = f"it with Container(scopes={[*named, node.scope]!r}), outermost first."
        fix, meant = f"Declare {declare}", meant_scope(node.scope, ranks)
        if node.scope.lower() in (SINGLETON, FACTORY, REQUEST):
            fix = f"Write scope={meant}."
        elif meant:
            fix = f"Did you mean {meant}? If not, declare {declare}"
        node.depth = 0
        yield problem(
            ScopeError,
            f"{node.name} has scope={node.scope!r}, which this container does not declare.",
            fix,
            at=node,
        )
    else:
        node.depth = ranks[node.scope]
        path = path_to_scoped(node, node.depth, provided) if needed > node.depth else None
        if path:
            yield _captive(path)


def meant_scope(name: str, scopes: Iterable[str]) -> str | None:
    """The scope that an unknown name may be a misspelling of, as users would write it."""
    from difflib import get_close_matches  # Imported late: only an error needs it.

    matches = get_close_matches(name.lower(), list(scopes), 1, 0.75)
    if not matches:
        return None
    [close] = matches
    return f"Scope.{close.upper()}" if close in (SINGLETON, FACTORY, REQUEST) else repr(close)


def path_to_scoped(
    holder: Node, depth: int, provided: Mapping[Node, Node] | None = None
) -> list[Node] | None:
    """The shortest path from the holder to a dependency that lives deeper than ``depth``.

    The path goes only through ``Scope.FACTORY`` nodes, which live as long as their user does. Any
    other node on the way is checked by itself.
    """
    came_from: dict[Node, Node] = {}
    queue = deque([holder])
    while queue:
        node = queue.popleft()
        for need in [provided[node]] if provided and node in provided else node.after:
            if need in came_from or need is holder:
                continue
            came_from[need] = node
            if need.scope == FACTORY and need.kind is not Kind.SUPPLIED and not is_scope(need):
                queue.append(need)
            elif need.depth > depth:
                path = [need]
                while path[-1] is not holder:
                    path.append(came_from[path[-1]])
                return path[::-1]
    return None


def _order_providers(provided: Mapping[Node, Node], ranks: Mapping[str, int]) -> None:
    """Make each provider come after what it provides.

    A provider that is part of a cycle cannot, so it comes after all that the cycle needs from
    outside.
    """

    def edges(node: Node) -> Iterable[Node]:
        return [provided[node]] if node in provided else node.needs

    for group in _strongly_connected(provided, edges):
        inside = set(group)
        exits = tuple({need: None for node in group for need in edges(node) if need not in inside})
        depth = max(ranks.get(node.scope, 0) for node in group)
        for node in group:
            if node in provided:
                node.after, node.depth = exits, depth
            elif node.scope != FACTORY:
                node.depth = ranks.get(node.scope, 0)


def _strongly_connected(
    roots: Iterable[Node], edges: Callable[[Node], Iterable[Node]]
) -> Iterator[list[Node]]:
    """The groups of nodes that can all reach each other, among those that are not yet analysed.

    This is Tarjan's algorithm, without recursion. A node that is in no cycle is a group of its own.
    """
    lowest: dict[Node, int] = {}
    done: set[Node] = set()
    pending: list[Node] = []
    path: list[tuple[Node, int, Iterator[Node]]] = []

    def visit(node: Node) -> None:
        lowest[node] = len(pending)
        path.append((node, len(pending), iter(edges(node))))
        pending.append(node)

    for root in roots:
        if root not in lowest:
            visit(root)
        while path:
            node, index, remaining = path[-1]
            for need in remaining:
                if need.level != _UNSEEN or need in done:
                    continue
                if need not in lowest:
                    visit(need)
                    break
                lowest[node] = min(lowest[node], lowest[need])
            else:
                path.pop()
                if lowest[node] == index:
                    group = pending[index:]
                    del pending[index:]
                    done.update(group)
                    yield group
                else:
                    lowest[path[-1][0]] = min(lowest[path[-1][0]], lowest[node])


def _cycle(path: list[tuple[Node, Iterator[Node]]], start: Node) -> StanchionError:
    cycle = list(map(itemgetter(0), path))
    cycle = [*cycle[cycle.index(start) :], start]
    return problem(
        CircularDependencyError,
        f"{start.name} depends on itself.",
        "Move what they share into a component of its own, or ask for one as a Provider[...].",
        at=start,
        path=cycle,
    )


def _captive(path: list[Node]) -> StanchionError:
    """The error for the first node on the path keeping the last beyond that one's scope."""
    holder, held = path[0], path[-1]
    supplied = held.kind is Kind.SUPPLIED or is_scope(held)
    scope = "Scope.REQUEST" if supplied or held.scope == REQUEST else repr(held.scope)
    owner, name, facts = holder.name, held.name, "" if supplied else f" ({held.scope})"
    if held.kind is Kind.COMPONENT and not isinstance(innermost(held.target), type):
        name, facts = describe(unnamed(held.keys[0])), f" ({held.scope}, from {held.name})"
    if isinstance(holder.keys[0], DecoratorKey) and not holder.origin.declarations[0].states_scope:
        owner = f"{holder.name}, or what {holder.name} decorates,"
    fix = f"Give {owner} scope={scope}, or pass {name} to its methods instead."
    if is_scope(held):
        fix = f"A singleton is built in no scope. Give {owner} scope={scope}, or take Container."
    error = problem(
        CaptiveDependencyError,
        f"{holder.name} ({holder.scope}) would hold on to {name}{facts} "
        "after its scope has closed.",
        fix,
        at=holder,
        path=path,
    )
    error.scopes = holder.scope, held.scope
    return error
