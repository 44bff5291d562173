"""Resources start after what they need, and stop before it."""

from collections.abc import Iterator

import anyio
import pytest

from stanchion import Container, Provider, factory, lifecycle
from tests.runtime.world import World, no_task_left


async def test_a_level_starts_and_stops_concurrently(world):
    first = [world.resource(f"A{index}") for index in range(5)]
    for index in range(5):
        world.resource(f"B{index}", *first)
    await world.cycle()
    assert {world.at[f"A{index} up"] for index in range(5)} == {1}
    assert {world.at[f"B{index} up"] for index in range(5)} == {2}
    assert {world.at[f"B{index} down"] for index in range(5)} == {3}
    assert {world.at[f"A{index} down"] for index in range(5)} == {4}
    world.assert_clean()


async def test_order_holds_through_plain_components_and_providers(world):
    a = world.resource("A")
    b = world.resource("B", world.plain("Between", world.plain("Inner", a, scope="factory")))
    world.resource("C", Provider[b])
    await world.cycle()
    assert world.log == [
        *("A init", "A up", "B init", "B up", "C init", "C up"),
        *("C dispose", "C down", "B dispose", "B down", "A dispose", "A down"),
    ]


async def test_a_component_is_constructed_after_its_resources_are_ready(world):
    plain = world.plain("Plain", world.resource("A"), __post_init__=lambda _: world.note("P made"))
    world.resource("B", plain)
    await world.cycle()
    assert world.log[:4] == ["A init", "A up", "P made", "B init"]


@pytest.mark.parametrize(("schedule", "starts", "stops"), [("levels", 5, 9), ("ready", 1, 5)])
async def test_only_levels_wait_for_unrelated_resources(lifetime, schedule, starts, stops):
    world = World(lifetime, schedule)
    world.resource("Slow", start=5)
    world.resource("Top", world.resource("Quick"), stop=3)
    await world.cycle()
    assert (world.at["Top init"], world.at["Slow dispose"]) == (starts, stops)
    assert world.at["Quick dispose"] == world.at["Top down"]


async def test_inline_and_owned_resources_keep_one_order(schedule):
    world = World("request", schedule)
    a = world.resource("A", inline=True)
    b = world.resource("B", a)
    world.resource("D", world.resource("C", b, inline=True))
    await world.cycle()
    assert world.names("up") == ["A", "B", "C", "D"]
    assert [world.at[f"{name} dispose"] for name in "DCBA"] == [4, 5, 6, 7]


async def test_singletons_outlast_scoped_resources(scoped):
    scoped.resource("Tx", scoped.resource("Pool", scope="singleton"))
    await scoped.cycle()
    assert scoped.names("up") == ["Pool", "Tx"]
    assert scoped.names("down") == ["Tx", "Pool"]


def counted(log, index, below=None):
    def __init__(self, below=None): ...

    async def initialize(self):
        log.append(index)

    async def dispose(self):
        log.append(index)

    methods = {"initialize": initialize, "dispose": dispose}
    if below is not None:
        __init__.__annotations__["below"] = below
        methods["__init__"] = __init__
    return lifecycle(type(f"R{index}", (), methods))


async def test_ten_thousand_resources(schedule):
    log = []
    components = [counted(log, index) for index in range(10_000)]
    with no_task_left():
        async with Container(components=components, schedule=schedule):
            assert len(log) == 10_000
    assert sorted(log[10_000:]) == list(range(10_000))


@pytest.mark.parametrize("on_demand", [False, True])
async def test_a_chain_five_thousand_deep(schedule, on_demand):
    log, chain = [], []
    for index in range(5_000):
        chain.append(counted(log, index, chain[-1] if chain else None))
    async with Container(components=[] if on_demand else chain, schedule=schedule) as container:
        if on_demand:
            container.register(*chain)
        await container.aresolve(chain[-1])
    assert log == [*range(5_000), *reversed(range(5_000))]


@pytest.mark.parametrize("needs", [None, ()])
def test_a_chain_of_five_thousand_plain_generators(needs):
    log, keys = [], [type(f"K{index}", (), {}) for index in range(5_000)]

    def link(index):
        def generator(below=None):
            log.append(index)
            yield keys[index]()
            log.append(index)

        generator.__annotations__ = {"return": Iterator[keys[index]]}
        generator.__annotations__["below"] = keys[index - 1] if index else int
        return factory(scope="request")(generator)

    with Container(components=map(link, range(5_000))).create_scope(needs=needs) as scope:
        scope.resolve(keys[-1])
    assert log == [*range(5_000), *reversed(range(5_000))]


async def test_an_empty_container_opens_without_waiting():
    began = anyio.current_time()
    with no_task_left():
        async with Container() as container, container.create_scope():
            assert container.running
    assert anyio.current_time() == began
