"""The parts of the aiohttp integration.

An application comes in, and gets two middlewares and a start and a stop of the container. Read
``application.py`` first. ``request.py`` is one request's work, with the end of its response held
back, and ``chain.py`` watches the middlewares and the handler that run inside its scope.
"""
