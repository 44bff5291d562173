"""Factories whose result is not what its users count on: never started, or possibly None."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from inspect import CO_ASYNC_GENERATOR, CO_GENERATOR
from types import FunctionType

from ..._declare.marks import lifecycle_of
from ..._declare.warning import Finding
from ..model.node import Form, Kind, Node, behind_aliases
from ..model.ports import satisfies
from ..reading.keys import ProviderKey, class_of, describe, is_protocol, unnamed
from ..reading.signatures import innermost, read_parameters


def unstarted_result(factory: Node, hinted: type) -> Iterator[Finding]:
    """Warn if a factory without ``lifecycle=`` gives an instance of a ``@lifecycle`` class.

    Args:
        hinted: The class that the factory's return hint names.
    """
    function = innermost(factory.target)
    named = [cls for cls in _classes_named_in(function) if _fits(cls, hinted)]
    cls = next((each for each in (hinted, *named) if lifecycle_of(each) is not None), None)
    if cls is None or (not named and _takes_one(factory, hinted)):
        return
    what = f"{factory.name} gives a {cls.__name__}, whose @lifecycle methods nothing will call."
    recipe = factory.resource
    if recipe is None or recipe.bare or recipe.form is Form.COROUTINE:
        fix = "Declare the factory with lifecycle=True, or with lifecycle=False if its user does."
        if cls is not hinted:
            fix += f" For lifecycle=True, its return hint must be {cls.__name__}."
        yield what, fix, factory.location
    elif not _may_start(function, cls):
        fix = "Call them around the yield, or add lifecycle=False if its user does."
        yield what, fix, factory.location


def none_for_required(nodes: Iterable[Node]) -> Iterator[Finding]:
    """Warn of each parameter that does not allow None, and is filled by a ``-> T | None``."""
    for user in nodes:
        if user.kind is Kind.ALIAS:
            continue  # The parameter that takes the alias decides.
        for index, need in enumerate(user.needs):
            for given in _values_in(need):
                if behind_aliases(given).origin.may_be_none and not _allows_none(user, index):
                    yield _may_be_none(user, given)


def _values_in(need: Node) -> Iterable[Node]:
    """The nodes whose values a parameter gets: a list's members, or what a provider provides."""
    if need.kind is Kind.LIST:
        return need.needs
    if isinstance(need.keys[0], ProviderKey):
        # In a cycle, a provider comes after other nodes than the one that it provides.
        return [node for node in need.after if need.keys[0].inner in node.keys]
    return [need]


def _may_be_none(user: Node, given: Node) -> Finding:
    name, source = describe(unnamed(given.keys[0])), behind_aliases(given)
    giver = repr(source.target) if source.kind is Kind.ATTRIBUTE else source.name
    return (
        f"{giver} may give None, but {user.name} takes its {name} as never None.",
        f"Hint it there as `{name} | None`, or have {giver} always give one.",
        user.location,
    )


def _allows_none(user: Node, index: int) -> bool:
    """Whether the parameter that gets ``user.needs[index]`` expects that it may be None."""
    parameters = read_parameters(user.target) if user.parameters is None else user.parameters
    by_position = len(user.needs) - len(user.keywords)
    if index < by_position:
        parameter = parameters[index]
    else:
        name = user.keywords[index - by_position]
        parameter = next(each for each in parameters if each.name == name)
    return parameter.admits_none or parameter.default is None


def _classes_named_in(function: object) -> Iterator[type]:
    """The classes that a function's body refers to, as globals or from an enclosing function."""
    if type(function) is not FunctionType:
        return
    values = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable has not been assigned yet.
            values.append(cell.cell_contents)
    yield from (value for value in values if issubclass(type(value), type))  # type: ignore[misc]


def _fits(cls: type, hinted: type) -> bool:
    if hinted is object or lifecycle_of(cls) is None:
        return False
    return hinted in cls.__mro__ or (is_protocol(hinted) and satisfies(cls, hinted))


def _takes_one(factory: Node, hinted: type) -> bool:
    """Whether the factory is injected with such an object, which it may just be passing on."""
    for parameter in read_parameters(factory.target):
        cls = class_of(parameter.key)
        if cls is not None and hinted in cls.__mro__:
            return True
    return False


def _may_start(function: object, cls: type) -> bool:
    """Whether a generator or context manager may well run the methods itself."""
    if type(function) is not FunctionType or hasattr(cls, "__aenter__"):
        return True
    is_generator = function.__code__.co_flags & (CO_GENERATOR | CO_ASYNC_GENERATOR)
    return not is_generator or not {"initialize", "dispose"}.isdisjoint(function.__code__.co_names)
