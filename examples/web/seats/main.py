"""The production service: ``uvicorn seats.main:app``."""

import os
from pathlib import Path

from stanchion import Container, Profile

from seats.api import create_app
from seats.booking import BoxOffice
from seats.sqlite import Database, DatabasePath, SqliteSeats, transaction


def make_container() -> Container:
    return Container(
        Profile.PRODUCTION,
        components=[BoxOffice, Database, transaction, SqliteSeats],
        instances={DatabasePath: Path(os.environ.get("SEATS_DATABASE", "seats.db"))},
    )


app = create_app(make_container())
