"""The two public functions: one returns a report, and the other asserts that it is clean."""

import os
from pathlib import Path

from .._text import printable
from ._config import find_config, read_config
from ._model import ProjectError
from ._project import load_project
from ._report import Report


def analyze(path: str | os.PathLike[str] = ".") -> Report:
    """Check a project's imports against its layers, without running any of its code.

    `path` is a TOML file that holds the table, or any file or folder of the project: the nearest
    pyproject.toml at or above it is used. Raises `ProjectError` if the check cannot be made.

    Example:
        ```python
        for violation in analyze("pyproject.toml").violations:
            print(violation.message)
        ```
    """
    file = None
    try:
        file = find_config(Path(path))
        project = load_project(read_config(file))
    except (ProjectError, OSError) as error:
        raise ProjectError(printable(f"{file}: {error}" if file else str(error))) from None
    return Report(project)


def assert_architecture(path: str | os.PathLike[str] = ".") -> None:
    """Like `analyze`, but raise `AssertionError` with the report unless all is well.

    Example:
        ```python
        def test_architecture() -> None:
            assert_architecture(__file__)
        ```
    """
    __tracebackhide__ = True  # pytest then shows the caller's test, not this function.
    report = analyze(path)
    if not report.ok:
        raise AssertionError(str(report))
