"""The guarantees that hold on every integration alike.

Each host has a class of tests, made at the end of this file, and serves all of them from one start.
"""

import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.integrations.life_cycle import hosts
from tests.integrations.life_cycle.shop import Checkout, Shop
from tests.servers import PATIENCE, eventually

COMMITTED = ["begin", "handled", "commit", "disconnect"]
ABORTED = ["begin", "rollback:Aborted", "disconnect"]


def pytest_generate_tests(metafunc):
    if "kind" in metafunc.fixturenames:
        only_async = metafunc.cls.name in hosts.ONLY_ASYNC
        metafunc.parametrize("kind", ["async"] if only_async else ["plain", "async"])


@pytest.fixture(scope="class")
def shop():
    return Shop()


@pytest.fixture(scope="class")
def host(request, shop):
    with hosts.serve(request, request.cls.name, shop, Checkout) as host:
        yield host
    assert shop.notes["pool"].count("stop") == shop.notes["pool"].count("start")


@pytest.fixture
def id():
    return uuid.uuid4().hex


@pytest.fixture
def notes(shop, id):
    return shop.notes[id]


def closed(notes):
    """After an error, the answer may be out before the scope has closed."""
    eventually(lambda: "disconnect" in notes)
    return notes


class EveryHost:
    def test_it_has_committed_when_it_answers(self, host, kind, id, notes):
        assert host.ask(kind, f"{id}.ok") == "done"
        assert notes == COMMITTED

    def test_each_piece_of_work_has_its_own_scope(self, host, kind, id, notes):
        assert [host.ask(kind, f"{id}.ok") for _ in range(2)] == ["done"] * 2
        assert notes == COMMITTED * 2

    def test_a_handlers_exception_rolls_back(self, host, kind, id, notes):
        assert host.ask(kind, f"{id}.raises") == "failed"
        assert closed(notes) == ["begin", "handled", "rollback:ZeroDivisionError", "disconnect"]

    def test_an_exception_that_the_host_answers_rolls_back(self, host, shop, kind, id, notes):
        assert host.ask(kind, f"{id}.refuses") == "refused"
        rollback = f"rollback:{type(shop.refusal()).__name__}"
        assert closed(notes) == ["begin", "handled", rollback, "disconnect"]

    @pytest.mark.parametrize(
        ("mode", "answer"), [("fails-to", "failed"), ("refused-at", "refused")]
    )
    def test_a_failed_commit_is_the_answer(self, host, kind, mode, answer, id, notes):
        assert host.ask(kind, f"{id}.{mode}-commit") == answer
        assert closed(notes) == ["begin", "handled", "disconnect"]

    @pytest.mark.parametrize(
        ("mode", "answer"), [("fails-to", "failed"), ("refused-at", "refused")]
    )
    def test_a_failed_set_up_is_the_answer(self, host, kind, mode, answer, id, notes):
        assert host.ask(kind, f"{id}.{mode}-begin") == answer
        assert closed(notes) == ["disconnect"]

    def test_what_injects_nothing_starts_nothing(self, host, id, notes):
        assert host.ask("nothing", f"{id}.ok") == "done"
        assert notes == []


def begin_outage(shop):
    seen = len(shop.notes["pool"])
    shop.outage.set()
    try:
        eventually(lambda: "stop" in shop.notes["pool"][seen:])
    except BaseException:
        shop.outage.clear()
        raise
    return seen


class LongRunning(EveryHost):
    def test_work_waits_for_a_resource_that_restarts_alone(self, host, shop, kind, id, notes):
        assert host.ask(kind, "before.ok") == "done"
        pool, attempts = [*shop.notes["pool"]], shop.notes["cache"]
        attempts.clear()
        shop.cache_outage.set()
        with ThreadPoolExecutor(1) as threads:
            try:
                eventually(lambda: attempts)
                assert host.ask("nothing", "other.ok") == "done"
                answer, seen = threads.submit(host.ask, kind, f"{id}.ok"), len(attempts)
                eventually(lambda: len(attempts) > seen + 3)
                assert not answer.done()
            finally:
                shop.cache_outage.clear()
            assert answer.result(PATIENCE) == "done"
        assert (notes, shop.notes["pool"]) == (COMMITTED, pool)


