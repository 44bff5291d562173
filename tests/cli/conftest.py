import sys

import pytest

from stanchion._declare.registry import isolated_registry


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    """Commands run in this process, so forget what they import and declare."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for variable in ("NO_COLOR", "FORCE_COLOR"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("COLUMNS", "80")
    with isolated_registry():
        yield
    for name in [name for name in sys.modules if name.partition(".")[0] in ("shop", "app")]:
        del sys.modules[name]
