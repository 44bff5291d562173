"""Resources made to order, which write down what happens to them."""

import inspect
from contextlib import asynccontextmanager, contextmanager
from dataclasses import make_dataclass

import anyio
import anyio.lowlevel

from stanchion import Container, background, lifecycle, service
from tests.groups import BaseExceptionGroup


class Boom(Exception):
    pass


async def perform(step):
    """A number is a sleep, an exception is raised, a function is called, a list is a sequence."""
    if isinstance(step, list):
        for part in step:
            await perform(part)
    elif isinstance(step, BaseException):
        raise step
    elif callable(step):
        result = step()
        if inspect.isawaitable(result):
            await result
    elif step is not None:
        await anyio.sleep(step)


def stubborn(seconds):
    """A step that cannot be cancelled."""

    async def step():
        with anyio.CancelScope(shield=True):
            await anyio.sleep(seconds)

    return step


def leaves(error):
    if isinstance(error, BaseExceptionGroup):
        return [leaf for inner in error.exceptions for leaf in leaves(inner)]
    return [] if error is None else [error]


def blamed(error):
    return sorted((failure.component.__name__, failure.phase) for failure in error.failures)


@contextmanager
def no_task_left():
    before = {task.id for task in anyio.get_running_tasks()}
    try:
        yield
    finally:
        assert [task for task in anyio.get_running_tasks() if task.id not in before] == []


class World:
    """
    Attributes:
        log: Entries such as ``"A up"``. A resource goes init, up, dispose, down.
        at: The time of each entry, from the first.
        outcomes: What each resource's dispose was given.
    """

    def __init__(self, scope, schedule="levels"):
        self.scope = scope
        self.schedule = schedule
        self.components = []
        self.log = []
        self.at = {}
        self.outcomes = {}
        self._epoch = None

    def note(self, entry):
        now = anyio.current_time()
        self._epoch = now if self._epoch is None else self._epoch
        self.log.append(entry)
        self.at[entry] = round(now - self._epoch, 2)

    def names(self, what):
        return [entry.split()[0] for entry in self.log if entry.split()[1] == what]

    def resource(self, name, *needs, start=1, stop=1, run=None, scope=None, **settings):
        note, outcomes = self.note, self.outcomes

        async def initialize(self):
            note(f"{name} init")
            await perform(start)
            note(f"{name} up")

        async def dispose(self, error):
            note(f"{name} dispose")
            outcomes[name] = error
            await perform(stop)
            note(f"{name} down")

        async def work(self):
            note(f"{name} run")
            try:
                await perform(run)
            finally:
                note(f"{name} ran")

        methods = {"initialize": initialize, "dispose": dispose}
        if run is not None:
            methods["work"] = background(work)
        return lifecycle(**settings)(self.plain(name, *needs, scope=scope, **methods))

    def plain(self, name, *needs, scope=None, **methods):
        fields = [(f"need{index}", need) for index, need in enumerate(needs)]
        cls = make_dataclass(
            name, fields, namespace={"__module__": __name__, **methods}, eq=False, repr=False
        )
        return self.add(service(scope=scope or self.scope)(cls))

    def add(self, component):
        self.components.append(component)
        return component

    def container(self, **options):
        return Container(components=self.components, schedule=self.schedule, **options)

    @asynccontextmanager
    async def open(self, **options):
        """The container or scope that the resources live in. Checks that no task outlives it."""
        with no_task_left():
            async with self.container(**options) as container:
                if self.scope == "singleton":
                    yield container
                else:
                    async with container.create_scope() as scope:
                        yield scope

    async def cycle(self, body=None, **options):
        async with self.open(**options):
            await perform(body)

    def assert_clean(self):
        """All that started was disposed, once, and nothing else was."""
        assert sorted(self.names("dispose")) == sorted(self.names("up")), self.log


class Script:
    """A step that performs the next of its parts each time, and nothing once they have run out."""

    def __init__(self, *parts):
        self.parts = list(parts)
        self.times = []

    async def __call__(self, *_):
        self.times.append(anyio.current_time())
        await perform(self.parts.pop(0) if self.parts else None)
