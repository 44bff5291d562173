"""The parts of the Flask integration.

An app comes in, and leaves with some of its methods overridden, so that each request is one unit of
work. Read ``extension.py`` first. ``functions.py`` lists the app's functions that may inject.
"""
