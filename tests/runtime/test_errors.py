"""`LifecycleError` keeps its components' names through all that groups are put through."""

import copy
import pickle
import sys

import pytest

from stanchion import ComponentError, Container, LifecycleError, ServiceNotFoundError, lifecycle
from tests.groups import ExceptionGroup
from tests.runtime.clocks import run
from tests.runtime.world import blamed, leaves


@lifecycle
class Database:
    async def initialize(self): ...

    async def dispose(self):
        raise ConnectionError("gone")


@pytest.fixture
def error():
    @lifecycle
    class Local(Database):
        def __init__(self, database: Database): ...

        async def dispose(self):
            raise ValueError("bad")

    async def main():
        async with Container(components=[Database, Local]):
            raise KeyError("body")

    with pytest.raises(LifecycleError) as caught:
        run("asyncio", main)
    return caught.value


def test_its_shape(error):
    assert isinstance(error, ExceptionGroup)
    assert error.message == "Local failed to dispose; Database failed to dispose"
    assert [type(inner) for inner in error.exceptions] == [KeyError, ComponentError, ComponentError]
    assert error.failures[1].component is Database


def test_split(error):
    matched, rest = error.split(ConnectionError)
    assert type(matched) is type(rest) is LifecycleError
    assert matched.message == "Database failed to dispose"
    assert blamed(matched) == [("Database", "dispose")]
    assert blamed(rest) == [("Local", "dispose")]
    assert error.subgroup(KeyError).failures == []


def test_except_star(error):
    caught = []
    with pytest.raises(LifecycleError) as rest:
        if sys.version_info >= (3, 11):
            source = "try: raise error\nexcept* ConnectionError as group: caught.append(group)"
            exec(source, {"error": error, "caught": caught})
        else:
            from exceptiongroup import catch

            with catch({ConnectionError: caught.append}):
                raise error
    assert blamed(caught[0]) == [("Database", "dispose")]
    assert blamed(rest.value) == [("Local", "dispose")]


@pytest.mark.parametrize("clone", [lambda e: pickle.loads(pickle.dumps(e)), copy.deepcopy])
def test_pickling(error, clone):
    error.__notes__ = ["a note"]
    twin = clone(error)
    assert type(twin) is LifecycleError
    assert (twin.message, twin.__notes__) == (error.message, ["a note"])
    assert [(f.component, f.phase) for f in twin.failures] == [
        ("Local", "dispose"),
        (Database, "dispose"),
    ]
    assert list(map(repr, leaves(twin))) == list(map(repr, leaves(error)))
    assert twin.subgroup(ValueError).message == "Local failed to dispose"


def test_other_errors_pickle_with_their_problems():
    class Lonely:
        def __init__(self, first: Database, second: LifecycleError): ...

    with pytest.raises(ServiceNotFoundError) as caught:
        Container(components=[Lonely])
    twin = pickle.loads(pickle.dumps(caught.value))
    assert list(map(str, twin.problems)) == list(map(str, caught.value.problems))
    assert (str(twin), twin.lineno) == (str(caught.value), caught.value.lineno)
