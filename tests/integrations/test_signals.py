"""Real processes: SIGTERM ends a server whose start is retrying, and Ctrl-C ends a prompt."""

import socket
import subprocess
import sys

import pytest

from tests.integrations.blocking.processes import Process, posix_only
from tests.servers import PATIENCE, eventually

pytestmark = [posix_only, pytest.mark.slow]

RETRYING = """
from stanchion import Container, Retry, lifecycle

@lifecycle
class Cache:
    async def initialize(self): ...
    async def dispose(self):
        print("disposed", flush=True)

@lifecycle(retry=Retry(attempts=None, delay=0.01, max_delay=0.01))
class Pool:
    def __init__(self, cache: Cache): ...
    async def initialize(self):
        print("refused", flush=True)
        raise ConnectionError
    async def dispose(self): ...

container = Container(components=[Cache, Pool])
"""

SERVERS = {
    "uvicorn": """
import uvicorn
from stanchion.integrations.asgi import setup

class Server(uvicorn.Server):
    def handle_exit(self, *arguments):
        print("own handler", flush=True)
        super().handle_exit(*arguments)

async def app(scope, receive, send): ...
Server(uvicorn.Config(setup(app, container), fd=FD)).run()
""",
    "trio": """
import signal, trio
from stanchion.integrations.host import Host

async def main():
    with trio.open_signal_receiver(signal.SIGTERM) as signals:
        try:
            await Host(container).start()
        finally:
            await anext(signals)
            print("own handler", flush=True)
trio.run(main)
""",
    "aiohttp": """
import socket
from aiohttp import web
from stanchion.integrations.aiohttp import setup

setup(app := web.Application(), container)
web.run_app(app, sock=socket.socket(fileno=FD))
print("own handler", flush=True)
""",
    "wsgi": """
import flask, signal
from stanchion.integrations.flask import setup

signal.signal(signal.SIGTERM, lambda *_: print("own handler", flush=True))  # As gunicorn's worker.
setup(flask.Flask("shop"), container)
""",
}


@pytest.mark.parametrize("server", SERVERS)
def test_sigterm_ends_a_start_that_is_retrying(server, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        script = RETRYING + SERVERS[server].replace("FD", str(listener.fileno()))
        with Process(
            [sys.executable, "-c", script], tmp_path, pass_fds=[listener.fileno()]
        ) as child:
            eventually(lambda: child.output().count("refused") > 1, child.output)
            child.stop()
    assert (child.output().count("own handler"), child.output().count("disposed")) == (1, 1)


PROMPT = """
import signal, threading, time, typer
from collections.abc import Iterator
from stanchion import Container, Scope, factory
from stanchion.integrations.typer import Inject, setup

@factory(scope=Scope.REQUEST)
def transaction() -> Iterator[int]:
    try:
        yield 1
    except BaseException:
        print("rollback", flush=True)
        raise

signal.signal(signal.SIGINT, signal.default_int_handler)
setup(app := typer.Typer(), Container(components=[transaction]))

@app.command()
async def delete(tx: Inject[int]):
    print("answered", QUESTION, flush=True)
    MOMENT
    QUESTION

app()
"""

INTERRUPT = "signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)"
MOMENTS = {
    "during": f"threading.Timer(0.3, lambda: {INTERRUPT}).start()",
    "just before": f"{INTERRUPT}; time.sleep(0.1)",
}


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("question", ["typer.confirm('Delete?')", "input('Delete?')"])
def test_ctrl_c_ends_a_prompt_in_an_async_command(question, moment):
    script = PROMPT.replace("QUESTION", question).replace("MOMENT", MOMENTS[moment])
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as child:
        try:
            child.stdin.write("y\n")
            child.stdin.flush()
            assert child.wait(PATIENCE) != 0
            output = child.stdout.read()
            assert "answered" in output and "rollback" in output
        finally:
            child.kill()
