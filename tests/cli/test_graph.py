import re

import pytest

from tests.cli.projects import refusal, run, write


@pytest.fixture
def shop():
    write("shop/__init__.py")
    write(
        "shop/db.py", "\n@service\nclass Db: ...\n@factory(name='replica')\ndef copy() -> Db: ..."
    )
    for package, needs in ("billing", "Db"), ("orders", "Billing"), ("web", "Orders"):
        code = f"""
        from shop.{"db" if needs == "Db" else f"{needs.lower()}.main"} import {needs}
        @service
        class {package.title()}:
            def __init__(self, need: {needs}): ...
        """
        write(f"shop/{package}/main.py", code)


def titles(*options):
    return sorted(re.findall(r'\["([\w.]+)', run("graph", "shop", *options).stdout))


def test_a_focus(shop):
    assert titles("--focus", "Orders", "--depth", "1") == ["Billing", "Orders", "Web"]
    assert titles("--focus", "Db", "--name", "replica") == ["Db"]
    assert "Did you mean 'Orders'?" in refusal("graph", "shop", "--focus", "Order")
    assert refusal("graph", "shop", "--depth", "1") == "--depth needs --focus."


def test_packages(shop):
    packages = ["shop.billing", "shop.db", "shop.orders", "shop.web"]
    assert titles("--collapse") == packages
    assert titles("--group")[-4:] == packages
    assert titles("--collapse", "--parts", "1") == ["shop"]
    assert titles("--collapse", "--focus", "Web", "--depth", "1") == packages[2:]


@pytest.mark.parametrize(
    ("users", "name", "excess"),
    [(500, "C", None), (501, "C", "501 links, of at most 500"), (100, "C" * 500, "characters")],
    ids=["fits", "links", "text"],
)
def test_a_diagram_that_mermaid_would_refuse_gets_a_warning(users, name, excess):
    user = "\n@service\nclass {}:\n    def __init__(self, db: Db): ..."
    classes = "".join(user.format(f"{name}{number}") for number in range(users))
    write("shop.py", f"\n@service\nclass Db: ...{classes}")
    result = run("graph", "shop")
    assert (result.exit_code, result.stdout.count("-->")) == (0, users)
    assert excess in result.stderr if excess else not result.stderr
    assert not run("graph", "shop", "-f", "dot").stderr
