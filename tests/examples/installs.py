"""A Python that has only what an example's README tells its reader to install.

The test extra installs far more than any README does, and that has hidden real faults: with uvloop
present, Taskiq's workers ran on another event loop than a reader's would. So each example runs in a
virtual environment of its own. Nothing is downloaded. The environment links to the files of those
installed distributions that the README's `pip install` line leads to, which takes milliseconds.
"""

import re
import shlex
import sys
import sysconfig
import venv
from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

ROOT = Path(__file__).parents[2]


def readme_requirements(example, naming=""):
    """The arguments of the README's first `pip install` command that has ``naming`` in it."""
    readme = (ROOT / "examples" / example / "README.md").read_text(encoding="utf-8")
    commands = re.findall(r"^(?:\$ )?pip install (.+)$", readme, re.MULTILINE)
    return shlex.split(next(each for each in commands if naming in each), comments=True)


def distributions_for(requirements):
    """The names of all that pip would install, but for an example that is run from its folder."""
    pending = [each for text in requirements for each in _parse(text)]
    seen = set()
    while pending:
        requirement = pending.pop()
        name = canonicalize_name(requirement.name)
        for extra in {"", *requirement.extras}:
            if (name, extra) not in seen:
                seen.add((name, extra))
                pending += _applicable(distribution(name).requires or (), extra)
    return {name for name, _ in seen}


def make_python(folder, requirements):
    """Make an environment in ``folder``, and return the path of its interpreter."""
    venv.create(folder, symlinks=True)
    places = {"base": str(folder), "platbase": str(folder)}
    site = Path(sysconfig.get_path("purelib", vars=places))
    for name in distributions_for(requirements):
        installed = distribution(name)
        for entry in {file.parts[0] for file in installed.files} - {"..", "__pycache__"}:
            if not (site / entry).exists():  # Distributions may share a namespace package.
                (site / entry).symlink_to(installed.locate_file(entry))
    return str(Path(sysconfig.get_path("scripts", vars=places), Path(sys.executable).name))


def _parse(text):
    """The requirements that one argument of pip stands for. A path is relative to the root."""
    if not text.startswith("."):
        return [Requirement(text)]
    path, _, extras = text.removesuffix("]").partition("[")
    if path == ".":
        return [Requirement(f"stanchion[{extras}]")]
    project = tomllib.loads((ROOT / path / "pyproject.toml").read_text("utf-8"))["project"]
    lines = list(project["dependencies"])
    for extra in filter(None, extras.split(",")):
        lines += project["optional-dependencies"][extra]
    return _applicable(lines, "")


def _applicable(lines, extra):
    requirements = map(Requirement, lines)
    return [r for r in requirements if r.marker is None or r.marker.evaluate({"extra": extra})]
