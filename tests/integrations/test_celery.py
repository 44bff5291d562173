"""What is particular to Celery, on a worker in this process."""

import threading
from contextlib import suppress
from functools import wraps

import anyio
import celery
import pytest
from celery import signals
from celery.exceptions import Ignore

from stanchion import Container
from stanchion.integrations import celery as on_celery
from stanchion.integrations.blocking import Bridge
from stanchion.integrations.celery import Inject, inject, setup
from tests.integrations.celery_worker import in_memory_app, working
from tests.integrations.ledger import Database, Log, Transaction, make_container
from tests.servers import PATIENCE, eventually

kinds = pytest.mark.parametrize("kind", ["plain", "async"])


@pytest.fixture(scope="module")
def bridge():
    with Bridge(make_container(Log())) as bridge:
        yield bridge


@pytest.fixture
def log(bridge):
    log = bridge.resolve(Log)
    log.clear()
    return log


@pytest.fixture(scope="module")
def app(bridge):
    app, log = in_memory_app(), bridge.resolve(Log)
    setup(app, bridge)

    @app.task(name="next", shared=False)
    def following():
        log.append("next")
        return "replaced"

    @inject
    def helper(tx: Inject[Transaction]):
        tx.append("helper")

    def act(task, what, tx):
        tx.append(task.request.retries)
        if what == "retries" and not task.request.retries:
            raise task.retry(countdown=0)
        if what == "ignores":
            raise Ignore
        if what == "calls a helper":
            helper()
        if what == "replaces, and fails to commit":
            tx.fail_to_commit(OSError("the disk is full"))
        return task.replace(following.s()) if what.startswith("replaces") else "done"

    @app.task(name="plain", shared=False, bind=True)
    @inject
    def plain(self, what, tx: Inject[Transaction]):
        return act(self, what, tx)

    @app.task(name="async", shared=False, bind=True)
    @inject
    async def asynchronous(self, what, tx: Inject[Transaction]):
        await anyio.sleep(0)
        return act(self, what, tx)

    arrived = []

    @app.task(name="meets", shared=False, bind=True)
    @inject
    async def meets(self):
        arrived.append(self.request.id)
        while len(arrived) < 2:
            await anyio.sleep(0.001)
        return self.request.id

    with working(app, pool="threads", concurrency=2):
        yield app


def result_of(task, what, eager=False):
    result = task.apply([what]) if eager else task.delay(what)
    return result.get(PATIENCE, interval=0.01, disable_sync_subtasks=False)


@kinds
@pytest.mark.parametrize("eager", [False, True], ids=["sent", "eager"])
def test_a_retry_is_sent_and_has_a_new_scope(app, log, kind, eager):
    assert result_of(app.tasks[kind], "retries", eager) == "done"
    eventually(lambda: len(log) == 2)
    assert sorted(log) == ["commit [1]", "rollback [0]"]


@kinds
@pytest.mark.parametrize("eager", [False, True], ids=["sent", "eager"])
def test_a_replacement_follows_the_commit(app, log, kind, eager):
    assert result_of(app.tasks[kind], "replaces", eager) == "replaced"
    assert log == ["commit [0]", "next"]


@kinds
def test_a_task_that_fails_to_commit_is_not_replaced(app, log, kind):
    with pytest.raises(OSError, match="the disk is full"):
        result_of(app.tasks[kind], "replaces, and fails to commit")
    assert log == []


@kinds
def test_any_other_ignore_rolls_back(app, log, kind):
    assert app.tasks[kind].apply(["ignores"]).state == "IGNORED"
    assert log == ["rollback [0]"]


@kinds
def test_a_helper_shares_the_tasks_scope(app, log, kind):
    result_of(app.tasks[kind], "calls a helper")
    assert log == ["commit [0, 'helper']"]


def test_async_tasks_on_one_loop_each_see_their_own_request(app):
    results = [app.tasks["meets"].delay() for _ in range(2)]
    assert [r.get(PATIENCE, interval=0.01) for r in results] == [r.id for r in results]


