"""`Bridge`: a container on a loop of its own, through starts, stops, forks and the exit."""

from __future__ import annotations

import atexit
import os
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from threading import RLock
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeVar, overload
from weakref import ref

from ... import Aborted, Container, NotStartedError, ScopeError
from .blocking_scope import BlockingScope, resolve_when_up
from .container_link import ContainerLink
from .link import Link
from .loop_thread import LoopThread

if TYPE_CHECKING:
    from typing_extensions import TypeForm

T = TypeVar("T")
P = ParamSpec("P")


class Bridge:
    """Keeps a container running on an event loop in a thread of its own. Any thread may use it.

    Use ``with``, or `start` and `stop`. An `atexit` handler stops a bridge that is still running.

    A forked child forgets its parent's instances and open scopes, and disposes none of them. At its
    first use of the bridge, the child starts a loop and singletons of its own. They are disposed
    when the child stops the bridge or exits, but not by `os._exit`, which skips exit handlers.

    Args:
        container: A container, or a function that makes one, which is called once in each process.
        backend: The library that runs the loop.
        backend_options: As for `anyio.run`.

    Example:
        ```python
        with Bridge(container) as bridge, bridge.create_scope() as scope:
            mail = scope.resolve(Mail)
            scope.run(mail.send, "ada")
        ```
    """

    def __init__(
        self,
        container: Container | Callable[[], Container],
        backend: Literal["asyncio", "trio"] = "asyncio",
        backend_options: dict[str, Any] | None = None,
    ) -> None:
        if not isinstance(container, Container) and not callable(container):
            raise TypeError(f"expected a Container or a function that makes one, not {container!r}")
        self._source = container
        self._container = container if isinstance(container, Container) else None
        self._backend, self._options = backend, backend_options
        self._thread: LoopThread | None = None
        self._idle_thread: LoopThread | None = None  # Its loop has no container yet.
        self._inherited = False  # The parent process ran this bridge, so first use starts it here.
        self._in_charge = False  # See `bridge_in_charge_of`. A crash does not clear it.
        self._exiting = False  # The exit handler has begun, so `start` refuses.
        self._lock = RLock()
        self._pid = os.getpid()
        _bridges.add(ref(self, _bridges.discard))

    @property
    def container(self) -> Container:
        """This process's container."""
        self._notice_fork()
        if self._container is None:
            with self._lock:
                if self._container is None:
                    self._container = _make(self._source)
        return self._container

    @property
    def running(self) -> bool:
        """Whether the container has started in this process, and is not stopping or crashed."""
        self._notice_fork()
        thread = self._thread
        return thread is not None and thread.container_link.container.running

    def start(self) -> None:
        """Start the container, unless it is running. After a crash, which is logged, start it anew.

        Raises:
            LifecycleError: A resource failed. All that had started has been disposed.
        """
        if self.running:
            return
        with self._lock:
            if self.running:
                return
            if self._exiting:
                raise NotStartedError("The container cannot start: the process is exiting.")
            if self._thread is not None:
                self._thread.join()
            if self._idle_thread is not None:
                self._idle_thread.link.require_other_thread()
            container = self.container
            thread = self._idle_thread or LoopThread(self._backend, self._options)
            self._idle_thread = None
            self._in_charge = self._in_charge or not container.running
            try:
                thread.start(container)
            except BaseException:
                self._thread, self._in_charge = None, False
                raise
            self._thread, self._inherited = thread, False
            atexit.unregister(self._stop_at_exit)
            atexit.register(self._stop_at_exit)

    def stop(self) -> None:
        """Wait for open scopes, then stop the container and its loop. A second call does nothing.

        Raises:
            LifecycleError: A dispose failed, or a component crashed since the start.
        """
        self._stop(None)

    def __enter__(self) -> Bridge:
        if self.running:
            raise ScopeError(
                "This bridge is already running, and leaving this block would stop it.\n"
                "  Use it as it is, or open a scope with create_scope()."
            )
        self.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._stop(error)

    @overload
    def resolve(self, key: type[T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: TypeForm[T] | Callable[..., T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: object, name: str | None = None) -> Any: ...
    def resolve(self, key: Any, name: str | None = None) -> Any:
        """The component for a key, built in this thread if it has not been."""
        return resolve_when_up(self._current().container, self.run, key, name)

    def run(self, function: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Await an async function on the container's loop, in a copy of this thread's context.

        Ctrl-C cancels the function, and `KeyboardInterrupt` is raised once the function has ended.
        A second Ctrl-C is raised at once, while the function may still be cleaning up on the loop.

        Raises:
            Aborted: The container crashed or stopped first.
        """
        return self._current().link.run(partial(function, *args, **kwargs))

    def create_scope(
        self, name: str | None = None, *, values: Mapping[Any, object] | None = None
    ) -> BlockingScope:
        """Make a scope, to be entered with ``with``. The arguments are as on a container."""
        return BlockingScope(self._current(), None, name, values)

    def _current(self) -> ContainerLink:
        """Return the running container and its loop. A forked child starts its own here."""
        self._notice_fork()
        if self._inherited:
            self.start()
        thread = self._thread
        if thread is None:
            raise NotStartedError(
                "This bridge is not running.\n  Use it inside `with bridge:`, or after start()."
            )
        if thread.link.refusal is not None:
            raise Aborted(thread.link.refusal)
        return thread.container_link

    def _stop(self, error: BaseException | None) -> None:
        self._notice_fork()
        if self._thread is not None:
            self._thread.link.require_other_thread()
        with self._lock:
            self._inherited = False
            atexit.unregister(self._stop_at_exit)
            try:
                for thread in filter(None, (self._idle_thread, self._thread)):
                    thread.stop(error)
            finally:
                self._thread = self._idle_thread = None
                self._in_charge = False

    def _idle_link(self) -> Link:
        with self._lock:
            if self._idle_thread is None:
                thread = LoopThread(self._backend, self._options)
                thread.open_loop()
                self._idle_thread = thread
            return self._idle_thread.link

    def _stop_at_exit(self) -> None:
        self._exiting = True  # Daemon threads may still be serving requests.
        self.stop()

    def _notice_fork(self) -> None:
        # Also called at each use, for servers that fork in C and skip Python's hooks.
        if self._pid != os.getpid():
            # Reset all bridges now. Two may share a container, and a late reset by the second
            # would forget what the first has started in this process.
            _after_fork()

    def _forget_parent(self) -> None:
        if self._pid == os.getpid():
            return
        self._pid, self._lock = os.getpid(), RLock()
        self._inherited = self._inherited or self._thread is not None
        if self._container is not None:
            self._container.reset_after_fork()
        self._thread = self._idle_thread = None
        if self._container is not self._source:
            self._container = None


def container_link_of(bridge: Bridge) -> ContainerLink:
    """Return the bridge's running container, with the `Link` to its loop."""
    return bridge._current()


def idle_link_of(bridge: Bridge) -> Link:
    """Start the bridge's loop without the container, and return the `Link` to that loop."""
    return bridge._idle_link()


def has_made_container(bridge: Bridge) -> bool:
    """False for a bridge that was given a function, until something needs the container."""
    return bridge._container is not None


def bridge_in_charge_of(container: Container) -> Bridge | None:
    """Return the bridge that has started this container, or is starting it, and not stopped it."""
    for reference in _bridges.copy():
        bridge = reference()
        if bridge is not None and bridge._in_charge and bridge._container is container:
            return bridge
    return None


def _make(source: Any) -> Container:
    made = source()
    if not isinstance(made, Container):
        raise TypeError(f"{source!r} was to make a Container, but returned {made!r}")
    return made


def _after_fork() -> None:
    for reference in _bridges.copy():
        if (bridge := reference()) is not None:
            bridge._forget_parent()


# Not a WeakSet, which cannot be read while another thread adds to it.
_bridges: set[ref[Bridge]] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
