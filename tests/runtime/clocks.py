"""Event loops on which sleeping takes no time."""

import asyncio
import selectors

import anyio
import trio.testing

# Far beyond any sleep in these tests: a clock that gets here is waiting for what cannot happen.
_FOREVER = 1e7


class _JumpingSelector(selectors.DefaultSelector):
    now = 0.0
    on_step = None

    def select(self, timeout=None):
        if self.on_step is not None and self.on_step():
            timeout = 0
        if timeout is None:  # Only a thread can end this wait.
            events = super().select(20)
            assert events, "deadlock"
            return events
        events = super().select(0)
        if not events:
            self.now += timeout
        assert self.now < _FOREVER, "deadlock"
        return events


class VirtualLoop(asyncio.SelectorEventLoop):
    """Jumps to the next timer whenever nothing is ready."""

    def __init__(self):
        self._clock = _JumpingSelector()
        super().__init__(self._clock)

    def time(self):
        return self._clock.now

    def at_each_step(self, callback):
        """Call it before each pass of the loop. It returns true if it has made something ready."""
        self._clock.on_step = callback


def virtual_options(backend):
    if backend == "trio":
        return {"clock": trio.testing.MockClock(autojump_threshold=0)}
    return {"loop_factory": VirtualLoop}


def run(backend, main):
    return anyio.run(main, backend=backend, backend_options=virtual_options(backend))


async def settle():
    """Let every task run until it waits."""
    await anyio.sleep(2**-10)
