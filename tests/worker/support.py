"""A container whose jobs each have a transaction, and a record of all that happens in it."""

import contextlib
import signal
import subprocess
import sys
import threading

import anyio

from stanchion import Container, Scope, Supplied, lifecycle, service


class Record:
    """``hooks`` holds an async function of the job for "begin", "work" or "end"."""

    def __init__(self):
        self.hooks = {}
        self.taken = []
        self.events = []
        self.reports = []

    def source(self, jobs):
        for job in jobs:
            self.taken.append(job)
            yield job

    def on_done(self, job, error):
        self.events.append(("done", job))
        self.reports.append((job, error))

    async def on_done_later(self, job, error):
        await anyio.lowlevel.checkpoint()
        self.on_done(job, error)

    async def step(self, name, job):
        if name in self.hooks:
            await self.hooks[name](job)

    @property
    def endings(self):
        assert len(dict(self.reports)) == len(self.reports), "a job was reported twice"
        return {job: error and type(error) for job, error in self.reports}

    def jobs_with(self, event):
        return sorted(job for name, job in self.events if name == event)


@service(scope=Scope.REQUEST)
@lifecycle
class Transaction:
    def __init__(self, job: Supplied[int], record: Record):
        self.job, self.record = job, record

    async def initialize(self):
        await self.record.step("begin", self.job)
        self.record.events.append(("begin", self.job))

    async def dispose(self, error):
        await self.record.step("end", self.job)
        self.record.events.append(("rollback" if error else "commit", self.job))


async def handle(job: Supplied[int], transaction: Transaction, record: Record):
    await record.step("work", job)


def make(*components, **settings):
    record = Record()
    container = Container(
        components=[Transaction, *components], instances={Record: record}, **settings
    )
    return container, record


async def forever(job=None):
    await anyio.sleep_forever()


def only(number, action):
    """A hook that, for one job, raises an exception or awaits a function."""

    async def hook(job):
        if job == number and isinstance(action, BaseException):
            raise action
        if job == number:
            await action(job)

    return hook


@contextlib.contextmanager
def process(*arguments, **options):
    """Python, with its two output streams joined. It is killed if it hangs or is left behind."""
    with subprocess.Popen(
        [sys.executable, "-W", "error", "-u", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        stdin=subprocess.PIPE,
        text=True,
        **options,
    ) as child:
        watchdog = threading.Timer(60, child.kill)
        watchdog.start()
        try:
            yield child
        finally:
            watchdog.cancel()
            watchdog.join()
            child.kill()


def read_until(child, text):
    seen = ""
    while text not in seen:
        line = child.stdout.readline()
        assert line, f"it ended without printing {text!r}:\n{seen}"
        seen += line
    return seen


def finish(child):
    output = child.stdout.read()
    return child.wait(), output


SIGNALS = [signal.SIGINT, signal.SIGTERM]
