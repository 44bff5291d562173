import re

import pytest

from stanchion.architecture import ProjectError, analyze
from tests.architecture.projects import HEADER, LAYERS, chains, shop, write

DOMAIN = HEADER + 'domain = ["shop.domain"]\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no [tool.stanchion.architecture] table"),
        ("tool = 1", "no [tool.stanchion.architecture] table"),
        ("[tool.stanchion.architecure]", "Is 'architecure' a typo"),
        ("[tool\n", "Invalid TOML"),
        (HEADER, "names no layer"),
        (HEADER + 'allow = ["attrs"]', "names no layer"),
        (DOMAIN + "service = []", "Did you mean 'services'?"),
        (DOMAIN + "colour = 1", "Unknown key 'colour'"),
        (DOMAIN + "ports = []", "ports is empty"),
        (DOMAIN + 'ports = "shop.ports"', "ports must be a list of strings"),
        (DOMAIN + "ports = [1]", "ports must be a list of strings"),
        (DOMAIN + 'ports = ["shop/ports.py"]', "'shop/ports.py' is not a module name"),
        (DOMAIN + 'ports = ["shop.port"]', "matches no module. Did you mean 'shop.ports'?"),
        (DOMAIN + 'ports = ["shop.ports", "shop.x"]', "ports: 'shop.x' matches no module"),
        (DOMAIN + 'ports = ["shop.assets"]', "'shop.assets' matches no module"),
        (DOMAIN + 'ports = ["click"]', "There is no package 'click'"),
        (DOMAIN + 'ports = ["shop.domain"]', "'shop.domain' is in both ports and domain"),
        (DOMAIN + 'allow = ["python-dateutil"]', "the name of a distribution"),
        (DOMAIN + 'allow = ["google.protobuf"]', "Write 'google'"),
        (DOMAIN + 'excuses = ["shop.db"]', "Write 'importer -> imported'"),
        (DOMAIN + 'excuses = ["a -> b -> c"]', "does not name one import"),
        (DOMAIN + 'excuses = ["shop.* -> b"]', "does not name one import"),
        (DOMAIN + 'exclude = ["shop.x"]', "exclude: 'shop.x' matches no module"),
        (DOMAIN + 'exclude = ["shop"]', "exclude leaves nothing of 'shop.domain'"),
        (DOMAIN + 'source = ["lib"]', "'lib' is not a folder"),
        (DOMAIN + "source = []", "source is empty"),
        (DOMAIN + 'ignore_type_checking = "no"', "must be true or false"),
        (DOMAIN + "allow_stanchion = 0", "allow_stanchion must be true or false"),
        ((DOMAIN + "# café").encode("cp1252"), "Line 3 is not valid UTF-8"),
        (DOMAIN.encode("utf-16-le"), "Save it as UTF-8"),
    ],
)
def test_a_bad_table_names_the_file_and_the_cause(tmp_path, text, cause):
    write(shop(tmp_path, {"assets/logo.svg": ""}), {"pyproject.toml": text})
    with pytest.raises(ProjectError, match=rf"pyproject\.toml: .*{re.escape(cause)}"):
        analyze(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_the_file_is_read_as_editors_save_it(tmp_path, encoding, newline):
    text = f"\ufeff{HEADER}# café\n{LAYERS}".replace("\n", newline)
    write(shop(tmp_path, {"ports.py": "import shop.db"}), {"pyproject.toml": text.encode(encoding)})
    assert chains(tmp_path) == ["shop.ports -> shop.db"]


@pytest.mark.parametrize(
    ("extra", "refused"),
    [
        ("", False),
        ("allow_stanchion = true", False),
        ("allow_stanchion = false", True),
        ('allow_stanchion = false\nallow = ["stanchion"]', False),
    ],
)
def test_stanchion_can_count_as_any_other_library(tmp_path, extra, refused):
    files = dict.fromkeys(
        ["ports.py", "util.py", "smtp.py"], "from stanchion.errors import Aborted"
    )
    shop(tmp_path, {**files, "orders.py": "import shop.util"}, extra)
    expected = ["shop.orders -> shop.util -> stanchion", "shop.ports -> stanchion"]
    assert chains(tmp_path) == (expected if refused else [])


def test_the_project_is_found_from_inside_it(tmp_path, monkeypatch):
    shop(tmp_path, {"ports.py": "import shop.db"})
    monkeypatch.chdir(tmp_path / "src/shop/db")
    for report in (analyze(), analyze("__init__.py"), analyze("../../../pyproject.toml")):
        assert report.violations[0].chain[0].file == "src/shop/ports.py"


def test_an_inner_project_does_not_borrow_the_outer_table(tmp_path):
    write(shop(tmp_path), {"plugin/pyproject.toml": "[project]"})
    with pytest.raises(ProjectError, match=r"plugin.pyproject\.toml: There is no"):
        analyze(tmp_path / "plugin")


def test_no_project(tmp_path):
    with pytest.raises(ProjectError, match=r"no pyproject\.toml in"):
        analyze(tmp_path)
    with pytest.raises(ProjectError, match="does not exist"):
        analyze(shop(tmp_path) / "typo")
