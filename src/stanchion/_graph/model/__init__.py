"""The data that a graph is made of, and the facts about types that several stages need.

In come keys and parameters from `reading`. Out go `Node`, the `Tables` that hold nodes, the
templates that make nodes for generic components and decorators, and the common form of error
messages. Nothing here decides what is bound. Read `node.py` first, then `tables.py`.
"""
