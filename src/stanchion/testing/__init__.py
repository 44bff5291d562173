"""Help for testing applications that are built on stanchion. Only `contract` needs pytest.

`fresh_container` and `isolated_registry` keep tests apart. `contract` and `adapters_of` hold every
adapter of a port to the same tests. `Chaos` injects a fault that the test chooses, and `sweep`
tries every fault in turn and reports what the application leaves behind.
"""

# To read the source, begin with _chaos.py: it shows the runtime's fault hook at its simplest.
from .._declare.registry import isolated_registry
from ._adapters import PortAdapter, adapters_of
from ._chaos import Chaos, InjectedFault
from ._contract import contract
from ._fresh import fresh_container
from ._sweep.report import Finding, SweepError, SweepReport
from ._sweep.sweep import sweep

__all__ = [
    "Chaos",
    "Finding",
    "InjectedFault",
    "PortAdapter",
    "SweepError",
    "SweepReport",
    "adapters_of",
    "contract",
    "fresh_container",
    "isolated_registry",
    "sweep",
]
