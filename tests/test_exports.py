"""The public names, and what importing them costs."""

import subprocess
import sys

import stanchion
from stanchion import errors

EXPORTS = {
    *("Container", "ScopedContainer", "container", "reset_global_container", "Health"),
    *("service", "adapter", "factory", "lifecycle", "background", "health_check"),
    *("Named", "Provider", "Supplied", "Profile", "Scope", "Retry"),
    *("StanchionError", "ResolutionError", "ServiceNotFoundError", "AdapterNotFoundError"),
    *("NotStartedError", "CircularDependencyError", "CaptiveDependencyError", "ScopeError"),
    *("BindingConflictError", "PortMismatchError", "Aborted", "LifecycleError", "ComponentError"),
    *("component", "decorates", "StanchionWarning", "group", "alias", "attribute"),
}


def test_export_list():
    assert stanchion.__all__ == sorted(EXPORTS)
    public = {name: getattr(stanchion, name) for name in dir(stanchion) if name[0] != "_"}
    assert {name for name, value in public.items() if not isinstance(value, type(sys))} == EXPORTS


def test_every_error_is_exported():
    defined = {name for name, value in vars(errors).items() if isinstance(value, type)}
    ours = {name for name in defined if getattr(errors, name).__module__ == errors.__name__}
    assert ours == set(errors.__all__) <= EXPORTS


def test_wiring_loads_only_the_core():
    script = """
import sys
before = set(sys.modules)
import stanchion
class Db: ...
stanchion.Container(components=[Db]).resolve(Db)
print(*set(sys.modules) - before)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120, check=True
    )
    loaded = [name.split(".") for name in done.stdout.split()]
    packages = {parts[0] for parts in loaded}
    assert packages - sys.stdlib_module_names <= {
        "stanchion",
        "exceptiongroup",
        "typing_extensions",
    }
    assert "asyncio" not in packages
    layers = {parts[1] for parts in loaded if parts[0] == "stanchion" and parts[1:]}
    assert {layer for layer in layers if not layer.startswith("_")} <= {"errors", "events"}
