import json
import re
import sys

from stanchion import Container
from tests.cli.projects import SHOP, run, write

BROKEN = """
    class Mail(Protocol): ...

    @adapter.for_(Mail, profile=Profile.TEST)
    class Outbox: ...

    @service(scope=Scope.REQUEST)
    class Orders:
        def __init__(self, mail: Mail): ...

    @factory(profile=Profile.PRODUCTION)
    def report(orders: Orders) -> str: ...
"""

SCOPED = """
    @service(scope="batch")
    class Batch:
        def __init__(self, tenant: "Tenant"): ...

    @service(scope="tenant")
    class Tenant: ...
"""


def test_every_declared_profile_is_checked_and_nothing_is_constructed():
    write("shop.py", SHOP)
    result = run("check", "shop")
    assert result.exit_code == 0
    assert result.stdout.splitlines() == [
        "perf: ok, 2 bindings",
        "production: ok, 2 bindings",
        "test: ok, 2 bindings",
    ]


def test_every_problem_is_listed_with_its_place():
    write("shop.py", BROKEN)
    result = run("check", "shop")
    assert result.exit_code == 1
    heading, first, second, other = [x for x in result.stdout.splitlines() if x[:4] != "    "]
    assert (heading, other) == ("production: 2 problems", "test: ok, 2 bindings")
    assert first.startswith("  shop.py:7: Mail has no adapter in profile PRODUCTION")
    assert second.startswith("  shop.py:11: report (singleton) would hold on to Orders")
    assert "declared at" not in result.stdout


def test_chosen_profiles_alone_are_checked():
    write("shop.py", BROKEN)
    assert run("check", "shop", "-p", "test").exit_code == 0
    result = run("check", "shop", "-p", "test", "-p", "staging")
    assert result.stdout.startswith("test: ok, 2 bindings\nstaging: 1 problem\n")


def test_json():
    write("shop.py", BROKEN)
    result = run("check", "shop", "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["ok"], report["profiles"]) == (
        1,
        False,
        ["production", "test"],
    )
    assert [(p["profile"], p["error"], p["file"], p["line"]) for p in report["problems"]] == [
        ("production", "AdapterNotFoundError", "shop.py", 7),
        ("production", "CaptiveDependencyError", "shop.py", 11),
    ]
    clean = json.loads(run("check", "shop", "-p", "test", "--json").stdout)
    assert clean == {"ok": True, "profiles": ["test"], "problems": []}


def test_json_for_a_failed_import_and_for_a_wrong_call():
    write("shop.py", "\nprint('hello')\n1 / 0")
    [problem] = json.loads(run("check", "shop", "--json").stdout)["problems"]
    assert (problem["error"], problem["file"], problem["line"]) == (
        "ZeroDivisionError",
        "shop.py",
        3,
    )
    result = run("check", "shpo", "--json")
    assert result.exit_code == 2
    assert "Did you mean 'shop'?" in json.loads(result.stdout)["error"]


def test_a_container_made_on_import_reports_all_its_problems():
    write("shop.py", BROKEN)
    write("app.py", "\ncontainer = Container('production', packages='shop')")
    problems = json.loads(run("check", "app:container", "--json").stdout)["problems"]
    assert [problem["line"] for problem in problems] == [7, 11]


def test_named_scopes_are_put_in_an_order_that_works():
    write("shop.py", SCOPED)
    assert run("check", "shop").stdout.splitlines() == [
        "shop: ok, 2 bindings",
        "  Named scopes, inferred, outermost first: tenant, batch",
    ]


def test_named_scopes_that_are_given_are_taken_as_they_are():
    write("shop.py", SCOPED)
    assert run("check", "shop", "--scope", "tenant", "--scope", "batch").exit_code == 0
    assert "would hold on" in run("check", "shop", "--scope", "batch", "--scope", "tenant").stdout
    assert "does not declare" in run("check", "shop", "--scope", "tenant").stdout


def test_a_package_that_needs_instances_points_to_its_function():
    code = """
        class Settings: ...
        @service
        class Db:
            def __init__(self, settings: Settings): ...
        def make(): return Container(packages="shop", instances={Settings: Settings()})
    """
    write("shop.py", code)
    assert run("check", "shop").stdout.endswith("makes its container: module:function.\n")
    assert run("check", "shop:make").stdout == "shop:make: ok, 2 bindings\n"


def test_scope_orders_are_learned_and_not_tried_one_by_one(monkeypatch):
    chain = "".join(
        f"\n@service(scope='s{n}')\nclass S{n}:\n    def __init__(self, outer: 'S{n + 1}'): ..."
        for n in range(8)
    )
    good = f"{chain}\n@service(scope='s8')\nclass S8: ..."
    write("shop.py", good)
    write("app.py", f"{good}\n@service\nclass Captor:\n    def __init__(self, s: S0): ...")
    orders = []

    def counting(*args, scopes, **options):
        orders.append(scopes)
        return Container(*args, scopes=scopes, **options)

    monkeypatch.setattr("stanchion.cli._targets.Container", counting)
    assert "first: s8, s7, s6, s5, s4, s3, s2, s1, s0\n" in run("check", "shop").stdout
    orders.clear()
    assert run("check", "app").stdout.startswith("app: 1 problem\n")
    assert len(orders) <= 3


def test_scopes_that_hold_each_other_are_one_problem():
    code = """
    @service(scope="tenant")
    class Report:
        def __init__(self, batch: Batch): ...
    """
    write("shop.py", SCOPED + code)
    assert run("check", "shop").stdout.startswith("shop: 1 problem\n")


def test_searches_the_source_for_uses_of_an_undeclared_lifecycle_class():
    write(
        "app.py",
        """
        from stanchion import lifecycle

        @service
        class Other: ...

        @lifecycle
        class Consumer:
            async def initialize(self): ...
            async def dispose(self): ...
        """,
    )
    assert "Consumer has @lifecycle but is no component" in run("check", "app").stdout


def test_warnings_are_listed_and_strict_fails_on_them():
    write("shop.py", SHOP)
    assert run("check", "shop", "--strict").exit_code == 0
    write(
        "app.py",
        """
        @service
        class Pool:
            async def initialize(self): ...
            async def dispose(self): ...

        made = Container(components=[Pool])
        """,
    )
    for target in "app", "app:made":
        sys.modules.pop("app", None)
        result = run("check", target)
        heading, warning = result.stdout.splitlines()
        assert (result.exit_code, heading) == (0, f"{target}: 1 binding, 1 warning")
        assert re.match(r"  app.py:\d+: warning: Pool has initialize\(\)", warning)
    result = run("check", "app", "--strict", "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["ok"], report["problems"]) == (1, False, [])
    assert [warning["error"] for warning in report["warnings"]] == ["StanchionWarning"]


def test_excluded_modules_are_not_imported():
    write("shop/core.py", SHOP)
    write("shop/alembic/env.py", "raise RuntimeError('a migration has run')")
    assert run("check", "shop").exit_code == 1
    for command in "check", "graph":
        assert run(command, "shop", "--exclude", "*.alembic").exit_code == 0
    assert "--exclude takes" in run("check", "shop", "--exclude", "a/b.py").stderr
    assert "is for a package" in run("check", "shop.core:x", "--exclude", "a").stderr
