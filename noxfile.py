"""The project's checks. `nox` runs the tests, lint, types and docs; `nox -s bench` measures."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import nox

nox.options.sessions = ["lint", "api", "types", "docs", "tests"]
nox.options.default_venv_backend = "uv|virtualenv"

PROJECT = nox.project.load_toml("pyproject.toml")
OLDEST = 10


def installed_pythons() -> dict[str, str]:
    """One interpreter for each supported version that is on PATH or kept by pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    found = {}
    for minor in range(OLDEST, 30):
        name = f"python3.{minor}"
        candidates = [*sorted(pyenv.glob(f"3.{minor}.*/bin/{name}")), shutil.which(name)]
        for candidate in filter(None, candidates):
            # A pyenv shim is on PATH even when it leads nowhere.
            if subprocess.run([candidate, "-V"], capture_output=True).returncode == 0:
                found[f"3.{minor}"] = str(candidate)
                break
    return found


PYTHONS = installed_pythons()
NEWEST = [*PYTHONS.values()][-1]


def readme_test_command() -> list[str]:
    """The README's own words, so that what it tells a newcomer is what CI proves."""
    readme = Path("README.md").read_text(encoding="utf-8")
    (command,) = re.findall(r'^pip install "\.\[test\]" && (.+)$', readme, re.MULTILINE)
    return str(command).split()


@nox.session
@nox.parametrize("python", list(PYTHONS.values()), ids=list(PYTHONS))
def tests(session: nox.Session) -> None:
    """Run the tests against the installed package. The slow ones run on the newest Python only."""
    # pip compiles what it installs, and uv does not. Under PYTHONDONTWRITEBYTECODE, each of the
    # tests' subprocesses would then compile all that it imports.
    like_pip = ["--reinstall-package", "stanchion", "--compile-bytecode"]
    session.install(*(like_pip if session.venv_backend == "uv" else []), ".[test]")
    selection = [] if session.python == NEWEST else ["-m", "not slow"]
    session.run(*readme_test_command(), *selection, *session.posargs)


@nox.session(python=next(iter(PYTHONS.values())))
def lowest(session: nox.Session) -> None:
    """Run the tests with each dependency and extra at the lowest version that it declares."""
    extras = PROJECT["project"]["optional-dependencies"]
    declared = [*PROJECT["project"]["dependencies"]]
    declared += [line for name, lines in extras.items() if name != "test" for line in lines]
    pins = {line.replace(">=", "==", 1) for line in declared if ">=" in line.partition(";")[0]}
    # The examples and recipes are left out, since the libraries that they show need later versions.
    # So are the Redis clients that Celery and FastStream ask for, too old for taskiq-redis.
    unwanted = ("aiohttp", "celery", "faststream", "spiffe", "stanchion")
    tools = [line for line in extras["test"] if not line.startswith(unwanted)]
    session.install("-e", ".[trio]", *sorted(pins), *tools)
    options = ["--ignore-glob=tests/*examples*", "--ignore=tests/test_docs.py"]
    options += ["-W", "ignore::DeprecationWarning"]  # Old frameworks call what is deprecated now.
    session.run(*readme_test_command(), *options, *session.posargs)


@nox.session(python=NEWEST)
def lint(session: nox.Session) -> None:
    """Check style, and that imports point down the layers."""
    session.install("-e", ".", *nox.project.dependency_groups(PROJECT, "lint"))
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    session.run("lint-imports", "--no-cache")


@nox.session(python=NEWEST)
def api(session: nox.Session) -> None:
    """Compare the public API with the last release."""
    session.install("griffe")
    session.run("python", ".ci/api.py")


@nox.session(python=NEWEST)
def types(session: nox.Session) -> None:
    """Run strict mypy on the source."""
    session.install("-e", ".[test]", *nox.project.dependency_groups(PROJECT, "types"))
    session.run("mypy")


@nox.session(python=NEWEST)
def docs(session: nox.Session) -> None:
    """Build the manual into site/."""
    session.install("-e", ".", *nox.project.dependency_groups(PROJECT, "docs"))
    session.run("mkdocs", "build", "--strict")


@nox.session(python=NEWEST)
def bench(session: nox.Session) -> None:
    """Measure against hand wiring and the peers. Arguments go to `python -m benchmarks`."""
    session.install("-e", ".[test]", *nox.project.dependency_groups(PROJECT, "bench"))
    session.run("python", "-m", "benchmarks", *session.posargs)
    if not session.posargs:
        session.run("python", "-m", "benchmarks.web")
