"""Running a container with an ASGI server, and a scope with each request.

An ASGI call comes in at ``middleware.py``, which is the file to read first. It gives the app a
`Channel` in place of the server's ``send``, so that the end of the response can wait for the
commit. ``on_starlette.py`` and ``on_fastapi.py`` add what those frameworks need, and
``patches.py`` holds the changes to their response classes.
"""
