"""Import rules for hexagonal projects, checked without running the project."""

try:
    from ._check import analyze, assert_architecture
except ModuleNotFoundError as error:
    if error.name not in ("grimp", "tomli"):
        raise
    raise ModuleNotFoundError(
        f'Checking the architecture needs {error.name}. Install stanchion with its "arch" extra.',
        name=error.name,
    ) from None

from ._model import Import, ProjectError, StaleExcuse, Violation
from ._report import Report

__all__ = [
    "Import",
    "ProjectError",
    "Report",
    "StaleExcuse",
    "Violation",
    "analyze",
    "assert_architecture",
]
