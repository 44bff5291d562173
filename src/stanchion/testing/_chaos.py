"""`Chaos`: faults that a test aims at chosen components.

The runtime calls a `Faults` hook before or around each step of a component. A `Chaos` holds the
test's rules, and for the length of its block installs an `_ActiveFaults` hook that applies them.
"""

from __future__ import annotations

import math
import random
import threading
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal, get_args

from .._compat import ExceptionGroup
from .._container.container import Container
from .._container.scope import lifetime_of
from .._graph.model.node import Kind, Node
from .._graph.reading.keys import describe, list_of
from .._resolve.resolver import read_key
from .._runtime.api import Changes, current_loop
from ..errors import Phase
from ._fault_stack import add_faults, remove_faults


class InjectedFault(Exception):
    """The error of a fault that was given none of its own."""


@dataclass
class _FaultRule:
    """One call of `Chaos.fail`, `Chaos.hang` or `Chaos.delay`.

    Attributes:
        remaining: How many more times the fault may be injected.
        rng: The rule's own generator, so that adding a rule does not change another rule's draws.
    """

    nodes: list[Node]
    phase: Phase
    action: Literal["fail", "hang", "delay"]
    remaining: float
    probability: float
    rng: random.Random
    error: BaseException | type[BaseException] | None
    seconds: float

    def fires(self, node: Node, phase: Phase) -> bool:
        """Decide whether to inject the fault into this step, and count it if so."""
        # A change to the graph replaces nodes with copies, so compare targets and keys instead.
        aimed = any(n.target is node.target and n.keys == node.keys for n in self.nodes)
        if not aimed or phase != self.phase or not self.remaining:
            return False
        if self.rng.random() >= self.probability:
            return False
        self.remaining -= 1
        return True

    def error_for(self, node: Node) -> BaseException:
        if self.error is None:
            return InjectedFault(f"{node.name} was made to fail in its {self.phase} phase")
        return self.error() if isinstance(self.error, type) else self.error.with_traceback(None)


class Chaos:
    """Makes components of one container fail, hang or lag for the length of a ``with`` block.

    A target is a key, a port, a class or a factory. A fault strikes before the real step, except
    in ``"dispose"``, where it strikes afterwards so that the resource is still released. Each
    fault strikes at most ``times`` times, and at each chance with the given ``probability``.

    Args:
        seed: The same seed gives each fault the same sequence of draws.

    Attributes:
        injected: How many times a fault has struck.

    Example:
        ```python
        @lifecycle(retry=Retry(attempts=3, delay=0))
        class Pool:
            async def initialize(self) -> None: ...
            async def dispose(self) -> None: ...

        container = Container(components=[Pool])
        with Chaos(container).fail(Pool, "initialize", ConnectionError, times=2) as chaos:
            async with container:
                assert chaos.injected == 2
        ```
    """

    def __init__(self, container: Container, *, seed: int = 0) -> None:
        if not isinstance(container, Container):
            raise TypeError(f"Chaos takes a Container, whose scopes it reaches, not {container!r}")
        self.injected = 0
        self._runtime = lifetime_of(container).runtime
        self._seed = seed
        self._rules: list[_FaultRule] = []
        self._active: _ActiveFaults | None = None
        self._lock = threading.Lock()

    def fail(
        self,
        target: object,
        phase: Phase = "initialize",
        error: BaseException | type[BaseException] | None = None,
        *,
        times: int | None = None,
        probability: float = 1.0,
    ) -> Chaos:
        """Raise an exception, or a new one of a class. By default it is an `InjectedFault`."""
        kind = error if isinstance(error, type) else type(error)
        if error is not None and not issubclass(kind, BaseException):
            raise TypeError(f"error is an exception or an exception class, not {error!r}")
        return self._add(target, phase, "fail", times, probability, error, 0.0)

    def hang(
        self,
        target: object,
        phase: Phase = "initialize",
        *,
        times: int | None = None,
        probability: float = 1.0,
    ) -> Chaos:
        """Wait until the step is cancelled or times out, or the ``with`` block ends."""
        return self._add(target, phase, "hang", times, probability, None, math.inf)

    def delay(
        self,
        target: object,
        phase: Phase,
        seconds: float,
        *,
        times: int | None = None,
        probability: float = 1.0,
    ) -> Chaos:
        """Make a step take longer. Where nothing can be awaited, this blocks the thread."""
        if not isinstance(seconds, int | float) or not 0 <= seconds < math.inf:
            raise ValueError(f"seconds is a finite number, 0 or more, not {seconds!r}")
        return self._add(target, phase, "delay", times, probability, None, seconds)

    def __enter__(self) -> Chaos:
        if self._active is not None:
            raise RuntimeError("this Chaos is already in force; make another to nest them")
        self._active = _ActiveFaults(self._draw)
        add_faults(self._runtime, self._active)
        return self

    def __exit__(self, *exc_info: object) -> None:
        faults, self._active = self._active, None
        if faults is not None:
            remove_faults(self._runtime, faults)
            faults.end()

    def _add(
        self,
        target: object,
        phase: Phase,
        action: Literal["fail", "hang", "delay"],
        times: int | None,
        probability: float,
        error: BaseException | type[BaseException] | None,
        seconds: float,
    ) -> Chaos:
        if phase not in get_args(Phase):
            raise ValueError(f"phase is one of {get_args(Phase)}, not {phase!r}")
        if times is not None and (not isinstance(times, int) or times < 0):
            raise ValueError(f"times= is a whole number, 0 or more, not {times!r}")
        if not isinstance(probability, int | float) or not 0 <= probability <= 1:
            raise ValueError(f"probability= is from 0 to 1, not {probability!r}")
        nodes = self._find(target)
        reasons = [_why_impossible(node, phase, action) for node in nodes]
        if all(reasons):
            raise ValueError(f"This fault could never strike: {reasons[0]}.")
        nodes = [node for node, reason in zip(nodes, reasons, strict=True) if not reason]
        rng = random.Random(f"{self._seed}/{len(self._rules)}")
        remaining = math.inf if times is None else times
        self._rules.append(
            _FaultRule(nodes, phase, action, remaining, probability, rng, error, seconds)
        )
        return self

    def _find(self, target: object) -> list[Node]:
        """Return the nodes that a target stands for: a component's own, or those bound to a key."""
        graph = self._runtime.resolver.graph
        nodes = [node for node in graph.nodes() if node.target == target]
        if nodes:
            return nodes
        key = read_key(target)
        node = graph.bindings.get(key) or graph.find(list_of(key) if key in graph.members else key)
        if node is None or (node.kind is Kind.LIST and not node.needs):
            raise graph.not_found(key)
        while node.kind is Kind.ALIAS:
            node = node.needs[0]
        return list(node.needs) if node.kind is Kind.LIST else [node]

    def _draw(self, node: Node, phase: Phase) -> list[_FaultRule]:
        """Return the rules that fire for this step, in order, up to one that ends the step."""
        fired = []
        with self._lock:
            for rule in self._rules:
                if rule.fires(node, phase):
                    fired.append(rule)
                    if rule.action != "delay":
                        break
            self.injected += len(fired)
        return fired


