"""Hints, keys, bindings and their validation. Nothing here runs users' components."""
