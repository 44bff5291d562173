import json
import sys

import pytest

from stanchion.architecture import ProjectError, analyze
from tests.architecture.projects import chains, project, shop, write

BAD_PORT = {"ports.py": "import shop.db"}


@pytest.mark.parametrize(
    ("folder", "extra"), [("shop", ""), ("src/shop", ""), ("lib/py/shop", 'source = ["lib/py"]')]
)
def test_source_folders(tmp_path, folder, extra):
    (violation,) = analyze(shop(tmp_path, BAD_PORT, extra, folder)).violations
    assert violation.chain[0].file == f"{folder}/ports.py"


def test_a_subfolder_without_an_init_file_is_checked(tmp_path):
    shop(tmp_path, {"domain/rules/tax.py": "from ...db import connect"})
    assert chains(tmp_path) == ["shop.domain.rules.tax -> shop.db"]


def test_a_namespace_package_spans_folders_and_distributions(tmp_path):
    table = """
    source = ["a", "b"]
    domain = ["acme.shop"]
    secondary = ["acme.db"]
    allow = ["acme.money"]
    """
    code = "from acme import billing\nimport acme.money.euro\nfrom ..db.sql import connect"
    project(tmp_path, table, {"a/acme/shop/__init__.py": code, "b/acme/db/sql.py": ""})
    assert chains(tmp_path) == ["acme.shop -> acme.billing", "acme.shop -> acme.db.sql"]


def test_top_level_packages_and_modules(tmp_path):
    files = {
        "model.py": "import helpers",
        "helpers.py": "import common.text",
        "common/__init__.py": "",
        "common/text.py": "import storage",
        "storage/__init__.py": "",
        "scripts/__init__.py": "never imported, so never read",
    }
    project(tmp_path, 'domain = ["model"]\nsecondary = ["storage"]', files)
    assert chains(tmp_path) == ["model -> helpers -> common.text -> storage"]


def test_a_folder_of_scripts_does_not_hide_a_third_party_package(tmp_path):
    write(shop(tmp_path, {"orders.py": "import alembic"}), {"alembic/env.py": ""})
    assert chains(tmp_path) == ["shop.orders -> alembic"]


@pytest.mark.parametrize(
    "code", ["from shop.db.pb2 import Row", "from .db.pb2 import Row", "import shop.db.pb2, os"]
)
def test_a_module_that_is_not_generated_yet_has_its_package_s_layer(tmp_path, code):
    assert chains(shop(tmp_path, {"ports.py": code})) == ["shop.ports -> shop.db.pb2"]


def test_a_missing_version_file_makes_no_cycle(tmp_path):
    files = {"__init__.py": "from . import cli", "cli.py": "from ._version import version"}
    assert chains(shop(tmp_path, files)) == []


def test_a_compiled_module_can_be_a_layer(tmp_path):
    files = {"app/model.py": "from . import fast", "app/fast.abi3.so": b"\x7fELF\xff"}
    project(tmp_path, 'domain = ["app.model"]\nsecondary = ["app.fast"]', files)
    assert chains(tmp_path) == ["app.model -> app.fast"]


@pytest.mark.parametrize(
    "content",
    [
        "\ufeff# café\r\nimport shop.db  # é\r\n".encode(),
        "# coding: latin-1\nimport shop.db  # é\n".encode("latin-1"),
        "# coding: cp1252\rimport shop.db  # é\r".encode("cp1252"),
    ],
)
def test_source_files_are_decoded_as_python_does(tmp_path, content):
    (violation,) = analyze(shop(tmp_path, {"ports.py": content})).violations
    assert (violation.chain[0].line, violation.chain[0].code) == (2, "import shop.db  # é")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("\ndef broken(:\n", r"Syntax error in src/shop/util/x\.py:2: def broken\(:"),
        (
            b"\n\n# caf\xe9",
            r"Cannot decode src/shop/util/x\.py:3: The byte 0xe9 is not",
        ),
        (b"# caf\xe9", r"x\.py:1: The byte 0xe9"),
        (b"\xef\xbb\xbf\r\r\xff", r"x\.py:3: The byte 0xff"),
        (b"# coding: cp1252\n\x81", r"x\.py:2: The byte 0x81 is not valid CP1252"),
        (b"x = 1\n\0", r"x\.py:2: This line holds a null byte"),
        ("x = 1".encode("utf-16"), r"x\.py:1: The file is in UTF-16"),
        ("x = 1".encode("utf-16-be"), r"x\.py:1: The file seems to be in UTF-16"),
        ("x = 1".encode("utf-32"), r"x\.py:1: The file is in UTF-32"),
        (b"# coding: hex", r"x\.py:1: hex is no encoding for source"),
        (b"# coding: klingon", r"Cannot decode .*x\.py:1: unknown encoding"),
    ],
)
def test_an_unreadable_file_stops_the_check_unless_excluded(tmp_path, content, cause):
    with pytest.raises(ProjectError, match=cause):
        analyze(shop(tmp_path, {"util/x.py": content}))
    assert analyze(shop(tmp_path, extra='exclude = ["shop.util"]')).ok


