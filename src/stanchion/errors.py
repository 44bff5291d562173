"""Every exception and warning that stanchion raises. All are also exported from ``stanchion``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from ._compat import ExceptionGroup

__all__ = [
    "Aborted",
    "AdapterNotFoundError",
    "BindingConflictError",
    "CaptiveDependencyError",
    "CircularDependencyError",
    "ComponentError",
    "LifecycleError",
    "NotStartedError",
    "PortMismatchError",
    "ResolutionError",
    "ScopeError",
    "ServiceNotFoundError",
    "StanchionError",
    "StanchionWarning",
]

Phase = Literal["construct", "initialize", "run", "dispose"]


class StanchionError(Exception):
    """The base of all of stanchion's errors but `LifecycleError` and `ComponentError`.

    Attributes:
        filename: The file of the declaration at fault, where there is one.
        lineno: The line of that declaration.

    Example:
        ```python
        try:
            Container(components=parts)
        except StanchionError as error:
            for problem in error.problems:
                print(problem.filename, problem.lineno, problem)
        ```
    """

    filename: str | None = None
    lineno: int | None = None
    _problems: tuple[StanchionError, ...] = ()
    # True if the error is about the moment and not the wiring, so that a retry can help.
    _transient = False

    @property
    def problems(self) -> list[StanchionError]:
        """One error for each problem that the check found, or just this error if it found one."""
        return list(self._problems) or [self]

    def _stand_for(self, problems: Sequence[StanchionError]) -> None:
        """Make this error the summary of all the problems that one check found."""
        self._problems = tuple(problems)

    def _mark_transient(self) -> None:
        self._transient = True


class ResolutionError(StanchionError):
    """The container cannot provide something, or cannot tell what is being asked for."""


class ServiceNotFoundError(ResolutionError):
    """Nothing is bound to a key."""


class AdapterNotFoundError(ResolutionError):
    """A port has no adapter in the active profile."""


class NotStartedError(ResolutionError):
    """A resource is needed that has not been started."""

    _transient = True


class CircularDependencyError(StanchionError):
    """A component needs itself."""


class CaptiveDependencyError(StanchionError):
    """A component needs one with a shorter life, and would keep it after its scope has closed.

    Attributes:
        scopes: The scope of the component that would do the keeping, and that of its dependency.
    """

    scopes: tuple[str, str] | None = None


class ScopeError(StanchionError):
    """A scope is missing, closed or unknown, or a lifetime forbids what was asked."""


class BindingConflictError(StanchionError, ValueError):
    """Two bindings claim one key, or a change would evict a running resource."""


class PortMismatchError(StanchionError, TypeError):
    """An implementation does not fit the type that it is bound to."""


class Aborted(StanchionError):
    """The outcome that resources get when their block neither finished nor raised.

    The block was cancelled, its start failed, or the container or scope around it stopped waiting
    for it. A transaction should roll back.
    """

    _transient = True
    _by_restart = False

    def _blame_restart(self) -> None:
        self._by_restart = True


class StanchionWarning(UserWarning):
    """A likely mistake that does not stop the program. The message says the fix."""


class ComponentError(ExceptionGroup[Exception]):
    """One failure of one component, around the original exception.

    Attributes:
        component: The class or function that failed.
        phase: ``"construct"``, ``"initialize"``, ``"run"`` or ``"dispose"``.
    """

    component: Any
    phase: Phase

    def __new__(
        cls, component: Any, phase: Phase, exceptions: Sequence[Exception]
    ) -> ComponentError:
        self = super().__new__(cls, f"{_name(component)} failed to {phase}", exceptions)
        self.component = component
        self.phase = phase
        return self

    def __init__(self, component: Any, phase: Phase, exceptions: Sequence[Exception]) -> None:
        super().__init__(self.message, exceptions)

    def derive(self, excs: Sequence[Exception], /) -> ComponentError:  # type: ignore[override]
        """Keep the component and the phase when ``except*`` or ``split`` divides the group."""
        return ComponentError(self.component, self.phase, excs)

    def __reduce__(self) -> tuple[Any, ...]:
        import pickle

        component = self.component
        try:
            pickle.dumps(component)
        except Exception:
            # pickle cannot refer to a class that is defined in a function, so only its name is
            # kept.
            component = _name(component)
        state = {**vars(self), "component": component}
        return type(self), (component, self.phase, self.exceptions), state


class LifecycleError(ExceptionGroup[Exception]):
    """Components failed to start, run or stop.

    The group holds a `ComponentError` for each failure, and the block's own exception if it had
    one.

    Example:
        ```python
        try:
            await container.start()
        except LifecycleError as error:
            for failure in error.failures:
                print(failure.component, failure.phase, failure.exceptions)
        ```
    """

    def __new__(cls, exceptions: Sequence[Exception]) -> LifecycleError:
        failures = dict.fromkeys(failure.message for failure in _failures(exceptions))
        return super().__new__(cls, "; ".join(failures) or "the body failed", exceptions)

    def __init__(self, exceptions: Sequence[Exception]) -> None:
        super().__init__(self.message, exceptions)

    @property
    def failures(self) -> list[ComponentError]:
        """Each `ComponentError` in the group, including those that came out of inner scopes."""
        return _failures(self.exceptions)

    def derive(self, excs: Sequence[Exception], /) -> LifecycleError:  # type: ignore[override]
        return LifecycleError(excs)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.exceptions,), vars(self)


def _failures(exceptions: Sequence[Exception]) -> list[ComponentError]:
    found = []
    for error in exceptions:
        if isinstance(error, ComponentError):
            found.append(error)
        elif isinstance(error, ExceptionGroup):
            found.extend(_failures(error.exceptions))
    return found


def _name(component: object) -> str:
    return str(getattr(component, "__name__", component))
