"""A dependency-injection container that is also a structured-concurrency runtime."""

from ._container.container import Container, container, reset_global_container
from ._container.scope import ScopedContainer
from ._declare.decorators import adapter, factory, service
from ._declare.lifecycle import background, health_check, lifecycle
from ._declare.markers import Named, Provider, Supplied
from ._declare.profile import Profile
from ._declare.scope import Scope
from ._runtime.health import Health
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
)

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
    "Scope",
    "ScopeError",
    "ScopedContainer",
    "ServiceNotFoundError",
    "StanchionError",
    "Supplied",
    "adapter",
    "background",
    "container",
    "factory",
    "health_check",
    "lifecycle",
    "reset_global_container",
    "service",
]
