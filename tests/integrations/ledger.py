"""A transaction that says what became of it, for tests of one framework's own features."""

from collections.abc import AsyncIterator

import anyio

from stanchion import Container, Scope, factory, lifecycle


class Log(list):
    pass


class Unbound:
    pass


class Transaction(list):
    """``on_commit`` is awaited just before the commit, and may keep it from happening."""

    on_commit = None

    def fail_to_commit(self, error):
        async def fail():
            raise error

        self.on_commit = fail


@lifecycle
class Database:
    def __init__(self, log: Log):
        self.log = log

    async def initialize(self):
        self.log.append("start")

    async def dispose(self):
        await anyio.sleep(0.01)  # Long enough to be noticed by whatever does not wait for it.
        self.log.append("stop")


@factory(scope=Scope.REQUEST)
async def transaction(database: Database) -> AsyncIterator[Transaction]:
    entries = Transaction()
    try:
        yield entries
    except BaseException:
        database.log.append(f"rollback {entries}")
        raise
    if entries.on_commit is not None:
        await entries.on_commit()
    database.log.append(f"commit {entries}")


def make_container(log):
    return Container(components=[Database, transaction], instances={Log: log})
