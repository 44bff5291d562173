import sys
import textwrap

import pytest

from tests.cli.projects import run
from tests.integrations.ledger import Log


@pytest.fixture
def log():
    return Log()


@pytest.fixture
def check_app(tmp_path, monkeypatch):
    """Asserts that ``stanchion check`` passes a module's app only if its ``Key`` is bound.

    The module's source may use ``container``, and must inject ``Key`` into a parameter "thing".
    """
    monkeypatch.chdir(tmp_path)

    def check(source, target="app"):
        for module, key, exit_code in ("bound_app", "Transaction", 0), ("other_app", "Unbound", 1):
            head = f"from tests.integrations.ledger import Log, make_container, {key} as Key\n"
            head += "log = Log()\ncontainer = make_container(log)\n"
            (tmp_path / f"{module}.py").write_text(head + textwrap.dedent(source))
            monkeypatch.syspath_prepend(tmp_path)  # This also clears the finders' caches.
            result = run("check", f"{module}:{target}")
            loaded = sys.modules.pop(module, None)
            assert result.exit_code == exit_code, result.output
            assert ("'thing'" in result.output) == bool(exit_code)
            assert loaded.log == []

    return check
