"""Building values from a graph: caches, locks and generated code."""
