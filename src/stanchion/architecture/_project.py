"""A project's modules and imports, matched with the layers that its table names."""

import sys
from dataclasses import dataclass

from ._config import Config
from ._model import Import, ProjectError, did_you_mean, lineage, top_level
from ._scan import scan
from ._sources import Source, list_modules, walk

_ALWAYS_ALLOWED = sys.stdlib_module_names | {"__main__", "_typeshed", "stanchion"}


@dataclass(frozen=True)
class Project:
    config: Config
    modules: dict[str, Source]
    imports: list[Import]

    def entry_of(self, module: str) -> str | None:
        """The innermost name in the table that covers `module`."""
        return next((name for name in lineage(module) if name in self.config.layers), None)

    def layer_of(self, module: str) -> str | None:
        entry = self.entry_of(module)
        return self.config.layers[entry] if entry else None

    def owns(self, module: str) -> bool:
        """Whether `module` is the project's. Others may publish into a namespace package."""
        return (
            module in self.modules
            or self.entry_of(module) is not None
            or any(self.modules[name].file for name in lineage(module) if name in self.modules)
        )

    def is_third_party(self, module: str) -> bool:
        return top_level(module) not in _ALWAYS_ALLOWED and not self.owns(module)


def load_project(config: Config) -> Project:
    """Read the packages that the layers name, and those beside them that they import."""
    available = list_modules(config.source)
    modules: dict[str, Source] = {}

    def add(packages: set[str]) -> None:
        for name in sorted(packages & available.keys()):
            modules.update(walk(name, available[name]))

    add({top_level(name) for name in (*config.layers, *config.exclude)})
    _check_names(config, modules)
    while True:
        imports = scan(modules, config)
        outside = {top_level(each.imported) for each in imports} - modules.keys() - _ALWAYS_ALLOWED
        # A bare folder does not count: `alembic/` holds scripts, and is not what gets imported.
        neighbours = {name for name in outside & available.keys() if available[name].file}
        if not neighbours:
            return Project(config, modules, imports)
        add(neighbours)


def _check_names(config: Config, modules: dict[str, Source]) -> None:
    for name, key in (*config.layers.items(), *((name, "exclude") for name in config.exclude)):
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
        for name, source in modules.items()
        if source.file and not config.excludes(name)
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
