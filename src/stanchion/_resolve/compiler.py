"""Generated code: a flat function for a key that is resolved again and again.

For a request-scoped repository on a singleton, its heart reads:

    if 7 not in instances: instances[7] = v2 = c3(c1)  # 'Repository'
    else: v2 = instances[7]

Users' objects reach it only as the globals ``c0``, ``c1`` and so on, and their names only as
escaped comments. Whatever is not routine is handed to the interpreter.
"""

from __future__ import annotations

import linecache
import weakref
from collections.abc import Callable
from itertools import count
from typing import Any

from .._declare.scope import FACTORY, REQUEST, SINGLETON
from .._graph.node import Kind, Node
from .home import Home
from .interpreter import Interpreter
from .notes import note_path

# Bounds the time to compile, and the recursion here. Larger graphs stay with the interpreter.
_MAX_LINES = 400
_MAX_DEPTH = 40

_serial = count(1)


class _TooLarge(Exception):
    pass


def compile_builder(
    node: Node, root: Home, interpreter: Interpreter, *, scoped: bool, construct: bool = False
) -> Callable[..., Any] | None:
    """A function that does what ``interpreter.build`` would, or None if the graph is too large.

    It takes a request scope if ``scoped``, and else nothing. It holds the singletons that exist
    now, so must be dropped when they are.
    """
    writer = _Writer(root, interpreter, scoped)
    try:
        result = writer.call([node], "") if construct else writer.value([node], "")
    except _TooLarge:
        return None
    return writer.finish(node, result)


class _Writer:
    def __init__(self, root: Home, interpreter: Interpreter, scoped: bool) -> None:
        self._root = root
        self._scoped = scoped
        self._globals: dict[str, Any] = {"interpret": interpreter.build, "home": root}
        # Each line has the path to the constructor that it calls, if it calls one.
        self._lines: list[tuple[str, list[Node] | None]] = []
        self._known: dict[Node, str] = {}
        self._names = count()
        self._locks = False

    def value(self, path: list[Node], guard: str) -> str:
        """Write what gets the value of the last node on the path, and return its name.

        ``guard`` is the ``if`` under which the nearest cached node on the path is built. What is
        new at each use is built only under it.
        """
        node = path[-1]
        if node in self._known:
            return self._known[node]
        if node.scope == FACTORY and node.kind is not Kind.SUPPLIED:
            return self.call(path, guard)
        if node.scope == SINGLETON and node.slot in self._root._instances:
            name = self._constant(self._root._instances[node.slot])
        elif node.scope == REQUEST and not node.resource:
            self._locks = True
            cached = f"instances[{node.slot:d}]"
            name = self.call(path, f"if {node.slot:d} not in instances: ", f"{cached} = ")
            self._lines.append((f"else: {name} = {cached}", None))
        else:
            name = f"v{next(self._names)}"
            fetch = f"interpret({self._constant(node)}, home)"
            if node.kind is Kind.SUPPLIED:
                key = self._constant(node.keys[0].inner)
                fetch = f"home._values[{key}] if {key} in home._values else {fetch}"
            elif node.scope == REQUEST:
                fetch = f"instances[{node.slot:d}] if {node.slot:d} in instances else {fetch}"
            self._lines.append((f"{name} = {fetch}", None))
        self._known[node] = name
        return name

    def call(self, path: list[Node], guard: str, store: str = "") -> str:
        """Write the call of the last node's target, and return the name of its result."""
        node = path[-1]
        if len(path) > _MAX_DEPTH or len(self._lines) > _MAX_LINES:
            raise _TooLarge
        arguments = [self.value([*path, need], guard) for need in node.needs]
        if node.kind is Kind.PROVIDER:
            arguments = ["home"]
        elif node.keywords:
            split = len(arguments) - len(node.keywords)
            pairs = zip(map(self._constant, node.keywords), arguments[split:], strict=True)
            arguments[split:] = ["**{" + ", ".join(f"{k}: {v}" for k, v in pairs) + "}"]
        name = f"v{next(self._names)}"
        call = f"{self._constant(node.target)}({', '.join(arguments)})"
        self._lines.append((f"{guard}{store}{name} = {call}  # {node.name!a}", path))
        return name

    def finish(self, node: Node, result: str) -> Callable[..., Any]:
        head = ["def build(home):", "    instances = home._instances"]
        if not self._scoped:
            head = ["def build():"]
        tail = [f"        return {result}", "    except Exception as error:"]
        tail += ["        explain(error)", "        raise"]
        if self._locks:
            head += ["    lock = home._lock", "    lock.acquire()"]
            tail += ["    finally:", "        lock.release()"]
        head.append("    try:")
        source = [*head, *(f"        {line}" for line, _ in self._lines), *tail]
        paths = {number: path for number, (_, path) in enumerate(self._lines, len(head) + 1)}

        def explain(error: Exception) -> None:
            path = paths.get(error.__traceback__.tb_lineno) if error.__traceback__ else None
            if path is not None:
                note_path(error, path)

        self._globals["explain"] = explain
        filename = f"<stanchion builder {next(_serial)} for {node.name!a}>"
        exec(compile("\n".join(source), filename, "exec"), self._globals)
        build: Callable[..., Any] = self._globals.pop("build")
        # Gives tracebacks the source, for as long as the function exists.
        linecache.cache[filename] = (0, None, [f"{line}\n" for line in source], filename)
        weakref.finalize(build, linecache.cache.pop, filename, None)
        return build

    def _constant(self, value: object) -> str:
        name = f"c{next(self._names)}"
        self._globals[name] = value
        return name
