"""One unit of work, such as a request, a message or a command, and the container behind it.

A container and the values to supply come in. A unit of work opens one scope, fills the parameters
of injected functions from it, learns its outcome, and closes it exactly once. `LoopWork` does that
in a task, and `ThreadWork` in a thread. Read ``outcome.py`` first: it has the rule that every host
keeps. ``patience.py`` limits the wait for one singleton that is restarting, and ``runner.py``
starts the whole container again after a crash.
"""
