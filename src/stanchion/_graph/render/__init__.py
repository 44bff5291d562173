"""A graph as text or as a diagram."""
