"""Reading the imports of a project's modules with grimp.

grimp is shown a temporary copy, in which every folder has an `__init__.py` and every file is
UTF-8. On the real tree it would skip, without a word, a subfolder that has no `__init__.py`.
"""

import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from importlib.util import decode_source, resolve_name
from pathlib import Path
from types import ModuleType

import grimp
from grimp.exceptions import SourceSyntaxError

from ._config import Config
from ._model import Import, ProjectError, lineage
from ._sources import Source

_NAMED_MODULE = re.compile(r"(?:\bfrom\b|\bimport\b|,)\s*([\w.]+)")
_sys_modules_lock = threading.Lock()


def scan(modules: Mapping[str, Source], config: Config) -> list[Import]:
    """Every import that `modules` make, sorted. Outside packages go by their top-level name."""
    files = {
        name: Path(os.path.relpath(source.file, config.file.parent)).as_posix()
        for name, source in modules.items()
        if source.file
    }
    with tempfile.TemporaryDirectory(prefix="stanchion-") as temporary:
        folder = Path(temporary)
        copies = {_copy(name, source, folder, config): name for name, source in modules.items()}
        try:
            graph = _build_graph(_roots(modules), folder, config)
        except SourceSyntaxError as error:
            place = f"{files[copies[Path(error.filename)]]}:{error.lineno}"
            code = _trim(error.text or "") or "unexpected end of file"
            raise ProjectError(f"Syntax error in {place}: {code}") from None
    return sorted(set(_imports(graph, modules, files)))


def _build_graph(roots: Sequence[str], folder: Path, config: Config) -> grimp.ImportGraph:
    try:
        with _findable(roots, folder):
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
    graph: grimp.ImportGraph, modules: Mapping[str, Source], files: Mapping[str, str]
) -> Iterator[Import]:
    for importer in files.keys() & graph.modules:
        package = importer if modules[importer].folders else importer.rpartition(".")[0]
        for imported in graph.find_modules_directly_imported_by(importer):
            for detail in graph.get_import_details(importer=importer, imported=imported):
                code = _trim(detail["line_contents"])
                target = _absent_module(code, package, imported, modules) or imported
                if target and target != importer:
                    yield Import(importer, detail["line_number"], target, files[importer], code)


def _trim(line: str) -> str:
    return line.removeprefix("\ufeff").strip()


def _roots(modules: Mapping[str, Source]) -> list[str]:
    """The outermost packages that hold code.

    For `acme/shop/` that is `acme.shop`, so grimp sees `acme.billing` as someone else's.
    """
    with_code = {
        name if source.folders or "." not in name else name.rpartition(".")[0]
        for name, source in modules.items()
        if source.file
    }
    return sorted(name for name in with_code if with_code.intersection(lineage(name)) == {name})


def _copy(name: str, source: Source, folder: Path, config: Config) -> Path:
    path = folder.joinpath(*name.split("."))
    # A top-level module becomes a package too: older versions of grimp take nothing else.
    path = path / "__init__.py" if source.folders or "." not in name else path.with_suffix(".py")
    text = ""
    if source.file and source.file.suffix == ".py" and not config.excludes(name):
        try:
            # A coding comment is only found once the line ends are known.
            text = decode_source(re.sub(rb"\r\n?", b"\n", source.file.read_bytes()))
        except (SyntaxError, UnicodeError) as error:
            raise ProjectError(f"Cannot decode {source.file}: {error}.") from None
    path.parent.mkdir(parents=True, exist_ok=True)
    # The byte-order mark overrules a coding comment, which is no longer true of the copy.
    path.write_text(text, encoding="utf-8-sig")
    return path


@contextmanager
def _findable(packages: Sequence[str], folder: Path) -> Iterator[None]:
    """Make `importlib.util.find_spec`, which grimp asks, answer with the copies in `folder`.

    Changing `sys.path` would not do: a package that is already imported wins over it, and
    finding a dotted name imports its parent.
    """
    with _sys_modules_lock:
        originals = {name: sys.modules[name] for name in packages if name in sys.modules}
        try:
            for name in packages:
                spec = ModuleSpec(name, loader=None)
                spec.submodule_search_locations = [str(folder.joinpath(*name.split(".")))]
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
    code: str, package: str, imported: str, modules: Mapping[str, Source]
) -> str | None:
    """The module that `code` names, if it has no file yet, as generated code often has not.

    grimp credits such an import to a package around it, which may be in another layer.
    """
    if imported not in modules:
        return None
    names = []
    for written in _NAMED_MODULE.findall(code.partition("#")[0]):
        with suppress(ImportError):  # A relative import that climbs out of the project.
            names.append(resolve_name(written, package))
    if imported in names:
        return None
    return next((name for name in names if name not in modules and imported in lineage(name)), None)
