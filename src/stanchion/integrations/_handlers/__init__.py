"""Users' functions that have ``Inject[...]`` parameters: reading, checking and wrapping them.

A function comes in. What goes out is an `InjectedFunction`, which knows the keys of its
parameters, and a wrapper that hides those parameters from the framework. Nothing here opens a
scope: the wrapper asks its host for the work to inject from. Read ``function.py`` first.
"""