def test_a_relative_import_that_leaves_the_project_is_no_crash(tmp_path):
    shop(tmp_path, {"ports.py": "from ....far import away\nimport shop.db"})
    try:
        assert chains(tmp_path) == ["shop.ports -> shop.db"]
    except ProjectError as error:  # Some versions of grimp give up on it.
        assert "Look for a relative import" in str(error)


def test_importing_an_excluded_module_still_counts(tmp_path):
    files = {"ports.py": "import shop.db.vendored", "db/vendored.py": "import shop.cli"}
    shop(tmp_path, files, 'exclude = ["shop.db.vendored"]')
    assert chains(tmp_path) == ["shop.ports -> shop.db.vendored"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")
def test_a_link_to_an_enclosing_folder_is_not_followed(tmp_path):
    shop(tmp_path, BAD_PORT)
    (tmp_path / "src/shop/db/again").symlink_to(tmp_path / "src/shop")
    assert chains(tmp_path) == ["shop.ports -> shop.db"]


def test_nothing_is_run_and_nothing_is_left_behind(tmp_path, monkeypatch):
    shop(tmp_path, {"__init__.py": "open('ran', 'w')", "db/__init__.py": "raise SystemExit"})
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "src")
    before = sorted(tmp_path.rglob("*")), list(sys.path)
    assert analyze().ok
    assert (sorted(tmp_path.rglob("*")), sys.path) == before
    assert "shop" not in sys.modules


def test_an_imported_package_of_the_same_name_is_neither_checked_nor_disturbed(tmp_path):
    project(tmp_path, 'domain = ["json"]', {"json/__init__.py": "import requests"})
    assert chains(tmp_path) == ["json -> requests"]
    assert sys.modules["json"] is json


@pytest.mark.parametrize("init", [{}, {"src/__init__.py": ""}], ids=["namespace", "package"])
@pytest.mark.parametrize(
    "code", ["from src.shop import db", "import src.shop.db", "from src.shop import (\n db,\n)"]
)
def test_an_import_spelled_through_the_source_folder(tmp_path, code, init):
    write(shop(tmp_path, {"cli.py": code, "api.py": "import src.shop.orders"}), init)
    [violation] = analyze(tmp_path).violations
    assert violation.message.endswith("shop.cli -> shop.db")
    assert violation.chain[0].code == code.splitlines()[0]
    assert "src.shop.db" not in analyze(tmp_path).to_json().partition('"layers"')[2]


def test_a_table_spelled_through_the_source_folder(tmp_path):
    files = {
        "src/shop/__init__.py": "",
        "src/shop/web.py": "from shop import util",
        "src/shop/util.py": "from . import db",
        "src/shop/db.py": "",
    }
    project(tmp_path, 'primary = ["src.shop.web"]\nsecondary = ["src.shop.db"]', files)
    assert chains(tmp_path) == ["src.shop.web -> src.shop.util -> src.shop.db"]


def test_both_spellings_make_one_cycle_and_share_exclude(tmp_path):
    files = {"a.py": "import lib.py.shop.b", "b.py": "import shop.a", "old.py": "print 1"}
    extra = 'source = ["lib/py", "."]\nexclude = ["shop.old"]'
    assert chains(shop(tmp_path, files, extra, "lib/py/shop")) == ["shop.a -> shop.b -> shop.a"]


def test_the_folder_above_the_source_need_not_be_listed(tmp_path):
    shop(tmp_path, {"cli.py": "from src.shop import db"}, 'source = ["src"]')
    assert chains(tmp_path) == ["shop.cli -> shop.db"]


def test_a_file_that_a_package_hides_is_not_read(tmp_path):
    assert chains(shop(tmp_path, {"db.py": "import shop.cli", "a.b.py": "import shop.cli"})) == []
