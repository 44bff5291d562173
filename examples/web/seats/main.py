"""The production service: ``uvicorn seats.main:app``."""

from stanchion import Container, Profile

from seats.api import create_app


def make_container() -> Container:
    return Container(Profile.PRODUCTION, packages=["seats.booking", "seats.sqlite"])


app = create_app(make_container())
