import json
from graphlib import CycleError, TopologicalSorter
from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stanchion.architecture import Import, analyze, assert_architecture
from stanchion.architecture._tangles import find_tangles
from tests.architecture.projects import chains, project, shop, write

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


@pytest.mark.parametrize("other", FILES)
def test_the_contract_layer(tmp_path, other):
    extra = 'contract = ["shop.contracts"]'
    shop(tmp_path, {"contracts.py": f"import pytest, shop.{other}"}, extra)
    assert analyze(tmp_path).ok == (other in ("domain", "ports"))
    shop(tmp_path, {"contracts.py": "", FILES[other]: "import shop.contracts"}, extra)
    assert analyze(tmp_path).ok == (other in ("cli", "api"))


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


@pytest.mark.parametrize("importer", ["orders.py", "util2.py"])
def test_the_init_of_a_helper_package_counts(tmp_path, importer):
    files = {
        "util/__init__.py": "import shop.db",
        "util/text.py": "",
        "orders.py": "import shop.util2",
    }
    shop(tmp_path, files | {importer: "from shop.util.text import slug"})
    [violation] = analyze(tmp_path).violations
    assert violation.message.endswith("orders -> shop.db, through the __init__.py of shop.util")
    assert [(each.imported, each.code) for each in violation.chain[-2:]] == [
        ("shop.util", "from shop.util.text import slug"),
        ("shop.db", "import shop.db"),
    ]


@pytest.mark.parametrize("outer", ["", '"app.io", '], ids=["no layer", "a forbidden layer"])
def test_the_init_of_a_package_around_a_permitted_entry_counts(tmp_path, outer):
    files = {
        "app/orders.py": "import app.io.ports",
        "app/io/__init__.py": "",
        "app/io/ports.py": "",
        "app/io/db.py": "",
    }
    table = f'services = ["app.orders"]\nports = ["app.io.ports"]\nsecondary = [{outer}"app.io.db"]'
    assert chains(project(tmp_path, table, files)) == []
    project(tmp_path, table, {"app/io/__init__.py": "from . import db"})
    assert chains(tmp_path) == ["app.orders -> app.io -> app.io.db"]


def test_an_init_that_ran_on_the_way_to_the_importer_does_not_count_later(tmp_path):
    files = {"__init__.py": "import shop.db", "orders.py": "import common", "util.py": ""}
    write(shop(tmp_path, files), {"src/common.py": "import shop.util"})
    assert chains(tmp_path) == []


def test_an_import_is_reported_once_for_each_entry_that_it_brings_in(tmp_path):
    files = {"db/a.py": "", "db/b.py": "", "util.py": "import shop.db.a, shop.db.b, shop.smtp"}
    assert chains(shop(tmp_path, files | {"orders.py": "import shop.util"})) == [
        "shop.orders -> shop.util -> shop.db.a",
        "shop.orders -> shop.util -> shop.smtp",
    ]


def test_a_tangle_is_one_violation_with_the_import_that_breaks_it(tmp_path):
    files = {
        "a.py": "from . import b",
        "b.py": "from . import a, c",
        "c.py": "def f():\n    from . import a",
    }
    report = analyze(shop(tmp_path, files))
    [violation] = report.violations
    assert (violation.rule, violation.modules) == ("cycle", ("shop.a", "shop.b", "shop.c"))
    assert chains(tmp_path) == ["shop.a -> shop.b -> shop.a"]
    assert str(report).splitlines()[:4] == [
        "Import tangle of 3 modules: shop.a, shop.b, shop.c",
        "  Removing 1 import would leave no cycle in it:",
        "  shop.a -> shop.b",
        "    src/shop/a.py:1: from . import b",
    ]


def test_a_long_list_of_cuts_is_whole_only_in_json(tmp_path):
    everything = "from . import " + ", ".join(f"m{n}" for n in range(10))
    report = analyze(shop(tmp_path, {f"m{n}.py": everything for n in range(10)}))
    assert "  ... and 25 more. --json lists them all." in str(report).splitlines()
    [violation] = json.loads(report.to_json())["violations"]
    assert (len(violation["modules"]), len(violation["cuts"])) == (10, 45)


@settings(derandomize=True, deadline=None, database=None)
@given(st.sets(st.tuples(*[st.sampled_from("abcdefghi")] * 2).filter(lambda p: p[0] != p[1])))
def test_the_cuts_leave_no_cycle_and_none_is_needless(pairs):
    def has_cycle(pairs):
        sorter = TopologicalSorter()
        for pair in pairs:
            sorter.add(*pair)
        try:
            sorter.prepare()
        except CycleError:
            return True
        return False

    imports = [Import(importer, 1, imported, "", "") for importer, imported in sorted(pairs)]
    violations = [tangle.as_violation() for tangle in find_tangles(imports)]
    cuts = {(each.importer, each.imported) for found in violations for each in found.cuts}
    assert not has_cycle(pairs - cuts)
    assert all(has_cycle(pairs - cuts | {cut}) for cut in cuts)
    assert all(found.chain[0].importer == found.chain[-1].imported for found in violations)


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
