"""Reading the imports of a project's modules with grimp."""

import os
import re
import sys
import threading
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from importlib.util import resolve_name
from types import ModuleType

import grimp
from grimp.exceptions import SourceSyntaxError

from ._config import Config
from ._copies import readable_by_grimp
from ._model import Import, ProjectError, lineage
from ._modules import ModuleLocation

_NAMED_MODULE = re.compile(r"(?:\bfrom\b|\bimport\b|,)\s*([\w.]+)")
_sys_modules_lock = threading.Lock()


def scan(modules: Mapping[str, ModuleLocation], readable: Set[str], config: Config) -> list[Import]:
    """Return every import that the `readable` ones among `modules` make, sorted.

    An import of anything outside `modules` names only its top-level package.
    """
    root = f"{config.file.parent}{os.sep}"
    files = {name: _relative(each.file, root) for name, each in modules.items() if each.file}
    if not files:
        return []
    with readable_by_grimp(modules, readable, files) as locations:
        try:
            graph = _build_graph({root: locations[root] for root in _roots(modules)}, config)
        except SourceSyntaxError as error:
            names = {location.file: name for name, location in locations.items()}
            place = f"{files[names[os.path.normpath(error.filename)]]}:{error.lineno}"
            code = _trim(error.text or "") or "unexpected end of file"
            raise ProjectError(f"Syntax error in {place}: {code}") from None
    return [Import(*fields) for fields in sorted(set(_imports(graph, modules, files)))]


def _relative(file: str, root: str) -> str:
    inside = file.startswith(root)
    return (file[len(root) :] if inside else os.path.relpath(file, root)).replace(os.sep, "/")


def _build_graph(roots: Mapping[str, ModuleLocation], config: Config) -> grimp.ImportGraph:
    try:
        with _findable(roots):
            return grimp.build_graph(
                *roots,
                include_external_packages=True,
                exclude_type_checking_imports=config.ignore_type_checking,
                cache_dir=None,
            )
    except BaseException as error:
        # A Rust panic is no Exception, and its class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        raise ProjectError(
            f"grimp could not read the project ({error}). Look for a relative import with more "
            "dots than there are packages, or a file name that is not valid Unicode."
        ) from None


def _imports(
    graph: grimp.ImportGraph, modules: Mapping[str, ModuleLocation], files: Mapping[str, str]
) -> Iterator[tuple[str, int, str, str, str]]:
    """Yield the fields of each `Import` as a tuple, since tuples are much quicker to sort."""
    for importer in files.keys() & graph.modules:
        package = importer if modules[importer].folders else importer.rpartition(".")[0]
        for imported in graph.find_modules_directly_imported_by(importer):
            for detail in graph.get_import_details(importer=importer, imported=imported):
                code = _trim(detail["line_contents"])
                target = _absent_module(code, package, imported, modules) or imported
                if target and target != importer:
                    yield importer, detail["line_number"], target, files[importer], code


def _trim(line: str) -> str:
    return line.removeprefix("\ufeff").strip()


def _roots(modules: Mapping[str, ModuleLocation]) -> list[str]:
    """Return the outermost packages that hold code, which are what grimp is asked to read.

    For `acme/shop/` in a namespace package, that is `acme.shop`. grimp then sees `acme.billing` as
    another distribution's.
    """
    with_code = {
        name if location.folders or "." not in name else name.rpartition(".")[0]
        for name, location in modules.items()
        if location.file
    }
    return sorted(name for name in with_code if with_code.intersection(lineage(name)) == {name})


@contextmanager
def _findable(packages: Mapping[str, ModuleLocation]) -> Iterator[None]:
    """Make `importlib.util.find_spec`, which grimp asks, answer with the folders of `packages`.

    Changing `sys.path` would not do: a package that is already imported wins over it, and
    finding a dotted name imports its parent.
    """
    with _sys_modules_lock:
        originals = {name: sys.modules[name] for name in packages if name in sys.modules}
        try:
            for name in packages:
                spec = ModuleSpec(name, loader=None)
                spec.submodule_search_locations = list(packages[name].folders)
                stand_in = ModuleType(name)
                # Other threads may be using the real package meanwhile.
                vars(stand_in).update(getattr(originals.get(name), "__dict__", {}), __spec__=spec)
                sys.modules[name] = stand_in
            yield
        finally:
            sys.modules.update(originals)
            for name in set(packages) - originals.keys():
                sys.modules.pop(name, None)


def _absent_module(
    code: str, package: str, imported: str, modules: Mapping[str, ModuleLocation]
) -> str | None:
    """Return the module that the statement `code` names, if that module has no file.

    Generated code is often absent until a build. grimp credits an import of it to the package
    around it, `imported`, which may be in another layer.
    """
    if imported not in modules or not modules[imported].folders:
        return None
    if code.startswith(f"from {imported} import "):
        return None
    names = []
    for written in _NAMED_MODULE.findall(code.partition("#")[0]):
        with suppress(ImportError):  # A relative import that climbs out of the project.
            names.append(resolve_name(written, package))
    if imported in names:
        return None
    return next((name for name in names if name not in modules and imported in lineage(name)), None)
