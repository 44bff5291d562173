"""Classes whose source is not there, as in an install of .pyc files."""

import pytest

from stanchion import Container, StanchionWarning
from tests.wiring.parts import Db


class Base:
    def __init__(self, db: Db):
        self.db = db


def compiled(call):
    names = {"Base": Base, "Db": Db, "__name__": __name__}
    source = f"class Child(Base):\n  def __init__(self, **kwargs):\n    self.x = 1\n    {call}"
    exec(compile(source, "not installed.py", "exec"), names)
    return names["Child"]


def test_a_constructor_that_passes_arguments_on_says_so_up_front():
    with pytest.warns(StanchionWarning, match="source is not available.*injected for 'db'"):
        Container(components=[compiled("super().__init__(**kwargs)"), Db])


def test_one_that_gives_the_base_what_it_needs_is_left_alone():
    child = compiled("super().__init__(db=Db(), **kwargs)")
    assert type(Container(components=[child])[child].db) is Db
