"""A container on an event loop, for threads that cannot await.

A thread's calls come in, are run on the loop by a `Link`, and their results go back. Meanwhile the
waiting thread runs the plain generators that must stay in it (``waiter.py``). Read ``bridge.py``
first, then ``blocking_scope.py`` and ``link.py``. ``loop_thread.py`` starts and stops the
container, and says what follows a crash. ``sharing.py`` decides which loop to use when several
hosts have one container.
"""
