"""No host takes work if the container cannot serve it."""

import traceback

import pytest

from tests.integrations.life_cycle import hosts
from tests.integrations.life_cycle.shop import Checkout, Shop
from tests.integrations.orders import Unbound

names = pytest.mark.parametrize("name", [*hosts.SERVERS, *hosts.QUEUES])


def complaint(request, caplog, name, shop, key):
    """All that an operator would see of a start that fails."""
    with pytest.raises(Exception) as caught, hosts.serve(request, name, shop, key):
        pass
    return "".join(traceback.format_exception(caught.value)) + caplog.text


@names
def test_a_failed_start_stops_the_host_and_names_the_component(name, request, caplog):
    shop = Shop()
    shop.outage.set()
    assert "Pool failed to initialize" in complaint(request, caplog, name, shop, Checkout)
    assert shop.notes["pool"] == ["failed"]


@names
def test_an_unbound_key_stops_the_host_and_names_the_parameter(name, request, caplog):
    shop = Shop()
    assert "the parameter 'checkout'" in complaint(request, caplog, name, shop, Unbound)
    assert shop.notes["pool"].count("start") == shop.notes["pool"].count("stop")