class Queue(LongRunning):
    def test_a_message_waits_out_an_outage(self, host, shop, kind, id, notes):
        assert host.ask(kind, "before.ok") == "done"
        seen = begin_outage(shop)
        with ThreadPoolExecutor(1) as threads:
            answer = threads.submit(host.ask, kind, f"{id}.ok")
            try:
                eventually(lambda: shop.notes["pool"][seen:].count("failed") >= 1)
                assert not answer.done()
            finally:
                shop.outage.clear()
            assert answer.result(PATIENCE) == "done"
        assert notes == COMMITTED


class Server(LongRunning):
    def test_a_stream_has_committed_when_it_ends(self, host, id, notes):
        assert host.ask("stream", f"{id}.ok") == "done"
        assert notes == COMMITTED

    def test_a_stream_that_raises_rolls_back_and_is_broken_off(self, host, id, notes):
        assert host.ask("stream", f"{id}.raises") == "failed"
        assert closed(notes) == ["begin", "handled", "rollback:ZeroDivisionError", "disconnect"]

    @pytest.mark.parametrize("mode", ["fails-to-commit", "refused-at-commit"])
    def test_a_stream_that_fails_to_commit_is_broken_off(self, host, mode, id, notes):
        assert host.ask("stream", f"{id}.{mode}") != "done"
        assert closed(notes) == ["begin", "handled", "disconnect"]

    def test_a_stream_whose_client_leaves_rolls_back(self, host, id, notes):
        with host.stream(f"{id}.endless") as chunks:
            next(chunks)
        assert closed(notes) == ABORTED

    def test_it_is_unavailable_only_during_an_outage(self, host, shop, id, notes):
        with host.stream("open.endless") as chunks:
            next(chunks)
            begin_outage(shop)  # The open stream must not hold this up.
            try:
                assert shop.notes["open"] == ABORTED
                assert host.ask("async", f"{id}.ok") == "unavailable"
            finally:
                shop.outage.clear()
        eventually(lambda: host.ask("async", f"{id}.ok") != "unavailable")
        assert notes == COMMITTED

    def test_a_silent_stream_is_ended_by_a_crash(self, host, shop, id, notes):
        with self.stream_that_is_ended(host, shop, f"{id}.silent"):
            begin_outage(shop)
            shop.outage.clear()
            assert notes == ABORTED
        eventually(lambda: host.ask("async", "after.ok") == "done")

    @pytest.mark.parametrize("mode", ["endless", "silent"])
    def test_a_lone_restart_ends_only_the_streams_that_it_waits_for(
        self, host, shop, mode, id, notes
    ):
        with host.stream(f"{id}-other.endless") as other:
            next(other)
            with self.stream_that_is_ended(host, shop, f"{id}.{mode}-with-lease"):
                shop.notes["cache"].clear()
                shop.cache_outage.set()
                try:
                    eventually(lambda: shop.notes["cache"])
                finally:
                    shop.cache_outage.clear()
                assert notes == ABORTED
            assert host.ask("async", "after.ok") == "done"
            next(other)
            assert shop.notes[f"{id}-other"] == ["begin"]
        closed(shop.notes[f"{id}-other"])

    @contextmanager
    def stream_that_is_ended(self, host, shop, order):
        shop.speak.clear()
        with host.stream(order) as chunks:
            next(chunks)
            try:
                yield
            finally:
                shop.speak.set()  # Nothing else gets a WSGI server's thread back.
            with pytest.raises(Exception, match=r"incomplete chunked read|UNAVAILABLE"):
                list(chunks)


class Command(EveryHost):
    def test_the_container_runs_for_one_invocation(self, host, shop, kind):
        seen = len(shop.notes["pool"])
        assert [host.ask(kind, f"any.{mode}") for mode in ("ok", "raises")] == ["done", "failed"]
        assert shop.notes["pool"][seen:] == ["start", "stop"] * 2


for names, rules in (hosts.SERVERS, Server), (hosts.QUEUES, Queue), (hosts.COMMANDS, Command):
    for name in names:
        title = f"Test{name.title().replace('-', '')}"
        globals()[title] = type(title, (rules,), {"name": name})
