"""Finding the node for each parameter, and checking the graph that results.

In comes a `Draft` whose new nodes have their keys. `linker.py` gives each of them its dependencies,
and `analysis.py` then works out their levels and scopes. Out go linked nodes, and an error for each
missing key (worded in `missing.py`), cycle, and dependency that lives too briefly. Read `linker.py`
first.
"""
