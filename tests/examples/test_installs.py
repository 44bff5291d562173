"""The environments in which the examples are tested hide what their READMEs do not install."""

import subprocess

import pytest

NAMES = ["stanchion", "anyio", "taskiq", "redis", "asyncpg", "uvloop", "trio", "pytest"]


@pytest.mark.parametrize(
    ("example", "naming", "expected"),
    [
        ("worker", "", "stanchion anyio"),
        ("worker", "trio", "stanchion anyio trio pytest"),
        ("distributed", "", "stanchion anyio taskiq redis"),
        ("distributed", "asyncpg", "stanchion anyio taskiq redis asyncpg"),
    ],
)
def test_only_what_the_readme_leads_to_can_be_imported(readme_python, example, naming, expected):
    script = f"from importlib.util import find_spec; print(*filter(find_spec, {NAMES}))"
    command = [readme_python(example, naming), "-c", script]
    assert subprocess.check_output(command, text=True, timeout=60).strip() == expected
