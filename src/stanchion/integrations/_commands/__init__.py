"""What Click and Typer share. Typer has its own copy of Click, so neither is imported here.

A command object comes in, and leaves with its parsing and its invocation wrapped so that one run
of the program is one unit of work. Read ``invocation.py`` first.
"""
