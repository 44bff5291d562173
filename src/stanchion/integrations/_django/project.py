"""The host of the process's one Django project, and the unit of work that is using it."""

from __future__ import annotations

from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any

from django.conf import settings
from django.http import HttpRequest
from django.utils.module_loading import import_string

from .._bridge.sharing import SharedBridge
from .._http.hosts import BlockingHttpHost
from .._work.in_thread import ThreadWork
from .._work.outcome import was_caught_in
from .._work.patience import Patience
from .threads import work_for

# The modules that call views and middleware, and make responses of their exceptions.
_DISPATCHERS = "django.core.handlers", "rest_framework.views", "ninja.operation"


class DjangoWork(ThreadWork):
    """A request, or one call outside any request.

    Django answers an exception right where it leaves a middleware, and DRF where it leaves a view,
    and neither has a hook there. So the exceptions that leave injected functions are kept, and
    `has_failed` later sees from their tracebacks which of them the framework has caught.

    Attributes:
        view: What the request has been routed to.
        is_in_view: That view is running. One of its methods may call another, and catch its error.
        raised: The exceptions that `has_failed` has yet to look at.
    """

    view: Any = None
    is_in_view = False

    def __init__(
        self, bridge: SharedBridge, values: Mapping[Any, object], patience: Patience
    ) -> None:
        super().__init__(bridge, values, patience, work_for)
        self.request = values.get(HttpRequest)
        self.raised: list[Exception] = []

    def has_failed(self) -> bool:
        """Make the first exception that has reached the framework the outcome, if there is one."""
        raised, self.raised = self.raised, []
        for error in raised:
            if was_caught_in(error, _DISPATCHERS):
                self.fail(error)
        return self.error is not None

    def next_attempt(self) -> None:
        self.raised = []
        super().next_attempt()


class DjangoHost(BlockingHttpHost):
    def new_work(self, values: Mapping[Any, object]) -> DjangoWork:
        return DjangoWork(self._bridge, values, self._patience)


current: ContextVar[DjangoWork | None] = ContextVar("stanchion work", default=None)

_host: DjangoHost | None = None


def install(host: DjangoHost) -> None:
    """Make this the project's host, in the place of any earlier one."""
    global _host
    _host = host


def find_host() -> DjangoHost | None:
    """Return the project's host. If need be, import the module that calls ``setup``.

    Neither ``manage.py`` nor the test client loads that module by itself.
    """
    for name in "WSGI_APPLICATION", "ASGI_APPLICATION":
        if _host is None and settings.configured and (path := getattr(settings, name, None)):
            import_string(path)
    return _host
