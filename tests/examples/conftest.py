import sys
from functools import cache

import pytest

from tests.examples.installs import make_python, readme_requirements


@pytest.fixture(scope="session")
def readme_python(tmp_path_factory):
    """Gives the path of a Python with only what the README of ``examples/NAME`` installs.

    Where a README has several `pip install` commands, ``naming`` is a word in the one to take.
    """

    @cache
    def python(example, naming=""):
        return make_python(tmp_path_factory.mktemp("venv"), readme_requirements(example, naming))

    return python


@pytest.fixture
def install_as_readme(readme_python, monkeypatch):
    """Like `readme_python`, but makes that Python the ``sys.executable`` of this test.

    The helpers that start processes then use it. The exception is a warm process, which is forked.
    """

    def install(example, naming=""):
        monkeypatch.setattr(sys, "executable", readme_python(example, naming))

    return install
