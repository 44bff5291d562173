"""Loading a project: its modules and imports, matched with the layers that its table names.

The table names only some of the project's top-level packages. Those are read first, and then any
other package in the source folders that they import, until no new one turns up. So a folder of
scripts or tests that no layer imports is never read.
"""

import sys
from collections.abc import Iterable
from dataclasses import replace

from ._config import Config
from ._model import Import, ProjectError, did_you_mean, lineage, top_level
from ._modules import ModuleLocation, list_modules, walk
from ._scan import scan

_STANDARD_LIBRARY = sys.stdlib_module_names | {"__main__", "_typeshed"}


class Project:
    """A project's modules and imports, and the layer that each module is in."""

    def __init__(
        self, config: Config, modules: dict[str, ModuleLocation], imports: list[Import]
    ) -> None:
        self.config, self.modules, self.imports = config, modules, imports
        self._exempt = _exempt_packages(config)
        self._entries: dict[str, str | None] = {"": None, **{name: name for name in config.layers}}

    def entry_of(self, module: str) -> str | None:
        """Return the innermost name in the table that covers `module`, or None for a helper."""
        if module not in self._entries:
            self._entries[module] = self.entry_of(module.rpartition(".")[0])
        return self._entries[module]

    def layer_of(self, module: str) -> str | None:
        entry = self.entry_of(module)
        return self.config.layers[entry] if entry else None

    def owns(self, module: str) -> bool:
        """Whether `module` belongs to the project, even if it has no file yet.

        Being in one of the project's namespace packages is not enough, since other distributions
        may put modules there too.
        """
        return (
            module in self.modules
            or self.entry_of(module) is not None
            or any(self.modules[name].file for name in lineage(module) if name in self.modules)
        )

    def is_third_party(self, module: str) -> bool:
        """Whether the core needs `module` to be in ``allow`` before it may import it."""
        return top_level(module) not in self._exempt and not self.owns(module)


def _exempt_packages(config: Config) -> frozenset[str]:
    """Return the top-level names that any layer may import without their being in ``allow``."""
    return _STANDARD_LIBRARY | {"stanchion"} if config.allow_stanchion else _STANDARD_LIBRARY


def load_project(config: Config) -> Project:
    """Read the packages that the layers name, and those beside them that they import."""
    available = list_modules(map(str, config.source))
    # A folder with no __init__.py does not count. A project's `alembic/` folder holds scripts, and
    # `import alembic` means the installed library.
    importable = {name for name, location in available.items() if location.file}
    above_sources = _packages_above_source_folders(config)
    available = above_sources | available
    importable = (importable | above_sources.keys()) - _exempt_packages(config)

    def load(packages: Iterable[str]) -> dict[str, ModuleLocation]:
        return dict(each for top in sorted(packages) for each in walk(top, available[top]).items())

    named = {top_level(name) for name in (*config.layers, *config.exclude)}
    modules = load(named & available.keys())
    _check_names(config, modules)
    canonical = _CanonicalNames(config)
    imports = latest = scan(modules, canonical.add(modules), config)
    while neighbours := {top_level(each.imported) for each in latest} & importable - named:
        named |= neighbours
        more = load(neighbours)
        modules |= more
        latest = scan(more, canonical.add(more), config)
    if latest is not imports:
        # grimp names only the top-level package of what it was not given. So scan all the packages
        # together, to learn which module of a neighbour each import means.
        imports = scan(modules, canonical.readable(modules), config)
    own = {name: location for name, location in modules.items() if canonical.of(name) == name}
    return Project(config, own, canonical.canonicalize(imports))


def _packages_above_source_folders(config: Config) -> dict[str, ModuleLocation]:
    """Return the folders through which a source folder can be imported as a package.

    An example is `src` in `from src.shop import db`.
    """
    above = {str(folder) for location in config.source for folder in (location, *location.parents)}
    outermost = list_modules(map(str, dict.fromkeys([*config.source, config.file.parent])))
    return {name: location for name, location in outermost.items() if above & {*location.folders}}


class _CanonicalNames:
    """Chooses one name for a file that can be imported under several.

    Where source folders nest, one file is both `shop.db` and `src.shop.db`. Its canonical name is
    the one that the table uses, or else the first that was seen.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._names: dict[ModuleLocation, list[str]] = {}
        self._canonical: dict[str, str] = {}
        self._excluded: set[str] = set()

    def add(self, modules: dict[str, ModuleLocation]) -> set[str]:
        """Take note of more modules, and return those among them whose imports are to be read."""
        for name, location in modules.items():
            names = self._names.setdefault(location, [])
            names.append(name)
            if len(names) > 1:
                self._canonical |= dict.fromkeys(names, min(names, key=self._distance_from_table))
            if any(map(self._config.excludes, names)):
                self._excluded.update(names)
        return self.readable(modules)

    def readable(self, modules: Iterable[str]) -> set[str]:
        """Return the modules that are not excluded and that go by their canonical name."""
        return {name for name in modules if name not in self._excluded and self.of(name) == name}

    def of(self, module: str) -> str:
        """Return the canonical name, also for a module that is only imported and has no file."""
        for package in lineage(module) if self._canonical else ():
            if package in self._canonical:
                return self._canonical[package] + module[len(package) :]
        return module

    def canonicalize(self, imports: list[Import]) -> list[Import]:
        """Rename what each import refers to, and drop the imports of a module by itself."""
        if not self._canonical:
            return imports
        renamed = {replace(each, imported=self.of(each.imported)) for each in imports}
        return sorted(each for each in renamed if each.imported != each.importer)

    def _distance_from_table(self, module: str) -> int:
        steps = enumerate(lineage(module))
        return next((n for n, package in steps if package in self._config.layers), sys.maxsize)


def _check_names(config: Config, modules: dict[str, ModuleLocation]) -> None:
    """Raise `ProjectError` for a name in the table that would make a rule check nothing."""
    excluded = sorted(config.exclude)
    for name, key in (*config.layers.items(), *((name, "exclude") for name in excluded)):
        if name not in modules:
            hint = did_you_mean(name, modules)
            if top_level(name) not in modules:
                folders = " or ".join(map(str, config.source))
                hint = (
                    f" There is no package {top_level(name)!r} in {folders}."
                    " If it is elsewhere, list its parent folder under source."
                )
            raise ProjectError(f"{key}: {name!r} matches no module.{hint}")

    readable = {
        package
        for name, location in modules.items()
        if location.file and not config.excludes(name)
        for package in lineage(name)
    }
    for name, layer in config.layers.items():
        if name not in readable:
            raise ProjectError(f"{layer}: exclude leaves nothing of {name!r} to check.")

    for name in config.allow:
        if "." in name and top_level(name) not in modules:
            raise ProjectError(
                f"allow: a package is allowed as a whole. Write {top_level(name)!r} for {name!r}."
            )
