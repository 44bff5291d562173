"""The cancel scope around a block's body: the only thing that is entered in the user's task."""

from __future__ import annotations

from typing import Any, ClassVar

from ..backend.interface import Loop


class BodyScope:
    """Lets a crash cancel the code inside an ``async with``. Creating it enters the cancel scope.

    Attributes:
        of_fixture: True while anyio's pytest plugin is setting up a fixture. The fixture's task
            also runs the tests, so a scope that is entered then must never cancel it.
    """

    __slots__ = ("_cancellable", "_loop", "_scope", "_task")

    of_fixture: ClassVar[bool] = False

    def __init__(self, loop: Loop, task: Any) -> None:
        self._loop = loop
        self._task = task
        self._cancellable = not BodyScope.of_fixture
        self._scope = loop.cancel_scope().__enter__()

    def cancel(self) -> bool:
        """Cancel the body. Returns False if its task has ended, or must not be cancelled."""
        if not self._cancellable or self._loop.has_ended(self._task):
            return False
        self._scope.cancel()
        return True

    def cover(self, task: Any) -> bool:
        """Try to make this scope serve as the shield while ``task`` closes the block.

        Reusing this scope saves entering another one for each job. Returns False if this scope is
        cancelled or belongs to another task. On trio the scope is left unshielded, for the reason
        that `Shield.covered` gives.
        """
        if task is not self._task or self._scope.cancel_called:
            return False
        if not self._loop.cancellations_recur:
            self._scope.shield = True
        return True

    def leave(self, task: Any, error: BaseException | None) -> BaseException | None:
        """Leave the cancel scope. Returns what is left of ``error``, the body's exception.

        The scope absorbs a cancellation that `cancel` caused, also inside an exception group.
        """
        # A pytest-asyncio fixture is left in another task than it was entered in. The first task
        # has ended by then, and the cancel scope with it.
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
