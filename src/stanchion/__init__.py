"""A dependency-injection container that is also a structured-concurrency runtime.

Declare components with `service`, `adapter`, `factory` or `component`. A `Container` wires them
from their type hints, checks the whole graph before it builds anything, and runs their resources
inside ``async with``. Each request or job gets a `ScopedContainer` from `Container.create_scope`.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._declare.component import component
from ._declare.decorators import adapter, decorates, factory, service
from ._declare.derived import alias, attribute
from ._declare.group import group
from ._declare.lifecycle import background, health_check, lifecycle
from ._declare.markers import Named, Provider, Supplied
from ._declare.profile import Profile
from ._declare.retry import Retry
from ._declare.scope_names import Scope
from .errors import (
    Aborted,
    AdapterNotFoundError,
    BindingConflictError,
    CaptiveDependencyError,
    CircularDependencyError,
    ComponentError,
    LifecycleError,
    NotStartedError,
    PortMismatchError,
    ResolutionError,
    ScopeError,
    ServiceNotFoundError,
    StanchionError,
    StanchionWarning,
)

if TYPE_CHECKING:
    from ._container.container import Container, container, reset_global_container
    from ._container.scope import ScopedContainer
    from ._runtime.supervision.health import Health
else:
    # Most modules of an application only declare components. These names are imported at their
    # first use, so that such a module does not wait for the graph and the runtime to load.
    _DEFERRED = {
        "Container": "._container.container",
        "Health": "._runtime.supervision.health",
        "ScopedContainer": "._container.scope",
        "container": "._container.container",
        "reset_global_container": "._container.container",
    }

    def __getattr__(name: str) -> object:
        if name not in _DEFERRED:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(_import_module(_DEFERRED[name], __name__), name)
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *_DEFERRED})


del TYPE_CHECKING

__all__ = [
    "Aborted",
    "AdapterNotFoundError",
    "BindingConflictError",
    "CaptiveDependencyError",
    "CircularDependencyError",
    "ComponentError",
    "Container",
    "Health",
    "LifecycleError",
    "Named",
    "NotStartedError",
    "PortMismatchError",
    "Profile",
    "Provider",
    "ResolutionError",
    "Retry",
    "Scope",
    "ScopeError",
    "ScopedContainer",
    "ServiceNotFoundError",
    "StanchionError",
    "StanchionWarning",
    "Supplied",
    "adapter",
    "alias",
    "attribute",
    "background",
    "component",
    "container",
    "decorates",
    "factory",
    "group",
    "health_check",
    "lifecycle",
    "reset_global_container",
    "service",
]
