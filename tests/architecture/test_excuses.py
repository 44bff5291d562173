import pytest

from stanchion.architecture import StaleExcuse, analyze
from tests.architecture.projects import chains, shop

INDIRECT = {"orders.py": "import shop.util", "util.py": "import shop.db"}
INIT = {
    "orders.py": "import shop.util.text",
    "util/__init__.py": "import shop.db",
    "util/text.py": "",
}


def test_an_excuse_covers_one_import_only(tmp_path):
    files = {"orders.py": "import shop.db, shop.smtp", "ports.py": "import shop.db"}
    shop(tmp_path, files, 'excuses = ["shop.orders->shop.db"]')
    assert chains(tmp_path) == ["shop.orders -> shop.smtp", "shop.ports -> shop.db"]


@pytest.mark.parametrize(
    ("files", "excuses"),
    [
        (INDIRECT, ["shop.orders -> shop.util"]),
        (INDIRECT, ["shop.util -> shop.db"]),
        (INDIRECT, ["shop.orders -> shop.util", "shop.util -> shop.db"]),
        (INIT, ["shop.orders -> shop.util"]),
        (INIT, ["shop.orders -> shop.util.text"]),
        (INIT, ["shop.util -> shop.db"]),
        ({"ports.py": "from yaml.error import Mark"}, ["shop.ports -> yaml"]),
        ({"a.py": "import shop.b", "b.py": "import shop.a"}, ["shop.b -> shop.a"]),
    ],
)
def test_any_link_of_a_chain_can_be_excused(tmp_path, files, excuses):
    assert not analyze(shop(tmp_path, files)).ok
    assert analyze(shop(tmp_path, files, f"excuses = {excuses}")).ok


def test_another_route_is_not_excused(tmp_path):
    files = INDIRECT | {"util.py": "import shop.db, shop.more", "more.py": "import shop.db"}
    shop(tmp_path, files, 'excuses = ["shop.util -> shop.db"]')
    assert chains(tmp_path) == ["shop.orders -> shop.util -> shop.more -> shop.db"]


@pytest.mark.parametrize(
    ("importer", "imported", "reason"),
    [
        ("shop.orders", "shop.db", "there is no such import"),
        ("shop.gone", "shop.db", "there is no such import"),
        ("shop.orders", "shop.ports", "the import breaks no rule"),
        ("shop.main", "shop.db", "the import breaks no rule"),
    ],
)
def test_a_stale_excuse_fails_the_check(tmp_path, importer, imported, reason):
    files = {"orders.py": "import shop.ports", "main.py": "import shop.db"}
    report = analyze(shop(tmp_path, files, f'excuses = ["{importer} -> {imported}"]'))
    assert report.stale_excuses == (StaleExcuse(importer, imported, reason),)
    assert not report.ok
    assert f"Stale excuse: {importer} -> {imported}" in str(report)
