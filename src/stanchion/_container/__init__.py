"""The two public objects, `Container` and `ScopedContainer`.

In come users' calls, whose arguments are checked here. Out go a `Batch` for each change of the
graph (`bindings.py`), and calls to the lifetime that each object has in the runtime, which holds
all of its instances and resources. Read `container.py` first, then `scope.py`.
"""
