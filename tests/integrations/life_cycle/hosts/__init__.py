"""The same small shop on every framework, each served in this process, from other threads.

A host is a context manager that takes a `Shop` and the key that its handlers inject. It gives an
object whose ``ask(kind, order)`` is "done", "refused", "failed" or "unavailable". One that can
stream also has ``stream(order)``, a context manager that gives the chunks.
"""

from functools import partial

from tests.integrations.life_cycle.hosts import commands, queues, servers
from tests.integrations.life_cycle.hosts.serving import bridge_to as bridge_to
from tests.integrations.life_cycle.hosts.serving import http_client as http_client
from tests.integrations.life_cycle.hosts.serving import on_a_loop as on_a_loop
from tests.integrations.life_cycle.hosts.serving import serve_asgi as serve_asgi
from tests.integrations.life_cycle.hosts.serving import serve_wsgi as serve_wsgi

SERVERS = {
    "fastapi": servers.fastapi,
    "starlette": servers.starlette,
    "litestar": servers.litestar,
    "asgi": servers.asgi,
    "flask": servers.flask,
    "django-wsgi": partial(servers.django, asgi=False),
    "django-asgi": partial(servers.django, asgi=True),
    "aiohttp": servers.aiohttp,
    "grpc": servers.grpc,
}
QUEUES = {
    "faststream": queues.faststream,
    "taskiq": queues.taskiq,
    "celery": queues.celery,
    "dramatiq": queues.dramatiq,
    "aiogram": queues.aiogram,
}
COMMANDS = {"click": commands.click, "typer": commands.typer}
HOSTS = SERVERS | QUEUES | COMMANDS

ONLY_ASYNC = {"aiohttp", "grpc"}
ON_REDIS = {"faststream", "taskiq", "dramatiq"}


def serve(request, name, shop, key):
    if name not in ON_REDIS:
        return HOSTS[name](shop, key)
    return HOSTS[name](shop, key, request.getfixturevalue("shared_redis").new_database())
