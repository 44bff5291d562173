import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

from stanchion.cli.arch import arch
from tests.architecture.projects import shop

BAD_PORT = {"ports.py": "import shop.db"}


def run(*args, color=False, **settings):
    return CliRunner(**settings).invoke(arch, map(str, args), color=color, catch_exceptions=False)


def test_a_clean_project(tmp_path, monkeypatch):
    monkeypatch.chdir(shop(tmp_path))
    result = run()
    assert result.exit_code == 0
    assert result.stdout == "No violations. Checked 7 modules in 5 layers and 1 in no layer.\n"


def test_a_violation_shows_its_chain(tmp_path):
    result = run(shop(tmp_path, {"orders.py": "from . import util", "util.py": "\nimport shop.db"}))
    assert result.exit_code == 1
    assert result.stdout.splitlines() == [
        "A service imports a secondary adapter: shop.orders -> shop.db",
        "  shop.orders -> shop.util",
        "    src/shop/orders.py:1: from . import util",
        "  shop.util -> shop.db",
        "    src/shop/util.py:2: import shop.db",
        "",
        "1 violation. Checked 7 modules in 5 layers and 2 in no layer.",
    ]


def test_json(tmp_path):
    result = run(shop(tmp_path, BAD_PORT, 'excuses = ["a -> b"]'), "--json")
    assert result.exit_code == 1
    assert json.loads(result.stdout) == {
        "ok": False,
        "violations": [
            {
                "rule": "layer",
                "message": "A port imports a secondary adapter: shop.ports -> shop.db",
                "chain": [
                    {
                        "importer": "shop.ports",
                        "imported": "shop.db",
                        "file": "src/shop/ports.py",
                        "line": 1,
                        "code": "import shop.db",
                    }
                ],
            }
        ],
        "stale_excuses": [{"importer": "a", "imported": "b", "reason": "there is no such import"}],
        "layers": {
            "domain": ["shop.domain"],
            "ports": ["shop.ports"],
            "services": ["shop.orders"],
            "primary": ["shop.api", "shop.cli"],
            "secondary": ["shop.db", "shop.smtp"],
        },
        "unassigned": ["shop"],
    }


@pytest.mark.parametrize(("files", "status"), [({}, 0), (BAD_PORT, 1)])
def test_the_graph_keeps_the_exit_status(tmp_path, files, status):
    result = run(shop(tmp_path, files), "--graph")
    assert result.exit_code == status
    assert result.stdout.startswith("flowchart LR\n")


def test_a_check_that_cannot_be_made_exits_with_2(tmp_path):
    result = run(shop(tmp_path, extra="colour = 1"))
    assert (result.exit_code, result.stdout) == (2, "")
    assert "Unknown key 'colour'" in result.stderr
    result = run(tmp_path, "--json")
    assert result.exit_code == 2
    assert "Unknown key 'colour'" in json.loads(result.stdout)["error"]


def test_graph_and_json_exclude_each_other(tmp_path):
    result = run(shop(tmp_path), "--graph", "--json")
    assert result.exit_code == 2
    assert "not both" in result.stderr


@pytest.mark.parametrize(
    ("terminal", "no_color", "coloured"), [(True, "", True), (True, "1", False), (False, "", False)]
)
def test_colour(tmp_path, terminal, no_color, coloured):
    result = run(shop(tmp_path, BAD_PORT), color=terminal, env={"NO_COLOR": no_color})
    assert ("\x1b[" in result.stdout) == coloured


def test_source_lines_stay_text(tmp_path):
    shop(tmp_path, {"ports.py": "import shop.db  # \x1b[2J [red] é 店"})
    assert r"# \x1b[2J [red] é \u5e97" in run(tmp_path, charset="cp1252").stdout
    shop(tmp_path, {"ports.py": "def (  # \x1b[2J"})
    assert r"# \x1b[2J" in run(tmp_path).stderr


def test_without_grimp_the_error_names_the_extra(tmp_path):
    code = "import sys; sys.modules['grimp'] = None; from stanchion.cli.arch import arch; arch()"
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=shop(tmp_path), capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 2
    assert 'needs grimp. Install stanchion with its "arch" extra.' in result.stderr
