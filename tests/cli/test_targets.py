from pathlib import Path

import pytest

from tests.cli.projects import SHOP, refusal, run, write

APP = """
    container = Container("test", packages="shop")
    def fixed(): return Container("test", packages="shop")
    def by_default(debug=False, profile="test"): return Container(profile, packages="shop")
    def required(profile, /): return Container(profile, packages="shop")
    def demanding(url): ...
    def forgetful(): ...
    async def later(): ...
    def raising(): raise KeyError("DATABASE_URL")
    class holder: inner = container
    number = 1
"""


@pytest.fixture
def shop():
    write("shop/__init__.py")
    write("shop/orders.py", SHOP)
    write("app.py", APP)


@pytest.mark.parametrize("target", ["shop", "shop.orders", "src/shop/", "src/shop/orders.py"])
def test_a_src_layout_is_found_by_name_or_path(target):
    write("src/shop/__init__.py")
    write("src/shop/orders.py", SHOP)
    assert run("check", target, "-p", "test").stdout == "test: ok, 2 bindings\n"


@pytest.mark.parametrize(
    "target",
    ["app:container", "app:fixed", "app:by_default", "app:holder.inner", "app.py:container"],
)
@pytest.mark.parametrize("options", [[], ["--profile", "TEST"]])
def test_a_container_or_a_function(shop, target, options):
    result = run("explain", target, "Mail", *options)
    assert (result.stdout.split()[:3], result.stderr) == (["Mail", "->", "Outbox"], "")


@pytest.mark.parametrize("target", ["shop", "app:by_default", "app:required"])
def test_the_profile_is_passed_on(shop, target):
    assert "Smtp" in run("explain", target, "Mail", "-p", "production").stdout


@pytest.mark.parametrize("default", ["", "='test'"])
def test_the_profiles_of_a_function_are_found_though_only_its_call_imports_them(default):
    write("shop.py", SHOP)
    write("app.py", f"\ndef make(profile{default}): return Container(profile, packages='shop')")
    titles = [line.partition(":")[0] for line in run("check", "app:make").stdout.splitlines()]
    assert titles == ["perf", "production", "test"]


def test_a_profile_that_was_not_asked_for_is_announced(shop):
    result = run("graph", "shop")
    assert "Smtp" in result.stdout
    assert result.stderr == "Using the profile production. Others, for --profile: perf, test.\n"


def test_among_profiles_of_its_own_the_user_chooses():
    write("shop.py", "\n@factory(profile=['eu', 'us'])\ndef region() -> str: ...")
    assert refusal("graph", "shop") == "Choose a profile with --profile: eu, us."


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("shpo", "Cannot find the package or module 'shpo'. Did you mean 'shop'?"),
        ("shop.order", "Did you mean 'shop.orders'?"),
        ("shpo.orders", "Did you mean 'shop.orders'?"),
        ("shop/order.py", "There is no file or folder 'shop/order.py'. Did you mean 'shop"),
        (".", "'.' is a project's folder, not a package. The packages in it: shop."),
        ("shop..orders", "is not the name of a package"),
        (":container", "is not the name of a package"),
        ("app:contaner", "app has no attribute 'contaner'. Did you mean 'container'?"),
        ("shop -p prodution", "profile 'prodution'. Did you mean 'production'?"),
        ("shop -p zzz", "There are: perf, production, test."),
        ("shop --profile=", "--profile needs a name."),
        ("app:by_default -p tset", "Did you mean 'test'?"),
        ("app:container -p production", "takes no profile, and has the profile test."),
        ("app:fixed -p production", "takes no profile, and has the profile test."),
        ("app:demanding", "app:demanding needs url"),
        ("app:forgetful", "returned NoneType, not a Container"),
        ("app:later", "app:later is async"),
        ("app:number", "app:number is of type int"),
        ("app", "app declares no components"),
        ("app:fixed --scope tenant", "--scope is for a package"),
        ("shop --scope request", "--scope takes names of your own"),
    ],
)
@pytest.mark.parametrize("command", ["check", "graph"])
def test_a_wrong_call_gets_one_line(shop, command, call, message):
    assert message in refusal(command, *call.split())


def test_a_function_that_raises_is_a_finding(shop):
    result = run("graph", "app:raising")
    assert (result.exit_code, result.stdout) == (1, "")
    assert result.stderr == "app.py:9: KeyError: 'DATABASE_URL'\n"
    assert "Traceback (most recent" in run("graph", "app:raising", "--traceback").stderr


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("import shop_extras", "ModuleNotFoundError: No module named 'shop_extras'"),
        ("import json; json.loads('')", "JSONDecodeError: Expecting value"),
        ("def (", "SyntaxError: invalid syntax"),
        ("raise SystemExit(0)", "SystemExit: 0"),
    ],
)
@pytest.mark.parametrize("file", ["shop.py", "shop/db.py"])
def test_a_module_that_does_not_import_is_a_finding(file, code, message):
    write(file, f"\n{code}")
    result = run("graph", "shop")
    assert result.exit_code == 1
    assert result.stderr.replace("\\", "/").startswith(f"{file}:2: {message}")


def test_ctrl_c_is_not_taken_for_a_finding():
    write("shop.py", "\nraise KeyboardInterrupt")
    assert run("check", "shop").exit_code == 130


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x = 1\r\n".encode("utf-16"), "1: The file is in UTF-16"),
        ("x = 1\r\n".encode("utf-16-le"), "1: The file seems to be in UTF-16"),
        (b"x = 1\ny = 2\0", "2: This line holds a null byte"),
        (b"\n\nx = 'caf\xe9'", "3: The byte 0xe9 is not valid UTF-8"),
        (b"\n\n\xa0x = 1", "3: The byte 0xa0 is not valid UTF-8"),
        (b"# coding: klingon", "1: unknown encoding"),
    ],
)
@pytest.mark.parametrize("init", ["", "\nimport json, shop.db.tables"], ids=["scanned", "imported"])
@pytest.mark.parametrize("call", ["graph shop", "timeline app:make"])
def test_a_file_that_python_cannot_read_is_named(content, message, init, call):
    write("shop/__init__.py", init)
    write("shop/db/__init__.py")
    write("app.py", "\ndef make(): return Container(packages='shop')")
    Path("shop/db/tables.py").write_bytes(content)
    result = run(*call.split())
    assert result.exit_code == 1
    assert result.stderr.replace("\\", "/").startswith(f"shop/db/tables.py:{message}")


@pytest.mark.parametrize("target", ["app", "app:make"])
def test_an_exception_that_cannot_be_written_to_is_reported_as_itself(target):
    code = """
    import dataclasses
    @dataclasses.dataclass(frozen=True)
    class Frozen(Exception): ...
    def make(): raise Frozen
    """
    write("app.py", code + "make()" * (target == "app"))
    assert run("graph", target).stderr == "app.py:5: Frozen\n"
