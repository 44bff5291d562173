"""The middleware that closes each request's scope, before the response or after its stream."""

from __future__ import annotations

import inspect
import logging
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from typing import Any
from weakref import WeakSet

from asgiref.sync import iscoroutinefunction, markcoroutinefunction
from django.core.signals import got_request_exception, request_finished
from django.http import FileResponse, HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.urls import NoReverseMatch, get_script_prefix, resolve, reverse

from ... import Aborted
from ..._blocks import block
from .._http.hosts import UNAVAILABLE
from .._http.streaming import Body, Length, abandoned
from .._http.wsgi import join
from .._work.in_thread import ThreadWork, setting
from .._work.outcome import as_outcome
from .._work.patching import override
from .._work.patience import Unavailable
from .project import DjangoWork, current, find_host
from .threads import in_request_thread, on_loop

logger = logging.getLogger("stanchion")

JOIN = "stanchion.join"
"""The key of the ASGI scope under which our `Application` asks to be told of each work."""

# The scope of this thread's latest response, until that closes its stream.
_streaming: ContextVar[ThreadWork | None] = ContextVar("stanchion stream", default=None)

# The views whose Ninja API, if they have one, has been hooked.
_seen_views: WeakSet[Any] = WeakSet()


class ScopeMiddleware:
    """Gives each request a scope. List it last in ``MIDDLEWARE``."""

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self._get_response = get_response
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)
        request_finished.connect(_close_replaced_stream)
        got_request_exception.connect(_note_uncaught_exception)

    def __call__(self, request: HttpRequest) -> Any:
        if (host := find_host()) is None:
            return self._get_response(request)
        work = host.new_work(dict.fromkeys([HttpRequest, type(request)], request))
        if hasattr(request, "environ"):
            join(work, request.environ)
        if join_under_asgi := getattr(request, "scope", {}).get(JOIN):
            join_under_asgi(work)
        if self._is_async:
            return self._call_async(request, work)
        _streaming.set(None)
        try:
            with setting(current, work):
                response = self._get_response(request)
        except BaseException as error:
            work.close(error)
            raise
        if _keeps_scope(response, work):
            _streaming.set(work)
            return response
        return _finish(request, response, work)

    def process_view(self, request: HttpRequest, view: Any, args: Any, kwargs: Any) -> None:
        """Django calls this each time that a middleware further in asks for the response."""
        if (work := current.get()) is None or not work.live:
            return
        work.view = view
        if work.has_failed():
            work.next_attempt()
        if inspect.isroutine(view) and view not in _seen_views:  # Ninja's are functions.
            if (api := _ninja_api(request)) is not None:
                override(api, "on_exception", _on_ninja_exception)
            _seen_views.add(view)

    def process_exception(self, request: HttpRequest, exception: Exception) -> HttpResponse | None:
        if (work := current.get()) is not None:
            work.fail(exception)
        return _unavailable() if isinstance(exception, Unavailable) else None

    async def _call_async(self, request: HttpRequest, work: DjangoWork) -> Any:
        try:
            with setting(current, work):
                response = await self._get_response(request)
        except BaseException as error:
            work.fail(as_outcome(error))
            await in_request_thread(work.close)
            raise
        if _keeps_scope(response, work):
            return response
        if not work.opened:
            return _finish(request, response, work)
        return await in_request_thread(_finish, request, response, work)


def _note_uncaught_exception(request: HttpRequest | None, **_: object) -> None:
    """Django is making a 500 of an exception. A middleware may yet replace that response."""
    work, error = current.get(), sys.exc_info()[1]
    if work is not None and error is not None and work.request is request:
        work.fail(error)


def _close_replaced_stream(**_: object) -> None:
    """Close a dropped stream's scope for the test client, which skips what ``setup`` returns."""
    if (work := _streaming.get()) is not None:
        _streaming.set(None)
        with _logging_failure():
            work.close(abandoned())


def _keeps_scope(response: Any, work: DjangoWork) -> bool:
    """Settle the outcome, and leave the scope to the response's stream if it has one."""
    is_error = response.status_code == 500 or getattr(response, "exception", None) is True
    if not work.has_failed() and is_error:
        # Made of an exception that was raised beside the view: in a DRF permission, say.
        work.fail(Aborted(f"the request failed with status {response.status_code}"))
    if not response.streaming or work.error is not None:
        return False
    if isinstance(response, FileResponse) and not work.opened:
        return False  # The server may go on using sendfile.
    chunks, length = response.streaming_content, Length(response.get("Content-Length"))
    if response.is_async:
        response.streaming_content = _AsyncBody(chunks, work)
    else:
        response.streaming_content = _Body(chunks, work, length, partial(setting, current, work))
    return True


def _finish(request: HttpRequest, response: HttpResponseBase, work: ThreadWork) -> Any:
    """Close the scope. If that fails, the failure takes the place of the response."""
    try:
        work.close()
    except Exception as error:
        view = (getattr(response, "renderer_context", None) or {}).get("view")
        if view is not None:  # DRF
            return view.finalize_response(view.request, view.handle_exception(error)).render()
        api = _ninja_api(request)
        if api is not None:
            return api.on_exception(request, error)
        raise
    if isinstance(work.error, Unavailable) and response.status_code == 500:
        return _unavailable()  # It was raised in a middleware, where there is no hook for it.
    return response


def _unavailable() -> HttpResponse:
    return HttpResponse(UNAVAILABLE.body, status=UNAVAILABLE.status, headers=UNAVAILABLE.headers)


def _on_ninja_exception(original: Any, request: HttpRequest, exc: Exception) -> Any:
    """Ninja answers exceptions inside the view, so Django's own hook never sees them."""
    if (work := current.get()) is not None:
        work.fail(exc)
    return _unavailable() if isinstance(exc, Unavailable) else original(request, exc)


def _ninja_api(request: HttpRequest) -> Any:
    """Return the ``NinjaAPI`` that the request has been routed to, if it has been to one."""
    match = request.resolver_match
    if match is not None and match.app_names[-1:] == ["ninja"]:
        with suppress(NoReverseMatch):
            root = reverse(f"{match.namespace}:api-root").removeprefix(get_script_prefix())
            return getattr(resolve(f"/{root}").func, "keywords", {}).get("api")
    return None


class _Body(Body):
    """A plain stream, whose failure to close is logged, since Django would discard it."""

    def close(self) -> None:
        _streaming.set(None)
        with _logging_failure():
            super().close()


class _AsyncBody:
    """An async stream that closes its scope at its end.

    It needs no `Length`: our ASGI app holds the last bytes, and WSGI reads all of it first.
    """

    def __init__(self, chunks: AsyncIterator[bytes], work: ThreadWork) -> None:
        self._chunks = chunks
        self._work = work
        work.begin_stream()

    def __aiter__(self) -> _AsyncBody:
        return self

    async def __anext__(self) -> bytes:
        work = self._work
        try:
            work.check_stream()
            with setting(current, work):
                return await on_loop(work, self._chunks.__anext__)
        except BaseException as error:
            if not isinstance(error, StopAsyncIteration):
                work.fail(as_outcome(error))
            await in_request_thread(work.close)
            raise

    def close(self) -> None:
        _streaming.set(None)
        with _logging_failure():
            self._work.close(abandoned())


@block
def _logging_failure() -> Iterator[None]:
    """Django discards what a stream's ``close`` raises."""
    try:
        yield
    except Exception:
        logger.exception("The scope of an abandoned response failed to close")
