"""The checked graph of a container: which node gives which key, and what each node is built from.

In come the components that a user lists or scans. Out go linked `Node` objects, or one error that
lists every problem. No constructor is run. The folders are the stages, and each imports only from
those before it: `reading` (hints and signatures), `model` (nodes and tables), `binding` (who gets
which key), `linking` (what each parameter gets), `lint` (warnings) and `render` (drawings). Read
`Graph.plan` in `graph.py` first, which runs the stages in order.
"""