def _why_impossible(node: Node, phase: Phase, action: str) -> str | None:
    """Return the reason why such a fault could never reach the node, or None if it could."""
    if node.kind is not Kind.COMPONENT:
        return f"{describe(node.keys[0])} is a ready object, which the container does not run"
    if node.resource is None and phase != "construct":
        return f"{node.name} is not a resource, so its only phase is 'construct'"
    if node.resource is None and action == "hang":
        return f"{node.name} is built without awaiting, so nothing could end its hang"
    if node.resource is not None and phase == "run" and not node.resource.background:
        return f"{node.name} has no @background method, so it has no 'run' phase"
    return None


class _ActiveFaults:
    """The `Faults` hook that a `Chaos` installs for the length of one ``with`` block.

    The runtime calls `before` for a step that cannot await, and `around` for a step that can.
    """

    def __init__(self, draw: Callable[[Node, Phase], list[_FaultRule]]) -> None:
        self._draw = draw
        self._ended = False
        self._changes = Changes()

    def end(self) -> None:
        """Inject no more faults, and let the steps that are hanging or delayed go on."""
        self._ended = True
        self._changes.announce()

    def before(self, node: Node, phase: Phase) -> None:
        for rule in () if self._ended else self._draw(node, phase):
            if rule.action == "fail":
                raise rule.error_for(node)
            if rule.action == "hang":
                raise RuntimeError(
                    f"{node.name} cannot hang: its {phase} is not being awaited, so nothing could "
                    "end the wait. Open its scope with `async with`, or use delay()."
                )
            time.sleep(rule.seconds)

    async def around(self, node: Node, phase: Phase, step: Callable[[], Awaitable[object]]) -> None:
        if phase != "dispose":
            await self._inject(node, phase)
            await step()
            return
        try:
            await step()
        except Exception as own:
            # This may be only the scope's own error, passing through a generator factory. The
            # runtime would not count that as a failed dispose, so the fault is still due.
            try:
                await self._inject(node, phase)
            except Exception as injected:
                raise ExceptionGroup("a dispose and its fault", [own, injected]) from None
            raise
        await self._inject(node, phase)

    async def _inject(self, node: Node, phase: Phase) -> None:
        for rule in () if self._ended else self._draw(node, phase):
            if rule.action == "fail":
                raise rule.error_for(node)
            loop = current_loop()
            await self._changes.until(loop, lambda: self._ended, loop.now() + rule.seconds)
