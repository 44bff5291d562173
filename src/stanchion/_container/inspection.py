"""The methods of `Container` that look at its graph."""

from __future__ import annotations

from typing import IO, Any, Literal

from .._declare.profile import Profile
from .._graph.keys import element_of, hint_of
from .._resolve.resolver import read_key
from .changes import Changes


class Inspection(Changes):
    """None of these constructs anything."""

    __slots__ = ()

    @property
    def active_profile(self) -> Profile | None:
        """The profile that it was created with, or last scanned with."""
        return self._wiring.base.profile

    def is_registered(self, key: object, name: str | None = None) -> bool:
        """Whether the key is bound, or is a port with ``multi=True`` adapters or a list of one."""
        key, graph = read_key(key, name), self._wiring.graph
        return graph.serves(key) or key in graph.members or element_of(key) in graph.members

    def list_registered(self) -> list[Any]:
        """The bound keys, each as a hint that `resolve` takes."""
        return list(dict.fromkeys(map(hint_of, list(self._wiring.graph.bindings))))

    def __len__(self) -> int:
        """The number of bound keys."""
        return len(self.list_registered())

    def __bool__(self) -> bool:
        return True

    def is_empty(self) -> bool:
        """Whether nothing is bound."""
        return not self._wiring.graph.bindings

    def get_adapters_for(self, port: object) -> dict[Profile, Any]:
        """The adapter declared for a port in each profile, active here or not."""
        offers = self._wiring.graph.catalogue().offers(read_key(port))
        return {profile: target for target, offer in offers for profile in offer.profiles}

    def explain(self, key: object, name: str | None = None) -> str:
        """The key's dependency tree, with scopes, levels and the adapters chosen."""
        from .._graph.drawing import draw_tree  # Most programs never draw.

        key, resolver = read_key(key, name), self._runtime.resolver
        return draw_tree(resolver.graph, key, resolver.node_for(key))

    def debug(self, file: IO[str] | None = None) -> str:
        """A table of all bindings. It is returned, and also written to ``file`` if one is given."""
        from .._graph.drawing import draw_table

        text = draw_table(self._wiring.graph)
        if file is not None:
            print(text, file=file)
        return text

    def graph(
        self,
        format: Literal["mermaid", "dot"] = "mermaid",
        *,
        focus: object = None,
        depth: int | None = None,
        group: bool | int = False,
        collapse: bool = False,
    ) -> str:
        """The graph, as the source of a Mermaid or Graphviz diagram.

        Args:
            focus: Draw only this key, what it needs and what needs it, up to ``depth`` steps away.
            group: Frame each package. A number says how many parts of a module's name make one.
            collapse: Draw each package as one box.
        """
        from .._graph.diagrams import draw_diagram

        key = None if focus is None else read_key(focus)
        return draw_diagram(self._wiring.graph, format, key, depth, group, collapse)
