"""An app as the target. Each framework is imported once, into this process."""

import pytest

from tests.cli.projects import refusal, resource, run, run_process, write

PARTS = resource("Db", "print('started')") + "    class Unbound: ...\n"

# For each framework: the lines that make `app`, with a handler that injects HINT.
APPS = {
    "fastapi": """
        from fastapi import FastAPI
        app = FastAPI()
        @app.get("/")
        async def home(db: Inject[HINT]): ...
        setup(app, container)""",
    "starlette": """
        from starlette.applications import Starlette
        from starlette.routing import Route
        @inject
        async def home(request, db: Inject[HINT]): ...
        app = Starlette(routes=[Route("/", home)])
        setup(app, container)""",
    "litestar": """
        from litestar import Litestar, get
        @get("/")
        @inject
        async def home(db: Inject[HINT]) -> None: ...
        app = Litestar([home], logging_config=None)
        setup(app, container)""",
    "asgi": """
        @inject
        async def home(scope, receive, send, db: Inject[HINT]): ...
        app = setup(home, container)""",
    "flask": """
        from flask import Flask
        app = Flask("app")
        setup(app, container)
        @app.get("/")
        def home(db: Inject[HINT]): ...""",
}


def write_app(framework, hint="Db", more=""):
    code = f"""
    from stanchion.integrations.{framework} import *
    def create_app():
        container = Container(components=[Db]){APPS[framework].replace("HINT", hint)}
        return app
    {more}"""
    write("app.py", PARTS + code)


@pytest.mark.parametrize("framework", APPS)
@pytest.mark.parametrize("target", ["app:app", "app:create_app"])
def test_an_app_or_its_factory_is_checked_and_not_started(framework, target):
    write_app(framework, more="app = create_app()")
    result = run("check", target)
    assert (result.stdout, result.stderr) == (f"{target}: ok, 1 binding\n", "")


@pytest.mark.parametrize("framework", APPS)
def test_what_a_handler_injects_is_checked(framework):
    write_app(framework, "Unbound")
    result = run("check", "app:create_app")
    assert result.exit_code == 1
    assert "Unbound" in result.stdout


@pytest.mark.parametrize(
    "call", ["explain app:app Db", "graph app:app", "timeline app:app", "chaos app:create_app"]
)
def test_every_command_takes_one(call):
    write_app("flask", more="app = create_app()")
    result = run(*call.split())
    assert result.exit_code == 0
    assert ("0 findings" if "chaos" in call else "Db") in result.stdout


def test_middleware_around_the_app():
    wrap = (
        "from starlette.middleware.gzip import GZipMiddleware; app = GZipMiddleware(create_app())"
    )
    write_app("starlette", more=wrap)
    assert run("check", "app:app").stdout == "app:app: ok, 1 binding\n"


@pytest.mark.parametrize(
    ("more", "call", "message"),
    [
        ("", "check", "app:other is an app, but setup() has not been called on it."),
        ("create_app()", "check", "app:other is an app, but not one that setup() was called on."),
        ("other = create_app()", "chaos", "is always the same one"),
    ],
)
def test_an_app_that_will_not_do(more, call, message):
    write_app("flask", more=f"import flask; other = flask.Flask('other'); {more}")
    assert message in refusal(call, "app:other")


def test_django():
    code = """
    from django.conf import settings
    from django.core.wsgi import get_wsgi_application
    from stanchion.integrations.django import setup
    urlpatterns = []
    middleware = ["stanchion.integrations.django.ScopeMiddleware"]
    settings.configure(ROOT_URLCONF="app", MIDDLEWARE=middleware)
    application = setup(get_wsgi_application(), Container(components=[Db]))
    """
    write("app.py", PARTS + code)
    result = run_process("check", "app:application")  # Its settings belong to the process.
    assert (result.stdout, result.stderr) == ("app:application: ok, 1 binding\n", "")


def test_a_command_is_never_run_to_see_what_it_makes():
    code = """
    import click
    from stanchion.integrations.click import setup
    ready, other = click.Command("ready"), click.Command("other")
    setup(ready, lambda: Container(components=[Db]))
    """
    write("app.py", PARTS + code)
    assert run("check", "app:ready").stdout == "app:ready: ok, 1 binding\n"
    assert refusal("check", "app:other").endswith("setup() has not been called on it.")
