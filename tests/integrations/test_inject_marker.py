"""Reading ``Inject[...]`` from a handler, as every integration does."""

from __future__ import annotations

import inspect
from functools import partial, wraps
from typing import TYPE_CHECKING, Annotated

import pytest

from stanchion import (
    ComponentError,
    Container,
    LifecycleError,
    Named,
    Provider,
    ResolutionError,
    ServiceNotFoundError,
    Supplied,
)
from stanchion.integrations import Inject
from stanchion.integrations._handlers.function import InjectedFunction
from stanchion.integrations._handlers.wrapper import hide_parameters
from stanchion.integrations._work.outcome import lone_exception

if TYPE_CHECKING:
    from decimal import Decimal


class Mail:
    pass


def handler(
    price: Decimal,
    count: int,
    mail: Inject[Mail],
    named: Inject[Annotated[Mail, Named("bulk")]],
    lazy: Inject[Provider[Mail]],
    job: Inject[Supplied[int]],
    every: Inject[list[Mail]] | None = None,
) -> None: ...


@pytest.mark.parametrize("target", [handler, partial(handler, 1)])
def test_keys_are_found_beside_a_hint_that_cannot_be_evaluated(target):
    injections = InjectedFunction(target)
    assert injections.keys == {
        "mail": Mail,
        "named": Annotated[Mail, Named("bulk")],
        "lazy": Provider[Mail],
        "job": Supplied[int],
        "every": list[Mail],
    }
    assert injections.optional == {"every"}


def test_an_injected_hint_that_cannot_be_evaluated_is_an_error():
    def pay(price: Inject[Decimal]): ...

    with pytest.raises(ResolutionError, match=r"'price' of .*pay .*'Decimal' is not defined"):
        InjectedFunction(pay).check(Container())


def test_a_positional_only_parameter_is_refused():
    def send(mail: Inject[Mail], /): ...

    with pytest.raises(TypeError, match="by keyword"):
        InjectedFunction(send)


def test_the_check_names_the_handler():
    with pytest.raises(ServiceNotFoundError, match="'named' of handler"):
        InjectedFunction(handler).check(Container(components=[Mail]))


def test_hiding_leaves_the_other_parameters_and_the_original():
    wrapper = wraps(handler)(lambda *args, **kwargs: None)
    hide_parameters(wrapper, InjectedFunction(handler).keys)
    assert str(inspect.signature(wrapper)) == "(price: 'Decimal', count: int) -> None"
    assert wrapper.__annotations__ == {"price": "Decimal", "count": int, "return": None}
    assert len(InjectedFunction(handler).keys) == 5


def test_only_a_lone_exception_of_the_kind_is_unwrapped():
    error = KeyError()
    failure = ComponentError(Mail, "dispose", [error])
    assert lone_exception(LifecycleError([failure]), LookupError) is error
    assert lone_exception(LifecycleError([failure]), OSError) is None
    assert lone_exception(LifecycleError([KeyError(), failure]), LookupError) is None