def test_a_hook_has_a_scope_of_its_own(bridge, log):
    class Reporting(celery.Task):
        @inject
        def on_failure(self, exc, task_id, args, kwargs, einfo, tx: Inject[Transaction]):
            tx.append("report")

    app = in_memory_app()
    setup(app, bridge)

    @app.task(base=Reporting, shared=False)
    @inject
    def fails(tx: Inject[Transaction]):
        raise LookupError

    assert fails.apply().state == "FAILURE"
    assert log == ["rollback []", "commit ['report']"]


def test_a_hook_without_the_decorator_stops_the_worker(bridge):
    class Reporting(celery.Task):
        def on_success(self, retval, task_id, args, kwargs, tx: Inject[Transaction]): ...

    app = in_memory_app()
    setup(app, bridge)

    @app.task(base=Reporting, shared=False, name="job")
    def job(): ...

    with pytest.raises(TypeError, match="on_success of the task job"), working(app):
        pass


@pytest.mark.parametrize("options", [{}, {"weak": False}, {"retry": True}], ids=str)
@pytest.mark.parametrize("owner", ["celery", "app"])
def test_a_receiver_without_the_decorator_is_refused(bridge, owner, options):
    def audit(tx: Inject[Transaction], **_): ...

    app = in_memory_app()
    setup(app, bridge)
    signal = signals.task_success if owner == "celery" else app.on_after_fork
    signal.connect(audit, **options)
    refusal = pytest.raises(TypeError, match=r"(?s)'tx' of .*audit.*Put @inject")
    try:
        with refusal, working(app):
            pass
        with refusal:
            setup(app, bridge)
    finally:
        signal.disconnect(audit)


def test_a_receiver_has_a_scope_of_its_own(app, log):
    @inject
    def audit(tx: Inject[Transaction], **_):
        tx.append("audit")

    signals.task_success.connect(audit)
    try:
        setup(in_memory_app(), Container())
        result_of(app.tasks["plain"], "returns", eager=True)
    finally:
        signals.task_success.disconnect(audit)
    assert log == ["commit [0]", "commit ['audit']"]


def test_a_long_outage_sends_a_task_back_without_using_up_a_retry(monkeypatch):
    monkeypatch.setattr(on_celery, "_PATIENCE", 0)
    app, bridge, deliveries = in_memory_app(), Bridge(make_container(Log())), []
    setup(app, bridge)
    back = threading.Event()

    class Counting(celery.Task):
        def before_start(self, task_id, args, kwargs):
            deliveries.append(task_id)

    @app.task(base=Counting, shared=False, bind=True)
    @inject
    def job(self, tx: Inject[Transaction]):
        return self.request.retries

    async def initialize(self):
        if not back.is_set():
            raise ConnectionError

    with working(app):
        bridge.stop()
        monkeypatch.setattr(Database, "initialize", initialize)
        result = job.delay()
        eventually(lambda: len(deliveries) > 1)
        back.set()
        assert result.get(PATIENCE, interval=0.01) == 0
    bridge.stop()
    assert set(deliveries) == {result.id}


def test_a_task_is_sent_back_once_however_often_a_decorator_calls_it(monkeypatch):
    monkeypatch.setattr(on_celery, "_PATIENCE", 0)
    app, log = in_memory_app(), Log()
    setup(app, bridge := Bridge(make_container(log)))

    async def refuse(self):
        raise ConnectionError

    @inject
    def job(tx: Inject[Transaction]):
        tx.append("paid")

    @app.task(shared=False)
    @wraps(job)
    def retrying():
        with suppress(Ignore):
            return job()
        monkeypatch.undo()  # The outage ends between the two calls.
        return job()

    @app.task(shared=False)
    def last(): ...

    with working(app):
        bridge.stop()
        monkeypatch.setattr(Database, "initialize", refuse)
        retrying.delay().get(PATIENCE, interval=0.01)
        last.delay().get(PATIENCE, interval=0.01)  # It queues behind any copy of the task.
    bridge.stop()
    assert log.count("commit ['paid']") == 1
