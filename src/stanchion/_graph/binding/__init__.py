"""Deciding which node gets which key.

In come the listed and scanned components. `components.py` turns the active ones into a `Batch` of
nodes that are not yet linked, and `draft.py` puts those under their keys by the precedence of
bindings. Out goes a `Draft`: the graph's tables as they would be after the change, with an error
for each conflict. Read those two files in that order.
"""
