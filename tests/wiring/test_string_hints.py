"""Hints that are evaluated late: strings, and from Python 3.14 all of them."""

import gc
import sys
import textwrap
import weakref

import cloudpickle
import pytest

from stanchion import Container, PortMismatchError, Profile, ResolutionError

LAZY = pytest.mark.skipif(sys.version_info < (3, 14), reason="hints are lazy from Python 3.14")
SHAPES = {
    "dataclass": "@dataclass\nclass {}:",
    "slots": "@dataclass(slots=True)\nclass {}:",
    "attrs": "import attrs\n@attrs.define\nclass {}:",
    "named tuple": "class {}(NamedTuple):",
    "msgspec": "import pytest\nclass {}(pytest.importorskip('msgspec').Struct):",
    "pydantic": "import pydantic\nclass {}(pydantic.BaseModel, arbitrary_types_allowed=True):",
    "pydantic dataclass": "import pydantic\n"
    "@pydantic.dataclasses.dataclass(config={{'arbitrary_types_allowed': True}})\nclass {}:",
}
IMPORTS = """
from dataclasses import InitVar, dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple, Optional, Protocol
from stanchion import *
if TYPE_CHECKING:
    from tracing import Tracer
    import tracing
"""


@pytest.fixture(
    params=[
        pytest.param("from __future__ import annotations", id="strings"),
        pytest.param("", id="lazy", marks=LAZY),
    ]
)
def load(request, project):
    def load(*parts, name="sample"):
        source = "\n".join([request.param, IMPORTS, *map(textwrap.dedent, parts)])
        return project.load(source, name)

    return load


def test_class_defined_further_down(load):
    m = load("""
        @service
        class Orders:
            def __init__(self, db: Db, later: Provider[Db], named: Annotated[Db, Named("n")]):
                self.got = db, later.get(), named

        @factory(name="n")
        def same(db: Db) -> Db:
            return db

        @service
        class Db: ...
    """)
    c = Container(Profile.TEST)
    assert c[m.Orders].got == (c[m.Db],) * 3


@pytest.mark.parametrize("shape", SHAPES)
def test_field_of_a_class_defined_further_down(load, shape):
    m = load(SHAPES[shape].format("Orders") + "\n    db: Db\n    size: int = 3", "class Db: ...")
    c = Container(components=[m.Orders, m.Db])
    assert (c[m.Orders].db, c[m.Orders].size) == (c[m.Db], 3)


@pytest.mark.parametrize("decorator", ["@service", ""])
def test_classes_defined_inside_a_function(load, decorator):
    m = load(f"""
        class Db: ...  # Not the one that is meant.

        def define():
            {decorator}
            @dataclass
            class Orders:
                db: Db

            def nested():
                {decorator}
                class Shop:
                    def __init__(self, orders: Orders, db: Db | None = None):
                        self.got = orders.db, db
                return Shop

            {decorator}
            class Db: ...

            def label(db: Db) -> str:
                return type(db).__qualname__

            parts = [nested(), Db, Orders, label]
            return parts, Container(components=parts)
    """)
    for _ in range(2):
        parts, inside = m.define()
        for c in inside, Container(components=parts):
            assert c[parts[0]].got == (c[parts[1]],) * 2
            assert c[str] == "define.<locals>.Db"


def test_local_port_and_alias_after_the_function_has_returned(load):
    m = load("""
        def define():
            class Port(Protocol): ...
            Primary = Annotated[Port, Named("primary")]

            @adapter.for_(Port, name="primary")
            class Impl: ...

            @service
            class User:
                def __init__(self, port: Primary):
                    self.port = port
            return User, Impl
    """)
    user, impl = m.define()
    assert isinstance(Container(Profile.TEST)[user].port, impl)


def test_nested_class_and_a_field_named_like_its_type(load):
    m = load("""
        from datetime import date

        @dataclass
        class Orders:
            class Options: ...
            options: Options
            date: date = None
    """)
    c = Container(components=[m.Orders, m.Orders.Options])
    assert c[m.Orders] == m.Orders(c[m.Orders.Options], None)


@pytest.mark.parametrize(
    "hint", ["Tracer | None", "Optional[Tracer]", "tracing.Tracer", "list[Tracer]", "Db | Tracer"]
)
def test_name_imported_only_for_type_checkers(load, hint):
    m = load(f"""
        class Db: ...

        class Optionally:
            def __init__(self, tracer: {hint} = None, db: Db = None):
                self.tracer, self.db = tracer, db

        class Required:
            def __init__(self, db: Db, tracer: {hint}): ...
    """)
    c = Container(components=[m.Optionally, m.Db])
    assert (c[m.Optionally].tracer, c[m.Optionally].db) == (None, c[m.Db])
    with pytest.raises(ResolutionError, match=r"(?s)'tracer' of Required.*not defined.*TYPE_CHECK"):
        c.register(m.Required)


