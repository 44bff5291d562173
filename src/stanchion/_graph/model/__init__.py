"""Nodes, and the tables that hold them."""
