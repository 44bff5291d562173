"""Checking a handler or a ``main`` before anything runs, and working out the scope it needs."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from .._container.calling import parameters_of
from .._container.container import Container
from .._container.scope import ScopedContainer, lifetime_of
from .._declare.scope_names import FACTORY, REQUEST, SINGLETON
from .._graph.model.node import Kind, Node, reachable
from .._graph.model.problems import combine, problem
from .._graph.reading.keys import Key, SuppliedKey, describe
from .._graph.reading.signatures import EMPTY, innermost
from ..errors import ScopeError, StanchionError
from ._parents import root_of


class CheckedFunction:
    """A handler or a ``main``, all of whose parameters a request scope of `parent` can fill.

    Attributes:
        parent: The container or scope from which the function's scopes are opened.
        needs: The keys whose resources each of those scopes must start.
        nodes: The nodes that fill the function's parameters.

    Raises:
        TypeError: `function` is no function, or has no single parameter for the job.
        StanchionError: The container cannot provide something that the function needs.
    """

    def __init__(
        self, function: Callable[..., Any], parent: Container | ScopedContainer, *, takes_job: bool
    ) -> None:
        _check_kind(function)
        self.function = function
        self.name = describe(function if hasattr(function, "__name__") else innermost(function))
        self.needs: tuple[Key, ...] = ()
        self.nodes: list[Node] = []
        self.parent = parent
        self._lifetime = lifetime_of(parent)
        self._container_lifetime = lifetime_of(root_of(parent))
        self._job_keys = [self._job_key()] if takes_job else []
        self._link()

    def parent_is_serving(self) -> bool:
        """Whether the parent and its container take new scopes.

        Both also do so during the start, which is when a ``@background`` method begins.
        """
        return self._lifetime.serving and self._container_lifetime.serving

    def create_scope(self, job: object = None) -> ScopedContainer:
        """A scope for one call, which supplies `job` if the function takes one."""
        values = dict.fromkeys(self._job_keys, job)
        return self.parent.create_scope(values=values, needs=self.needs)

    def _job_key(self) -> Key:
        """The key of the one ``Supplied[...]`` parameter that the parent does not fill already."""
        parameters = parameters_of(self.function)
        supplied = [p for p in parameters if isinstance(p.key, SuppliedKey)]
        if len(supplied) > 1:
            supplied = [p for p in supplied if p.key.inner not in self._lifetime.values] or supplied
        if len(supplied) == 1:
            return supplied[0].key.inner
        # A hint that cannot be evaluated may be the job's, so its error is the one to report.
        for parameter in parameters:
            if not supplied and parameter.hint_error is not None:
                graph = self._lifetime.runtime.resolver.graph
                raise graph.not_found(parameter.key, self.function, parameter)
        found = ", ".join(parameter.name for parameter in supplied) or "none"
        raise TypeError(
            f"A handler has one Supplied[...] parameter, for the job. {self.name} has: {found}.\n"
            f"  Write it as `async def {self.name}(job: Supplied[Job], ...)`."
        )

    def _link(self) -> None:
        """Find the node for each parameter, and raise all problems together."""
        graph = self._lifetime.runtime.resolver.graph
        problems: list[StanchionError] = []
        for parameter in parameters_of(self.function):
            key = parameter.key
            node = None if parameter.problem else graph.find(key)
            if node is not None:
                self.nodes.append(node)
                if node.kind is not Kind.SUPPLIED:  # A value has no resources to start.
                    self.needs += (key,)
            elif parameter.default is EMPTY and not self._is_supplied(key):
                problems.append(graph.not_found(key, self.function, parameter))
        problems += self._out_of_reach(self.nodes)
        if problems:
            raise combine(problems)

    def _out_of_reach(self, roots: list[Node]) -> list[StanchionError]:
        """An error for each supplied value and named scope that is needed and will be absent."""
        problems: list[StanchionError] = []
        nodes = list(reachable(roots, lambda node: node.needs if node.depth else ()))
        # For each node, one node that needs it, so that an error can show a path from the function.
        users = {need: node for node in nodes for need in node.needs}
        for node in nodes:
            if node.kind is Kind.SUPPLIED and not self._is_supplied(node.keys[0].inner):
                what = f"{self.name} needs {node.name}, which nothing supplies."
                opening = f"values={{{describe(node.keys[0].inner)}: ...}}"
            elif node.scope not in (SINGLETON, FACTORY, REQUEST) and not self._is_open(node):
                what = f"{self.name} needs {node.name}, whose {node.scope!r} scope is not open."
                opening = repr(node.scope)
            else:
                continue
            path = [node]
            while path[-1] not in roots:
                path.append(users[path[-1]])
            fix = f"Open create_scope({opening}) first, and " + (
                "give run_jobs that scope." if self._job_keys else "resolve it there."
            )
            names = [self.name, *(step.name for step in reversed(path))]
            problems.append(problem(ScopeError, what, fix, at=users.get(node, node), path=names))
        return problems

    def _is_supplied(self, key: Key) -> bool:
        return key in self._job_keys or key in self._lifetime.values

    def _is_open(self, node: Node) -> bool:
        return self._lifetime.home_of(node) is not None


def _check_kind(function: object) -> None:
    """Refuse a non-function, and a generator function, whose call would run none of its body."""
    if inspect.iscoroutine(function):
        function.close()
        raise TypeError(f"pass the function {function.__name__} itself, without calling it")
    if not callable(function) or isinstance(function, type):
        raise TypeError(f"expected a function, not {function!r}")
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError(f"{describe(function)} is a generator, so calling it would run nothing")
