"""Help for testing applications that are built on stanchion."""

from .._declare.registry import isolated_registry

__all__ = ["isolated_registry"]
