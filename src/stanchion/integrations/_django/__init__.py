"""The parts of the Django integration.

A request comes in at ``middleware.py``, which is the file to read first, and gets one unit of work
in its own thread. ``views.py`` has the decorator. ``asgi.py`` adds the lifespan that Django lacks,
and ``threads.py`` keeps the ORM in the request's thread.
"""
