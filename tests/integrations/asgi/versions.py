"""What the lowest supported versions of the frameworks lack, for ``nox -s lowest``."""

from importlib.metadata import version
from typing import Annotated, TypeVar

import pytest
from packaging.version import Version

try:
    from litestar.di import NamedDependency
except ImportError:
    NamedDependency = Annotated[TypeVar("T"), "a dependency"]


def older(package, than):
    return Version(version(package)) < Version(than)


needs_generator_endpoints = pytest.mark.skipif(
    older("fastapi", "0.134"), reason="this FastAPI has no generator endpoints"
)
