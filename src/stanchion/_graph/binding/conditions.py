"""Calling a ``when=`` predicate. Nothing is built yet, so it can take only ready instances."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from ..._compat import add_note
from ..._declare.marks import DeclarationSite
from ...errors import ResolutionError, ServiceNotFoundError
from ..model.node import Kind, Node
from ..model.problems import problem
from ..reading.keys import Key, describe
from ..reading.signatures import EMPTY, RegisteredClasses, read_parameters


def holds(
    predicate: Callable[..., object],
    site: DeclarationSite,
    target: Any,
    bound: Callable[[Key], Node | None],
    registered: RegisteredClasses,
) -> bool:
    """Call a predicate with the ready instances that it asks for, and return its answer.

    Args:
        target: The component that the predicate decides on, for error messages.
        bound: Gives the node that a key has so far, if any.

    Raises:
        ResolutionError: A parameter cannot be filled, or the answer would have to be awaited.
    """
    subject = f"the when= of {describe(target)}"
    args, kwargs = [], {}
    for parameter in read_parameters(predicate, registered):
        node = None if parameter.problem else bound(parameter.key)
        if node is not None and node.kind is Kind.INSTANCE:
            value = node.target()
        elif parameter.default is not EMPTY:
            if parameter.by_keyword:
                continue
            value = parameter.default
        elif parameter.problem:
            what = (
                f"Cannot fill the parameter {parameter.name!r} of {subject}: {parameter.problem}."
            )
            fix = "Write it as a function whose hints name keys of instances=."
            raise problem(ResolutionError, what, fix, at=site)
        else:
            name = describe(parameter.key)
            what = f"{name} is not in instances=, and {subject} needs it."
            fix = f"Nothing is built to ask a condition: pass instances={{{name}: ...}}."
            raise problem(ServiceNotFoundError, what, fix, at=site)
        if parameter.by_keyword:
            kwargs[parameter.name] = value
        else:
            args.append(value)
    try:
        answer = predicate(*args, **kwargs)
        if not inspect.isawaitable(answer):
            return bool(answer)
    except Exception as error:
        add_note(error, f"while asking {subject}, declared at {site.filename}:{site.lineno}")
        raise
    if inspect.iscoroutine(answer):
        answer.close()
    what = f"Nothing can await the answer of {subject}."
    raise problem(ResolutionError, what, "Have it return true or false.", at=site)
