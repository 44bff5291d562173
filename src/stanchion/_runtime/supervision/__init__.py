"""Finding out that a singleton is broken, and restarting it.

In come crashes, which the container's lifetime passes on, and requests for health. Out go restarts,
`Health` results, and the failures that no restart can deal with. Read `supervisor` first. `monitor`
decides when a failed check counts as a crash, `health` gathers the results for a whole container,
and `checks` runs one check. The glossary is in ``docs/design.md``.
"""
