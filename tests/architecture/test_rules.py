from itertools import permutations

import pytest

from stanchion.architecture import Import, analyze, assert_architecture
from tests.architecture.projects import chains, project, shop

FILES = {
    "domain": "domain/__init__.py",
    "ports": "ports.py",
    "orders": "orders.py",
    "cli": "cli.py",
    "api": "api.py",
    "smtp": "smtp.py",
    "db": "db/__init__.py",
}
PERMITTED = {
    "domain": set(),
    "ports": {"domain"},
    "orders": {"domain", "ports"},
    "cli": {"domain", "ports", "orders"},
    "api": {"domain", "ports", "orders"},
    "smtp": {"domain", "ports", "db"},
    "db": {"domain", "ports", "smtp"},
}


@pytest.mark.parametrize(("importer", "imported"), list(permutations(FILES, 2)))
def test_every_pair_of_layers(tmp_path, importer, imported):
    shop(tmp_path, {FILES[importer]: f"import shop.{imported}"})
    expected = [] if imported in PERMITTED[importer] else [f"shop.{importer} -> shop.{imported}"]
    assert chains(tmp_path) == expected


@pytest.mark.parametrize("importer", FILES)
def test_only_the_core_is_kept_from_third_party_packages(tmp_path, importer):
    code = "from __future__ import annotations\nimport os.path, stanchion, attrs, requests.auth"
    shop(tmp_path, {FILES[importer]: code}, 'allow = ["attrs"]')
    found = [(v.rule, v.chain[-1].imported) for v in analyze(tmp_path).violations]
    in_core = importer in ("domain", "ports", "orders")
    assert found == ([("third-party", "requests")] if in_core else [])


@pytest.mark.parametrize(
    "code",
    [
        "from .. import smtp",
        "from ..smtp import Smtp",
        "from shop.smtp import *",
        "import shop.smtp as mail",
        "from shop import (\n    smtp,\n)",
        "def send():\n    from shop.smtp import Smtp",
        "try:\n    import shop.smtp\nexcept ImportError:\n    pass",
        "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    import shop.smtp",
    ],
)
def test_every_form_of_import_counts(tmp_path, code):
    shop(tmp_path, {"domain/order.py": code})
    assert chains(tmp_path) == ["shop.domain.order -> shop.smtp"]


def test_type_checking_imports_can_be_ignored(tmp_path):
    code = "import typing\nif typing.TYPE_CHECKING:\n    import shop.smtp\nimport shop.db"
    shop(tmp_path, {"ports.py": code}, "ignore_type_checking = true")
    assert chains(tmp_path) == ["shop.ports -> shop.db"]


def test_a_chain_goes_through_modules_in_no_layer(tmp_path):
    shop(tmp_path, {"orders.py": "\nfrom . import util", "util.py": "\n\nimport shop.db"})
    (violation,) = analyze(tmp_path).violations
    assert violation.message == "A service imports a secondary adapter: shop.orders -> shop.db"
    assert violation.chain == (
        Import("shop.orders", 2, "shop.util", "src/shop/orders.py", "from . import util"),
        Import("shop.util", 3, "shop.db", "src/shop/util.py", "import shop.db"),
    )


def test_a_module_in_no_layer_may_import_anything(tmp_path):
    shop(tmp_path, {"main.py": "import shop.cli, shop.db, requests"})
    assert chains(tmp_path) == []


def test_a_fault_is_reported_only_at_the_layer_that_makes_it(tmp_path):
    files = {"cli.py": "import shop.orders", "orders.py": "import shop.smtp", "smtp.py": "import x"}
    assert chains(shop(tmp_path, files)) == ["shop.orders -> shop.smtp"]


def test_each_offending_line_is_reported(tmp_path):
    shop(tmp_path, {"ports.py": "from shop.db import a, b\ndef f():\n    from shop.db import c"})
    assert [v.chain[0].line for v in analyze(tmp_path).violations] == [1, 3]


def test_a_package_init_counts_only_where_it_is_named(tmp_path):
    files = {
        "__init__.py": "from shop.db import connect",
        "ports.py": "import shop.domain",
        "orders.py": "from shop import connect",
    }
    assert chains(shop(tmp_path, files)) == ["shop.orders -> shop -> shop.db"]


def test_the_innermost_entry_decides_the_layer(tmp_path):
    files = {
        "app/__init__.py": "",
        "app/model.py": "import app.web.views",
        "app/webhooks.py": "import flask",
        "app/web/views.py": "import flask, app.web.forms",
        "app/web/forms.py": "",
    }
    project(tmp_path, 'domain = ["app"]\nprimary = ["app.web"]', files)
    assert chains(tmp_path) == ["app.model -> app.web.views", "app.webhooks -> flask"]


def test_every_import_on_a_cycle_is_shown(tmp_path):
    files = {
        "a.py": "from . import b",
        "b.py": "from . import a, c",
        "c.py": "def f():\n    from . import a",
    }
    assert chains(shop(tmp_path, files)) == [
        "shop.a -> shop.b -> shop.a",
        "shop.b -> shop.c -> shop.a -> shop.b",
    ]
    assert {v.rule for v in analyze(tmp_path).violations} == {"cycle"}


def test_reexporting_is_a_cycle_only_if_the_module_imports_the_package_back(tmp_path):
    files = {
        "domain/__init__.py": "from .order import Order\nfrom .money import Money\nfrom . import x",
        "domain/money.py": "",
        "domain/order.py": "from . import money",
    }
    assert chains(shop(tmp_path, files)) == []
    shop(tmp_path, files | {"domain/order.py": "from . import Money"})
    assert chains(tmp_path) == ["shop.domain -> shop.domain.order -> shop.domain"]


def test_the_assertion_carries_the_report(tmp_path):
    assert_architecture(shop(tmp_path))
    assert analyze(tmp_path)
    shop(tmp_path, {"ports.py": "import shop.db"})
    assert not analyze(tmp_path)
    with pytest.raises(AssertionError, match=r"src/shop/ports\.py:1: import shop\.db"):
        assert_architecture(tmp_path)
