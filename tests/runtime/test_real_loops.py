"""One run with everything in it, on real clocks and on every loop, uvloop among them."""

import anyio
import pytest

from stanchion import Aborted, LifecycleError
from tests.conftest import BACKENDS
from tests.runtime.world import Boom, blamed


@pytest.fixture(params=BACKENDS)
def anyio_backend(request):
    return request.param


async def test_a_crash_a_timeout_and_a_roll_back(world):
    ready, quick = anyio.Event(), {"start": 0, "stop": 0}
    pool = world.resource("Pool", run=[ready.wait, Boom()], **quick)
    stuck = world.resource("Stuck", pool, start=0, stop=anyio.sleep_forever, stop_timeout=0.01)
    world.resource("Top", stuck, inline=True, **quick)
    with pytest.raises(LifecycleError) as caught:
        await world.cycle([ready.set, anyio.sleep_forever])
    assert blamed(caught.value) == [("Pool", "run"), ("Stuck", "dispose")]
    assert world.names("dispose") == ["Top", "Stuck", "Pool"]
    assert isinstance(world.outcomes["Top"], Aborted)
