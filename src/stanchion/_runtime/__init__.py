"""Starting, supervising and stopping resources, for containers and scopes alike.

In come the nodes of a checked graph, and the calls of `Container` and `ScopedContainer`. Out go
running instances in the resolver's caches, events, and one exception for all that went wrong.

Each folder imports only from those before it: `backend`, `reporting`, `tasks`, `state`,
`resources`, `ordering`, `supervision`, `lifetimes`. Read `lifetimes.lifetime` first for the whole,
and then `resources.owner` for one resource. Other packages than ``_container`` use `api`. The
glossary is in ``docs/design.md``.
"""