@pytest.mark.parametrize("shape", ["dataclass", "slots", "attrs", "named tuple", "msgspec"])
def test_field_imported_only_for_type_checkers(load, shape):
    fields = "\n    db: Db\n    tracer: Tracer | None = None"
    m = load("class Db: ...", SHAPES[shape].format("Orders") + fields)
    c = Container(components=[m.Orders, m.Db])
    assert (c[m.Orders].db, c[m.Orders].tracer) == (c[m.Db], None)


def test_return_hint_imported_only_for_type_checkers(load):
    m = load("def tracer() -> Tracer: ...")
    with pytest.raises(ResolutionError, match=r"(?s)tracer has no key.*TYPE_CHECKING"):
        Container(components=[m.tracer])


def test_hints_that_the_container_does_not_need_are_left_alone(load):
    m = load("""
        class Port(Protocol):
            tracer: Tracer
            def trace(self, tracer: Tracer) -> Tracer: ...

        @adapter.for_(Port)
        @lifecycle
        class Impl:
            tracer: Tracer
            def trace(self, tracer: Tracer) -> Tracer: ...
            async def initialize(self) -> Tracer: ...
            async def dispose(self, error: Tracer) -> None: ...

        class Lacking:
            tracer: Tracer
    """)
    assert isinstance(Container(Profile.TEST)[m.Port], m.Impl)
    with pytest.raises(PortMismatchError, match=r"lacks trace\(\)\."):
        Container().register_class(m.Port, m.Lacking)


def test_init_var(load):
    m = load("""
        @dataclass
        class Orders:
            db: InitVar[Db]
            def __post_init__(self, db):
                self.got = db

        class Db: ...
    """)
    assert isinstance(Container(components=[m.Orders, m.Db])[m.Orders].got, m.Db)


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape != "named tuple"])
def test_inherited_fields_are_read_in_their_own_module(load, shape):
    base = load("class Db: ...", SHAPES[shape].format("Base") + "\n    first: Db", name="base")
    header = SHAPES[shape].format("Child").rpartition("class Child")[0]
    child = load("import base\nclass Db: ...", f"{header}class Child(base.Base):\n    second: Db")
    c = Container(components=[child.Child, base.Db, child.Db])
    assert (c[child.Child].first, c[child.Child].second) == (c[base.Db], c[child.Db])


def test_inherited_and_wrapped_constructors_are_read_in_their_own_module(load):
    load(
        """
        import functools
        class Db: ...
        def logged(init):
            @functools.wraps(init)
            def wrapper(*args, **kwargs):
                init(*args, **kwargs)
            return wrapper
        """,
        name="tools",
    )
    base = load(
        """
        from tools import logged
        class Db: ...
        class Base:
            @logged
            def __init__(self, db: Db):
                self.db = db
        """,
        name="base",
    )
    child = load("import base\nclass Db: ...\nclass Child(base.Base): ...")
    assert isinstance(Container(components=[child.Child, base.Db])[child.Child].db, base.Db)


@pytest.mark.parametrize("other", ["", "tracer: Tracer = None"])
def test_declarations_in_a_loop_keep_their_own_hints(load, other):
    m = load(f"""
        from collections.abc import Iterator

        def declare(*keys):
            for key in keys:
                @factory
                def make({other}) -> Iterator[key]:
                    yield 1

                @service(name=key.__name__)
                class User:
                    def __init__(self, value: key, {other}): ...
                yield User
    """)
    users = list(m.declare(int, float))
    c = Container(Profile.TEST)
    assert c.is_registered(int) and c.is_registered(float)
    assert "int ->" in c.explain(users[0], "int")


@LAZY
def test_factories_in_a_loop_of_a_module(project):
    project.load("""
        from collections.abc import Iterator
        from stanchion import factory

        for key in int, float:
            @factory
            def make() -> Iterator[key]:
                yield 1
    """)
    assert Container(Profile.TEST).list_registered() == [int, float]


def test_forward_reference_in_a_loop_is_not_to_the_last_turn(load):
    m = load("""
        def turns():
            for _ in range(2):
                @service
                class User:
                    def __init__(self, db: Db):
                        self.db = db

                class Db: ...

                yield isinstance(Container(components=[User, Db])[User].db, Db)
    """)
    assert list(m.turns()) == [True, True]


def test_declared_class_does_not_hold_the_call_that_made_it(load):
    m = load("""
        def declare(unrelated):
            class Db: ...
            Main = Optional[Db]

            @service
            class User:
                def __init__(self, db: Main): ...
            return User, Db
    """)
    unrelated = set()
    parts, reference = m.declare(unrelated), weakref.ref(unrelated)
    del unrelated
    gc.collect()
    assert reference() is None
    assert len(Container(components=parts)) == 2


def test_local_components_can_be_cloudpickled(load):
    m = load("""
        def declare():
            class Db: ...

            @factory(scope=Scope.FACTORY)
            def label(db: Db) -> str:
                return type(db).__name__

            @service
            class Early:
                def __init__(self, later: Later): ...

            class Later: ...
            return label, Db, Early, Later
    """)
    c = Container(components=cloudpickle.loads(cloudpickle.dumps(m.declare())))
    assert (c[str], "(factory)" in c.explain(str), len(c)) == ("Db", True, 4)
