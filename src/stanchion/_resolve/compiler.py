"""Generating one Python function for a key that is resolved again and again.

The interpreter spends most of its time on deciding what to do next. For a given graph those
decisions are always the same, so they are made once here, and what is left is close to the calls
that one would write by hand. For a request-scoped repository on a singleton, the core of the
function reads:

```python
home.building = (7,)
if 7 in instances: v1 = instances[7]
elif home.shared: home.building = (); v1 = interpret(c4, home, c5)
else:
    instances[7] = v1 = c3(c2)  # 'Repository'
```

Invariants:

- The function gives what `Interpreter.build` would. For anything unusual, such as a named scope, a
  resource that is not running or a second thread, it calls the interpreter.
- No text of the user's becomes code. Users' objects reach the function only as the globals ``c0``,
  ``c1`` and so on, and their names only as escaped comments.
- Singletons that exist are built in as constants, so the function must be dropped when they are.

`Home` explains ``building`` and ``shared``.
"""

from __future__ import annotations

import linecache
import weakref
from collections.abc import Callable
from functools import partial
from itertools import count
from threading import get_ident
from typing import Any

from .._declare.scope_names import FACTORY, REQUEST, SINGLETON
from .._graph.model.node import Kind, Node
from .home import Home
from .interpreter import Interpreter
from .notes import note_path

# Bounds the time to compile, and the recursion here. Larger graphs stay with the interpreter.
_MAX_LINES = 900
_MAX_DEPTH = 40

_serial = count(1)


class _TooLarge(Exception):
    pass


def compile_builder(
    node: Node, root: Home, interpreter: Interpreter, *, scoped: bool, construct: bool = False
) -> Callable[..., Any] | None:
    """A function that does what ``interpreter.build`` would, or None if the graph is too large.

    Args:
        scoped: The function takes the request scope to resolve in. Otherwise it takes nothing, and
            resolves in the container.
        construct: As for `Interpreter.build`.
    """
    writer = _Writer(root, interpreter, scoped)
    try:
        result = writer.call([node]) if construct else writer.value([node])
    except _TooLarge:
        return None
    return writer.finish(node, result, construct=construct)


class _Writer:
    """Collects the lines of one generated function, and the constants that they use."""

    def __init__(self, root: Home, interpreter: Interpreter, scoped: bool) -> None:
        self._root = root
        self._scoped = scoped
        self._interpreter = interpreter
        self._globals: dict[str, Any] = {"interpret": interpreter.build, "home": root}
        self._globals["get_ident"] = get_ident
        # Each line, with the path to the constructor that it calls, if any. When a constructor
        # raises, the line number in the traceback leads to that path.
        self._lines: list[tuple[str, list[Node] | None]] = []
        # The variables that are certain to be assigned at the current line, by node. One that is
        # assigned inside an `else:` is forgotten at the end of that branch.
        self._known: dict[Node, str] = {}
        self._written: set[Node] = set()
        self._indent = ""
        self._names = count()

    def value(self, path: list[Node]) -> str:
        """Write the lines that get the value of the path's last node, and return its variable."""
        node = path[-1]
        if node in self._known:
            return self._known[node]
        if node.kind is Kind.ALIAS and len(path) <= _MAX_DEPTH:
            return self.value([*path, node.needs[0]])
        if node.scope == FACTORY and node.kind is not Kind.SUPPLIED:
            return self.call(path)
        if node.scope == SINGLETON and node.slot in self._root.instances:
            name = self._constant(self._root.instances[node.slot])
        elif node.scope == REQUEST and not node.resource and node not in self._written:
            name = self._build_unless_cached(path)
        else:
            name = self._fetch(path)
        self._known[node] = name
        return name

    def call(self, path: list[Node], name: str = "", store: str = "") -> str:
        """Write the call of the last node's target, and return the variable that holds its result.

        Args:
            name: The variable to use. By default, a new one.
            store: The start of the line, if the result is also to be cached: ``instances[7] = ``.
        """
        node = path[-1]
        if len(path) > _MAX_DEPTH:
            raise _TooLarge
        arguments = [self.value([*path, need]) for need in node.needs]
        if node.kind is Kind.PROVIDER:
            arguments = ["home"]
        elif node.keywords:
            split = len(arguments) - len(node.keywords)
            pairs = zip(map(self._constant, node.keywords), arguments[split:], strict=True)
            arguments[split:] = ["**{" + ", ".join(f"{k}: {v}" for k, v in pairs) + "}"]
        name = name or self._variable()
        call = f"{self._constant(node.target)}({', '.join(arguments)})"
        self._write(f"{store}{name} = {call}  # {node.name!a}", path)
        return name

    def _build_unless_cached(self, path: list[Node]) -> str:
        """Write the lines that take a request-scoped instance from the scope, or else build it."""
        slot, name = f"{path[-1].slot:d}", self._variable()
        self._written.add(path[-1])
        *above, node = path
        outer = "".join(f"{step.slot:d}, " for step in above if step in self._written)
        interpret = f"interpret({self._constant(node)}, home, {self._constant(above)})"
        self._write(f"home.building = ({outer}{slot},)")
        self._write(f"if {slot} in instances: {name} = instances[{slot}]")
        self._write(f"elif home.shared: home.building = ({outer}); {name} = {interpret}")
        self._write("else:")
        outside = self._indent, self._known.copy()
        self._indent += "    "
        self.call(path, name, f"instances[{slot}] = ")
        self._indent, self._known = outside
        return name

    def _fetch(self, path: list[Node]) -> str:
        """Write a line that reads a value which is nearly always there, or asks the interpreter."""
        *above, node = path
        fetch = f"interpret({self._constant(node)}, home, {self._constant(above)})"
        if node.kind is Kind.SUPPLIED:
            key = self._constant(node.keys[0].inner)
            fetch = f"home.values[{key}] if {key} in home.values else {fetch}"
        elif node.scope == REQUEST:
            fetch = f"instances[{node.slot:d}] if {node.slot:d} in instances else {fetch}"
        name = self._variable()
        self._write(f"{name} = {fetch}  # {node.name!a}")
        return name

    def finish(self, node: Node, result: str, *, construct: bool) -> Callable[..., Any]:
        """Put the function's head and error handling around the lines, and compile it."""
        head = ["def build(home):", "    instances = home.instances"]
        if not self._scoped:
            head = ["def build():"]
        elif node.scope == REQUEST and not construct:
            # A cached instance is returned before `home.free` is taken, which a read does not need.
            head.append(f"    if {node.slot:d} in instances: return instances[{node.slot:d}]")
        tail = [f"        return {result}", "    except Exception as error:"]
        tail += ["        explain(error)", "        raise"]
        if self._written:
            # See Home for how this shares a scope with other threads.
            self._globals["contended"] = partial(self._interpreter.build, node, construct=construct)
            head += [
                "    try: del home.free",
                "    except AttributeError: instances = None",
                "    if instances is None: return contended(home)",
            ]
            tail += ["    finally:", "        home.building = ()", "        home.free = True"]
        head.append("    try:")
        if self._written:
            head.append("        home.builder = get_ident()")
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

    def _write(self, line: str, path: list[Node] | None = None) -> None:
        if len(self._lines) > _MAX_LINES:
            raise _TooLarge
        self._lines.append((self._indent + line, path))

    def _variable(self) -> str:
        return f"v{next(self._names)}"

    def _constant(self, value: object) -> str:
        name = f"c{next(self._names)}"
        self._globals[name] = value
        return name
