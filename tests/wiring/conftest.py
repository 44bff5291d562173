import importlib
import sys
import textwrap

import pytest

from stanchion.testing import isolated_registry


@pytest.fixture(autouse=True)
def _empty_registry():
    with isolated_registry():
        yield


class Project:
    """Real modules in a temporary folder."""

    def __init__(self, root):
        self.root = root

    def write(self, path, source=""):
        file = self.root / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(source), encoding="utf-8")
        importlib.invalidate_caches()
        return file

    def load(self, source, name="sample"):
        self.write(f"{name}.py", source)
        return importlib.import_module(name)


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    before = set(sys.modules)
    yield Project(tmp_path)
    ours = {path.stem for path in tmp_path.iterdir()}
    for name in set(sys.modules) - before:
        if name.partition(".")[0] in ours:
            del sys.modules[name]
