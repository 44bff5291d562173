import importlib
import subprocess
import sys

import pytest

from stanchion import BindingConflictError, Container, Profile, adapter
from tests.wiring.parts import FakeMail, Mail, Smtp


def declaring(name):
    return f"from stanchion import service\n@service\nclass {name}: ...\n"


def names(container):
    return sorted(key.__name__ for key in container.list_registered())


def test_takes_the_whole_package_and_nothing_else(project):
    project.write("app/__init__.py", "import app_tools")
    project.write("app/__main__.py", "raise SystemExit")
    project.write("app/orders.py", declaring("Orders"))
    project.write("app/no_init/deep/mail.py", declaring("Mail"))
    project.write("app_tools.py", declaring("Tool"))
    assert names(Container(packages="app")) == ["Mail", "Orders"]
    assert names(Container(packages=["app.orders", sys.modules["app_tools"]])) == ["Orders", "Tool"]


def test_module_that_fails_to_import_is_never_skipped(project):
    project.write("app/good.py", declaring("Good"))
    project.write("app/worse.py", declaring("Half") + "import not_installed")
    c = Container()
    with pytest.raises(ModuleNotFoundError) as caught:
        c.scan("app")
    assert caught.value.__notes__ == ["while importing app.worse to scan app"]
    assert c.is_empty()
    assert names(Container(Profile.TEST)) == ["Good"]


def test_nothing_outside_allowed_packages_is_imported(project):
    project.write("app/orders.py", declaring("Orders"))
    project.write("app_tools.py")
    with pytest.raises(ValueError, match="allowed_packages"):
        Container(packages=["app", "app_tools"], allowed_packages=["app"])
    assert not {"app", "app_tools"} & set(sys.modules)
    assert names(Container(packages="app.orders", allowed_packages=["app"])) == ["Orders"]


def test_scan_is_repeatable_and_atomic():
    @adapter.for_(Mail, profile=Profile.PRODUCTION)
    class Real(Smtp): ...

    @adapter.for_(Mail, profile=Profile.TEST)
    class Fake(FakeMail): ...

    c = Container()
    with pytest.raises(BindingConflictError, match="give the container a profile"):
        c.scan()
    c.scan(profile="test")
    fake = c[Mail]
    c.scan()
    with pytest.raises(BindingConflictError):
        c.scan(profile=Profile.PRODUCTION)
    assert (c[Mail], c.active_profile) == (fake, Profile.TEST)


def test_module_that_is_run_again_replaces_its_components(project):
    module = project.load("""
        from stanchion import adapter
        from tests.wiring.parts import Mail, Smtp

        @adapter.for_(Mail)
        class Real(Smtp): ...
    """)
    importlib.reload(module)
    assert type(Container(Profile.TEST)[Mail]) is module.Real
    del sys.modules["sample"]
    assert type(Container(packages="sample")[Mail]) is sys.modules["sample"].Real


def test_decorator_above_a_factory_is_not_lost(project):
    module = project.load("""
        import functools
        from stanchion import factory

        def loud(function):
            return functools.wraps(function)(lambda: function().upper())

        @loud
        @factory
        def greeting() -> str:
            return "hello"
    """)
    assert Container(packages="sample")[str] == "HELLO"
    assert Container(packages="sample", components=[module.greeting])[str] == "HELLO"


def run(project, *arguments):
    command = [sys.executable, "-W", "error", *arguments]
    done = subprocess.run(command, cwd=project.root, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("arguments", [["-m", "app.main"], ["app/main.py"]])
def test_script_that_is_also_imported(project, arguments):
    project.write(
        "app/main.py",
        """
        import sys
        from typing import Protocol
        from stanchion import Container, adapter, service

        class Mail(Protocol): ...

        @adapter.for_(Mail)
        class Smtp: ...

        @service
        class Db: ...

        if __name__ == "__main__":
            sys.path.append(".")
            c = Container(packages="app")
            from app.orders import Orders
            print(len(c), c[Orders].got == (c[Mail], c[Db]), type(c[Mail]) is Smtp)
        """,
    )
    project.write(
        "app/orders.py",
        """
        from stanchion import service
        from app.main import Db, Mail

        @service
        class Orders:
            def __init__(self, mail: Mail, db: Db):
                self.got = mail, db
        """,
    )
    assert run(project, *arguments) == ["3", "True", "True"]


def test_script_in_a_spawned_process(project):
    project.write(
        "main.py",
        """
        import multiprocessing
        from stanchion import Container, service

        @service
        class Db: ...

        def work():
            print(Container("test").is_registered(Db))

        if __name__ == "__main__":
            process = multiprocessing.get_context("spawn").Process(target=work)
            process.start()
            process.join()
        """,
    )
    assert run(project, "main.py") == ["True"]


@pytest.mark.parametrize("exclude", ["app.alembic", "*.alembic", ["app.alem*", "other"], "*.env"])
def test_excluded_modules_are_not_imported(project, exclude):
    project.write("app/alembic/env.py", "raise SystemExit('a migration has run')")
    project.write("app/core.py", "from stanchion import service\n@service\nclass Core: ...")
    given_later, remembers = Container(), Container(exclude=exclude)
    given_later.scan("app", exclude=exclude)
    remembers.scan("app")
    for c in Container(packages="app", exclude=exclude), given_later, remembers:
        assert [key.__name__ for key in c.list_registered()] == ["Core"]


def test_excluded_module_gives_nothing_though_it_has_been_imported(project):
    project.load("from stanchion import service\n@service\nclass Core: ...")
    assert Container("test", exclude="sample").is_empty()
    assert len(Container("test", exclude="sam")) == 1
    with pytest.raises(ValueError, match="dotted module names"):
        Container(exclude="alembic/env.py")
