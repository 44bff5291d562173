import pytest
from fastapi.testclient import TestClient
from stanchion import Container, Profile

from seats.api import create_app
from seats.booking import BoxOffice
from seats.fakes import FakeSeats, Hall


@pytest.fixture
def hall():
    return Hall()


@pytest.fixture
def client(hall):
    container = Container(Profile.TEST, components=[BoxOffice, FakeSeats], instances={Hall: hall})
    with TestClient(create_app(container), raise_server_exceptions=False) as client:
        yield client


def book(client, guest, *seats):
    return client.post("/bookings", json={"guest": guest, "seats": seats})


def test_a_booking_takes_its_seats(client, hall):
    assert book(client, "Ada", "A1", "A2", "A1").status_code == 201
    assert hall.holders == client.get("/seats").json() == {"A1": "Ada", "A2": "Ada"}


def test_one_taken_seat_undoes_the_whole_booking(client, hall):
    hall.holders["A2"] = "Ada"
    response = book(client, "Bo", "A1", "A2")
    assert (response.status_code, response.json()) == (409, {"detail": "Seat A2 is taken."})
    assert hall.holders == {"A2": "Ada"}


@pytest.mark.parametrize("seats", [[], ["A1", "balcony"]])
def test_bad_seats_are_refused(client, hall, seats):
    assert book(client, "Ada", *seats).status_code == 422
    assert hall.holders == {}


def test_a_booking_that_is_not_saved_is_not_confirmed(client, hall):
    hall.online = False
    assert book(client, "Ada", "A1").status_code == 500


def test_readiness_follows_the_store(client, hall):
    assert client.get("/ready").status_code == 200
    hall.online = False
    response = client.get("/ready")
    assert (response.status_code, response.json()) == (503, {"Hall": False})
