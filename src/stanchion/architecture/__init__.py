"""Import rules for hexagonal projects, checked without running the project.

`analyze` takes the path of a project whose ``pyproject.toml`` names its layers, and gives a
`Report` of the imports that break the rules. `assert_architecture` does the same as a test.
"""

# To read the source, begin with _check.py. It reads the table (_config), finds the modules and
# their imports (_project), applies the rules (_rules) and words the result (_report).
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
