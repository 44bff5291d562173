"""Help for testing applications that are built on stanchion. Only `contract` needs pytest."""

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
