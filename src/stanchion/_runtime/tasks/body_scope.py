"""The one thing that is entered in the user's task: a cancel scope, which a crash cancels."""

from __future__ import annotations

from typing import Any, ClassVar

from ..backend.interface import Loop


class BodyScope:
    """The code inside an ``async with``.

    Attributes:
        of_fixture: Set while a test runner is in a fixture whose task must not be cancelled.
    """

    __slots__ = ("_cancellable", "_loop", "_scope", "_task")

    of_fixture: ClassVar[bool] = False

    def __init__(self, loop: Loop, task: Any) -> None:
        self._loop = loop
        self._task = task
        self._cancellable = not BodyScope.of_fixture
        self._scope = loop.cancel_scope().__enter__()

    def cancel(self) -> bool:
        """Returns False if there is nothing to cancel."""
        if not self._cancellable or self._loop.has_ended(self._task):
            return False
        self._scope.cancel()
        return True

    def cover(self, task: Any) -> bool:
        """Make it safe for the closer to wait in this scope, which saves it opening another."""
        if task is not self._task or self._scope.cancel_called:
            return False
        if not self._loop.cancellations_recur:
            self._scope.shield = True
        return True

    def leave(self, task: Any, error: BaseException | None) -> BaseException | None:
        """Close the scope. Returns the error, less a cancellation of our own."""
        # A pytest-asyncio fixture is left in another task than it was entered in. The scope went
        # with that task.
        if task is not self._task:
            return error
        try:
            if error is None:
                self._scope.__exit__(None, None, None)
            elif self._scope.__exit__(type(error), error, error.__traceback__):
                return None
        except BaseException as remainder:
            return remainder
        return error
