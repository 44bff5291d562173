"""The life of a container or scope, from opening to closing. This is the top of the runtime.

In come the calls of `Container` and `ScopedContainer`, each of which has one lifetime, and the
failures that resources report. Out goes the exception that a block or ``stop()`` must raise. Read
`lifetime` first. `container_lifetime` and `scope_lifetime` add what differs between the two, and
`hosting` what only the integrations need. The glossary is in ``docs/design.md``.
"""
