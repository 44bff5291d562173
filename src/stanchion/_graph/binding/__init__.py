"""Deciding which node gets which key.

In come the listed and scanned components of one change, such as a call of ``Container(...)``,
``register`` or ``scan``. `components.py` turns the active ones into a `Batch` of nodes that are not
yet linked, and `draft.py` puts those under their keys by the precedence of bindings. Out goes a
`Draft`: the graph's tables as they would be after the change, with an error for each conflict. Read
those two files in that order.

Between those two steps, `replacing.py` applies ``Container(replace=...)`` to the batch. After them,
the linker uses `specialising.py` to bind generic components to the keys that parameters ask for,
and `catalogue.py` to explain a missing key. The other files are helpers of the two steps.
"""
