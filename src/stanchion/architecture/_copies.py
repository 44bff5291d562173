"""The folders that grimp is shown: the project's own, or a copy where it would misread those.

It skips a subfolder with no `__init__.py` without a word, knows nothing of compiled or excluded
modules, and reads only UTF-8 as Python does.
"""

import os
import re
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager

from .._text import Undecodable, decode_source
from ._model import ProjectError
from ._modules import ModuleLocation

_MAY_NAME_CODING = re.compile(rb"(.*\n)?.*coding")


@contextmanager
def readable_by_grimp(
    modules: Mapping[str, ModuleLocation], readable: Set[str], shown: Mapping[str, str]
) -> Iterator[Mapping[str, ModuleLocation]]:
    """Yield the modules as plain packages and UTF-8 files. Those not `readable` are empty.

    Args:
        shown: What to call each module's file in an error.
    """
    contents = {}
    as_it_is = True
    for name, location in modules.items():
        if name in readable and location.file and location.file.endswith(".py"):
            with open(location.file, "rb", buffering=0) as stream:
                data = stream.read()
            contents[name] = _in_utf8(data, shown[name])
            as_it_is = as_it_is and contents[name] == data and bool(location.folders or "." in name)
    if as_it_is and len(contents) == len(modules) and not _has_unlisted_code(modules):
        yield modules
        return
    import tempfile  # Slow to import, and most projects need no copy.

    with tempfile.TemporaryDirectory(prefix="stanchion-") as folder:
        yield {
            name: _write(name, bool(location.folders), contents.get(name, b""), folder)
            for name, location in modules.items()
        }


def _in_utf8(data: bytes, shown: str) -> bytes:
    if data.isascii() and not (b"\r" in data or b"\0" in data or _MAY_NAME_CODING.match(data)):
        return data
    try:
        text = decode_source(data)
    except Undecodable as error:
        raise ProjectError(f"Cannot decode {shown}:{error.line}: {error}") from None
    encoded = text.encode()
    # The byte-order mark overrules a coding comment, which is no longer true of the copy.
    return data if encoded in (data, data.replace(b"\r\n", b"\n")) else text.encode("utf-8-sig")


def _has_unlisted_code(modules: Mapping[str, ModuleLocation]) -> bool:
    """Whether a package holds code that is no module: one that another hides, say, or a link."""
    known = {path for location in modules.values() for path in (location.file, *location.folders)}
    for folder in (folder for location in modules.values() for folder in location.folders):
        for path in {f"{folder}{os.sep}{name}" for name in os.listdir(folder)} - known:
            if path.endswith(".py") or os.access(f"{path}{os.sep}__init__.py", os.F_OK):
                return True
    return False


def _write(name: str, is_package: bool, content: bytes, folder: str) -> ModuleLocation:
    """Write a module below `folder`, where its package is already."""
    path = os.path.join(folder, *name.split("."))
    # A top-level module becomes a package too: older versions of grimp take nothing else.
    if is_package or "." not in name:
        os.mkdir(path)
        file, folders = os.path.join(path, "__init__.py"), [path]
    else:
        file, folders = f"{path}.py", []
    with open(file, "wb") as stream:
        stream.write(content)
    return ModuleLocation(file, tuple(folders))
