"""A Django project that lasts for one test, in the test's own process."""

import gc
import sys
import types
from contextlib import contextmanager

import django
from django.conf import settings
from django.test import override_settings

from stanchion.integrations._django.views import _marked
from tests.integrations.life_cycle.hosts import bridge_to, serve_asgi, serve_wsgi


@contextmanager
def django_settings(*middleware):
    """Gives the list of URL patterns to fill. The middleware lies inside the scope."""
    gc.collect()  # setup checks every marked view that still exists, also another test's.
    project = types.ModuleType("test_project")
    vars(project).update({each.__name__: each for each in middleware}, urlpatterns=[])
    if not settings.configured:
        settings.configure(SECRET_KEY="secret", LOGGING_CONFIG=None)
        django.setup()
    options = {
        "ROOT_URLCONF": project,
        "MIDDLEWARE": [
            "stanchion.integrations.django.ScopeMiddleware",
            *(f"test_project.{each.__name__}" for each in middleware),
        ],
        "ALLOWED_HOSTS": ["127.0.0.1"],
        "REST_FRAMEWORK": {"UNAUTHENTICATED_USER": None, "DEFAULT_AUTHENTICATION_CLASSES": []},
    }
    sys.modules["test_project"] = project
    try:
        with override_settings(**options):
            yield project.urlpatterns
    finally:
        del sys.modules["test_project"]
        # Ninja keeps each API for ever, and with it the views that a later setup would check.
        for view in [view for view in _marked if "<locals>" in view.__qualname__]:
            del _marked[view]


@contextmanager
def serve_django(container, *, asgi):
    from django.core.handlers.asgi import ASGIHandler
    from django.core.handlers.wsgi import WSGIHandler

    from stanchion.integrations.django import setup

    if asgi:
        with serve_asgi(setup(ASGIHandler(), container)) as served:
            yield served
    else:
        with bridge_to(container) as bridge, serve_wsgi(setup(WSGIHandler(), bridge)) as served:
            yield served
