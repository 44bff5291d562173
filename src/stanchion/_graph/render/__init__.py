"""Drawing a graph as text or as a diagram.

In comes a checked `Graph`, and out goes a string. Nothing is built, and users' names are escaped
for each format. Read `captions.py` first, which words the facts about a node. `drawing.py` lays
those out as a tree or a table. For a diagram, `views.py` chooses the boxes and links, and
`diagrams.py` writes them as Mermaid or Graphviz.
"""
