"""The middleware that closes each request's scope, before the response or after its stream."""

from __future__ import annotations

import logging
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction
from django.core.signals import request_finished
from django.http import FileResponse, HttpRequest
from django.http.response import HttpResponseBase
from django.urls import NoReverseMatch, get_script_prefix, resolve, reverse

from ... import Aborted
from ..._blocks import block
from .._http.streaming import Body, Length, abandoned, as_outcome
from .._http.wsgi import HANDLING
from .._work.on_loop import ThreadWork
from .project import current, find_bridge, within
from .threads import in_request_thread, on_loop, work_for

logger = logging.getLogger("stanchion")

JOIN = "stanchion.join"
"""Where in the ASGI scope the outermost layer puts a function that takes each `ThreadWork`."""

# The scope of this thread's latest response, until that closes its stream.
_streaming: ContextVar[ThreadWork | None] = ContextVar("stanchion stream", default=None)


class ScopeMiddleware:
    """Gives each request a scope. List it last in ``MIDDLEWARE``."""

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self._get_response = get_response
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)
        request_finished.connect(_close_replaced_stream)

    def __call__(self, request: HttpRequest) -> Any:
        if (bridge := find_bridge()) is None:
            return self._get_response(request)
        values = dict.fromkeys([HttpRequest, type(request)], request)
        handling = ThreadWork(bridge, values, work_for)
        if hasattr(request, "environ"):
            request.environ[HANDLING] = handling
        if join := getattr(request, "scope", {}).get(JOIN):
            join(handling)
        if self._is_async:
            return self._call_async(request, handling)
        _streaming.set(None)
        try:
            with within(handling):
                response = self._get_response(request)
        except BaseException as error:
            handling.close(error)
            raise
        if _keeps_scope(response, handling):
            _streaming.set(handling)
            return response
        return _finish(request, response, handling)

    def process_exception(self, request: HttpRequest, exception: Exception) -> None:
        if (handling := current.get()) is not None:
            handling.fail(exception)

    async def _call_async(self, request: HttpRequest, handling: ThreadWork) -> Any:
        try:
            with within(handling):
                response = await self._get_response(request)
        except BaseException as error:
            handling.fail(as_outcome(error))
            await in_request_thread(handling.close)
            raise
        if _keeps_scope(response, handling):
            return response
        if not handling.opened:
            return _finish(request, response, handling)
        return await in_request_thread(_finish, request, response, handling)


def _close_replaced_stream(**_: object) -> None:
    """For the test client, which does not pass through the layer that ``setup`` returns."""
    if (handling := _streaming.get()) is not None:
        _streaming.set(None)
        with _logging_failure():
            handling.close(abandoned())


def _keeps_scope(response: Any, handling: ThreadWork) -> bool:
    """Leave the scope to the response's stream, if it has one."""
    if response.status_code == 500 or getattr(response, "exception", None) is True:
        # Made of an exception that was raised beside the view: in a DRF permission, say.
        handling.fail(Aborted(f"the request failed with status {response.status_code}"))
    if not response.streaming or handling.error is not None:
        return False
    if isinstance(response, FileResponse) and not handling.opened:
        return False  # The server may go on using sendfile.
    chunks, length = response.streaming_content, Length(response.get("Content-Length"))
    if response.is_async:
        response.streaming_content = _AsyncBody(chunks, handling)
    else:
        response.streaming_content = _Body(chunks, handling, length, partial(within, handling))
    return True


def _finish(request: HttpRequest, response: HttpResponseBase, handling: ThreadWork) -> Any:
    """Close the scope. If that fails, the failure takes the place of the response."""
    try:
        handling.close()
    except Exception as error:
        view = (getattr(response, "renderer_context", None) or {}).get("view")
        if view is not None:  # DRF
            return view.finalize_response(view.request, view.handle_exception(error)).render()
        api = _ninja_api(request)
        if api is not None:
            return api.on_exception(request, error)
        raise
    return response


def _ninja_api(request: HttpRequest) -> Any:
    match = request.resolver_match
    if match is not None and match.app_names[-1:] == ["ninja"]:
        with suppress(NoReverseMatch):
            root = reverse(f"{match.namespace}:api-root").removeprefix(get_script_prefix())
            return getattr(resolve(f"/{root}").func, "keywords", {}).get("api")
    return None


class _Body(Body):
    def close(self) -> None:
        _streaming.set(None)
        with _logging_failure():
            super().close()


class _AsyncBody:
    """Needs no `Length`: the ASGI layer holds the last bytes, and WSGI reads all of it first."""

    def __init__(self, chunks: AsyncIterator[bytes], handling: ThreadWork) -> None:
        self._chunks = chunks
        self._handling = handling
        handling.begin_stream()

    def __aiter__(self) -> _AsyncBody:
        return self

    async def __anext__(self) -> bytes:
        handling = self._handling
        try:
            handling.check_stream()
            with within(handling):
                return await on_loop(handling, self._chunks.__anext__)
        except BaseException as error:
            if not isinstance(error, StopAsyncIteration):
                handling.fail(as_outcome(error))
            await in_request_thread(handling.close)
            raise

    def close(self) -> None:
        _streaming.set(None)
        with _logging_failure():
            self._handling.close(abandoned())


@block
def _logging_failure() -> Iterator[None]:
    """Django discards what a stream's ``close`` raises."""
    try:
        yield
    except Exception:
        logger.exception("The scope of an abandoned response failed to close")
