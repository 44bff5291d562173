"""Building values from a checked graph.

In come a hint and a `Home`, which is the container or scope that asks. Out goes the value, and each
instance that was built on the way is cached in the home where it lives. Nothing here awaits: a
resource that is not running is left to the runtime, through `Home.unstarted`. Read `resolver.py`
first. It uses `interpreter.py`, which can build anything, and for keys that are asked for often,
the faster code of `compiler.py`.
"""
