"""How long ``stanchion arch`` takes: ``python -m benchmarks.arch``.

It needs Django and import-linter. Both commands check the installed Django's source, in turns, as
whole processes with compiled bytecode and without import-linter's cache of results. Then ``arch``
checks generated projects of growing size. Times are processor time, the median of the rounds.
"""

import argparse
import os
import random
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import django

ARCH = [str(Path(sys.executable).with_name("stanchion")), "arch"]
LINTER = [str(Path(sys.executable).with_name("lint-imports")), "--no-cache"]

# The same rules for both tools. Django keeps none of them, so each tool has much to report.
TABLES = """
[tool.stanchion.architecture]
domain = ["django.utils"]
services = ["django.db"]
primary = ["django.contrib"]

[tool.importlinter]
root_package = "django"
include_external_packages = true

[[tool.importlinter.contracts]]
id = "layers"
name = "layers"
type = "layers"
layers = ["django.contrib", "django.db", "django.utils"]

[[tool.importlinter.contracts]]
id = "cycles"
name = "cycles"
type = "acyclic_siblings"
ancestors = ["django"]
"""
ON_DJANGO = {
    "stanchion arch": ARCH,
    "import-linter, layers and cycles": LINTER,
    "import-linter, layers alone": [*LINTER, "--contract", "layers"],
}
SIZES = (1000, 2000, 4000, 8000)


def processor_time(command: Sequence[str], folder: Path) -> float:
    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder.parent / "pyc")}
    before = spent()
    done = subprocess.run(command, cwd=folder, env=os.environ | bytecode, capture_output=True)
    if done.returncode not in (0, 1) or done.stderr or not done.stdout:
        raise RuntimeError(f"{command} failed: {done.stderr or done.stdout!r}")
    return spent() - before


def medians(runs: dict[str, tuple[Sequence[str], Path]], rounds: int) -> dict[str, float]:
    """The median time of each command. A first round, which compiles bytecode, is left out."""
    times = [[processor_time(*run) for run in runs.values()] for _ in range(rounds + 1)][1:]
    return dict(zip(runs, map(statistics.median, zip(*times, strict=True)), strict=True))


def generate(folder: Path, size: int, tangled: bool) -> Path:
    """Write a project of `size` modules, half domain and half helpers. Each imports 3 helpers."""
    pick = random.Random(size).randrange
    half = size // 2
    for package in ("domain", "helpers"):
        (folder / "shop" / package).mkdir(parents=True)
        (folder / "shop" / package / "__init__.py").touch()
        for number in range(half):
            below = half if tangled or package == "domain" else number
            lines = [f"import shop.helpers.m{pick(below)}\n" for _ in range(3 if below else 0)]
            (folder / "shop" / package / f"m{number}.py").write_text("".join(lines))
    (folder / "shop" / "__init__.py").touch()
    table = '[tool.stanchion.architecture]\ndomain = ["shop.domain"]\n'
    (folder / "pyproject.toml").write_text(table)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary) / "real"
        shutil.copytree(Path(django.__file__).parent, folder / "django")
        (folder / "pyproject.toml").write_text(TABLES)
        print(f"Django {version('django')}, import-linter {version('import-linter')}")
        times = medians({name: (command, folder) for name, command in ON_DJANGO.items()}, rounds)
        for name, seconds in times.items():
            print(f"  {name:<34}{seconds:5.2f} s  {seconds / times['stanchion arch']:.2f}x")

        for title, tangled in ("No cycles", False), ("The helpers in one tangle", True):
            print(title)
            folders = {n: generate(Path(temporary, f"{title} {n}"), n, tangled) for n in SIZES}
            projects = {f"{n} modules": (ARCH, folders[n]) for n in SIZES}
            for name, seconds in medians(projects, min(rounds, 3)).items():
                print(f"  {name:<34}{seconds:5.2f} s")


if __name__ == "__main__":
    main()
