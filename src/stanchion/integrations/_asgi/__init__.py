"""Running a container with an ASGI server, and a scope with each request.

An ASGI call comes in at ``middleware.py``, which is the file to read first. It gives the app a
`Channel` in place of the server's ``send``, so that the end of the response can wait for the
commit. ``channel.py`` says what the client sees when a commit fails, and ``request.py`` how a
restart ends a stream or a websocket. ``lifespan.py`` speaks the lifespan protocol, and
``handlers.py`` makes ``@inject``. ``on_starlette.py``, ``on_fastapi.py`` and ``fastapi_threads.py``
add what those frameworks need, and ``patches.py`` changes Starlette's and Litestar's responses.

"The commit" is the closing of the request's scope after a success, which is when a transaction
commits. An "attempt" is one call of the handler by the framework. If a middleware calls the handler
again after a failure, the failed scope is rolled back and the next attempt gets a new one.
"""
