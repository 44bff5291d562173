"""Classes whose constructor a library generates: dataclasses, attrs, pydantic and msgspec."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Mapping
from functools import partial
from inspect import Parameter
from types import FrameType
from typing import Any

if sys.version_info >= (3, 14):
    import annotationlib

    _format = annotationlib.Format.FORWARDREF
    signature_of = partial(inspect.signature, annotation_format=_format)
    _annotations = partial(annotationlib.get_annotations, format=_format)
else:
    signature_of = inspect.signature
    _annotations = inspect.get_annotations


def settings_base() -> type | None:
    """The base of the classes that fill their fields from the environment, if it is in use."""
    return getattr(sys.modules.get("pydantic_settings"), "BaseSettings", None)


def states_signature(cls: type) -> bool:
    """Whether the class itself says what its catch-all constructor takes."""
    return hasattr(cls, "__struct_fields__") or hasattr(cls, "__signature__")


def is_complete(cls: Any, frames: tuple[FrameType, ...], neighbours: Mapping[Any, type]) -> bool:
    """False for a pydantic class that cannot be built, because a hint cannot be read."""
    if getattr(cls, "__pydantic_complete__", True):
        return True
    # It has no signature either while a hint names a class that was defined after it.
    from pydantic import BaseModel
    from pydantic.dataclasses import rebuild_dataclass

    names: dict[str, Any] = {}
    if place := cls.__qualname__.rpartition(".")[0]:
        for (module, qualname), other in neighbours.items():
            if (module, qualname) == (cls.__module__, f"{place}.{other.__name__}"):
                names[other.__name__] = other
    for frame in reversed(frames):
        names.update(frame.f_locals)
    rebuild = cls.model_rebuild if issubclass(cls, BaseModel) else partial(rebuild_dataclass, cls)
    return rebuild(raise_errors=False, _types_namespace=names) is not False


def fields_of(cls: type) -> list[Parameter]:
    """The fields as they are written, for when the library cannot read their hints."""
    hints: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        if not base.__module__.startswith(("pydantic.", "pydantic_settings.")):
            hints.update(_annotations(base))
    names = getattr(cls, "__struct_fields__", hints)
    defaults = getattr(cls, "__struct_defaults__", ())
    no_default = getattr(sys.modules.get("msgspec"), "NODEFAULT", Parameter.empty)
    last = zip(reversed(names), reversed(defaults), strict=False)
    given = {name: default for name, default in last if default is not no_default}
    field = partial(Parameter, kind=Parameter.KEYWORD_ONLY)
    return [field(n, annotation=hints[n], default=given.get(n, Parameter.empty)) for n in names]


def field_author(cls: type, parameter: Parameter, stated: bool) -> type | None:
    """The class whose field a generated parameter stands for. It may be in another module."""
    members = vars(cls)
    fields = {name: (name, f.type) for name, f in members.get("__dataclass_fields__", {}).items()}
    for attribute in members.get("__attrs_attrs__", ()):
        fields[attribute.alias] = attribute.name, attribute.type
    name, hint = fields.get(parameter.name, (parameter.name, Parameter.empty))
    if not stated and hint != parameter.annotation:
        return None
    return next((base for base in cls.__mro__[:-1] if name in _annotations(base)), cls)
