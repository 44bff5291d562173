"""Classes whose constructor a library generates: dataclasses, attrs, pydantic and msgspec."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from inspect import Parameter
from typing import Any

from ..._declare.local_names import written_hints

if sys.version_info >= (3, 14):
    import annotationlib

    signature_of = partial(inspect.signature, annotation_format=annotationlib.Format.FORWARDREF)
else:
    signature_of = inspect.signature


def settings_base() -> type | None:
    """pydantic-settings' ``BaseSettings``, whose fields come from the environment, if imported."""
    return getattr(sys.modules.get("pydantic_settings"), "BaseSettings", None)


def states_signature(cls: type) -> bool:
    """Whether the class has a signature of its own, for a constructor that shows ``**kwargs``."""
    return hasattr(cls, "__struct_fields__") or hasattr(cls, "__signature__")


def is_complete(
    cls: Any, local_names: Sequence[Mapping[str, Any]], registered: Mapping[Any, type]
) -> bool:
    """False for a pydantic class that cannot be built, because one of its hints cannot be read.

    pydantic leaves a class incomplete if a hint names a class that is defined after it. This has
    pydantic try again with the names that are known now.
    """
    if getattr(cls, "__pydantic_complete__", True):
        return True
    # Imported only here, where the class shows that pydantic is installed.
    from pydantic import BaseModel
    from pydantic.dataclasses import rebuild_dataclass

    names: dict[str, Any] = {}
    if place := cls.__qualname__.rpartition(".")[0]:
        for (module, qualname), other in registered.items():
            if (module, qualname) == (cls.__module__, f"{place}.{other.__name__}"):
                names[other.__name__] = other
    for more in reversed(local_names):
        names.update(more)
    rebuild = cls.model_rebuild if issubclass(cls, BaseModel) else partial(rebuild_dataclass, cls)
    return rebuild(raise_errors=False, _types_namespace=names) is not False


def fields_of(cls: type) -> list[Parameter]:
    """The fields as they are written, for when the library cannot read their hints."""
    hints: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        if not base.__module__.startswith(("pydantic.", "pydantic_settings.")):
            hints.update(written_hints(base))
    names = getattr(cls, "__struct_fields__", hints)
    defaults = getattr(cls, "__struct_defaults__", ())
    no_default = getattr(sys.modules.get("msgspec"), "NODEFAULT", Parameter.empty)
    last = zip(reversed(names), reversed(defaults), strict=False)
    given = {name: default for name, default in last if default is not no_default}
    field = partial(Parameter, kind=Parameter.KEYWORD_ONLY)
    return [field(n, annotation=hints[n], default=given.get(n, Parameter.empty)) for n in names]


def keywords_of(cls: type) -> dict[str, str | None]:
    """The keyword that fills each field of a pydantic class, by the name in its signature.

    The keyword is None for a field that takes its value only from inside another argument.
    """
    fields = vars(cls).get("__pydantic_fields__") or vars(cls).get("model_fields") or {}
    config = getattr(cls, "model_config", None) or getattr(cls, "__pydantic_config__", {})
    keywords: dict[str, str | None] = {}
    for name, field in fields.items() if isinstance(fields, dict) else ():
        alias = field.validation_alias or field.alias
        paths = [getattr(each, "path", [each]) for each in getattr(alias, "choices", [alias])]
        accepted = [path[0] for path in paths if len(path) == 1 and path[0]]
        if alias is None or config.get("validate_by_alias") is False:
            accepted = [name]
        elif config.get("populate_by_name") or config.get("validate_by_name"):
            accepted.append(name)
        shown = [each for each in (field.alias, alias) if isinstance(each, str)]
        keywords |= dict.fromkeys(shown, next(iter(accepted), None))
        keywords.setdefault(name, next(iter(accepted), None))
    return keywords


def field_author(cls: type, parameter: Parameter, stated: bool) -> type | None:
    """The class that defines the field behind a generated parameter, or None if it is no field.

    That may be a base class in another module, in which the field's hint must then be read.
    """
    members = vars(cls)
    fields = {name: (name, f.type) for name, f in members.get("__dataclass_fields__", {}).items()}
    for attribute in members.get("__attrs_attrs__", ()):
        fields[attribute.alias] = attribute.name, attribute.type
    name, hint = fields.get(parameter.name, (parameter.name, Parameter.empty))
    if not stated and hint != parameter.annotation:
        return None
    return next((base for base in cls.__mro__[:-1] if name in written_hints(base)), cls)
