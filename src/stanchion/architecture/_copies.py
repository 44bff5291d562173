"""Giving grimp a corrected copy of a project that it would otherwise misread.

grimp silently skips a subfolder with no `__init__.py`, knows nothing of compiled or excluded
modules, and decodes only UTF-8 files as Python does. Most projects have none of these, and grimp
reads their own folders. Any other project is copied to a temporary folder, as regular packages of
UTF-8 files with the same module names and line numbers.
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
    """Give the locations from which grimp is to read the modules: the originals, or a copy.

    Args:
        readable: The modules whose imports count. Any other is an empty file in the copy.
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
    """Return a source file's bytes in UTF-8, unchanged if grimp can read them as they are."""
    if data.isascii() and not (b"\r" in data or b"\0" in data or _MAY_NAME_CODING.match(data)):
        return data
    try:
        text = decode_source(data)
    except Undecodable as error:
        raise ProjectError(f"Cannot decode {shown}:{error.line}: {error}") from None
    encoded = text.encode()
    # A converted file may still have its old coding comment. A byte-order mark overrules that.
    return data if encoded in (data, data.replace(b"\r\n", b"\n")) else text.encode("utf-8-sig")


def _has_unlisted_code(modules: Mapping[str, ModuleLocation]) -> bool:
    """Whether a package's folder holds code that grimp would read and that we did not list.

    Examples are a file that a package of the same name hides, and a link that leads in a circle.
    """
    known = {path for location in modules.values() for path in (location.file, *location.folders)}
    for folder in (folder for location in modules.values() for folder in location.folders):
        for path in {f"{folder}{os.sep}{name}" for name in os.listdir(folder)} - known:
            if path.endswith(".py") or os.access(f"{path}{os.sep}__init__.py", os.F_OK):
                return True
    return False


def _write(name: str, is_package: bool, content: bytes, folder: str) -> ModuleLocation:
    """Write a module into the copy at `folder`. Its parent package must have been written."""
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
