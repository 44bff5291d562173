"""Taskiq and Celery, in worker processes on a real Redis."""

import asyncio
import uuid
from contextlib import ExitStack, contextmanager, suppress

import pytest
from celery import Celery
from taskiq import InMemoryBroker

from stanchion import ScopeError
from stanchion.integrations.celery import Inject, inject
from tests.integrations.blocking import celery_tasks, taskiq_tasks
from tests.integrations.blocking.processes import (
    PATIENCE,
    assert_each_process_stopped_its_own_pool,
    eventually,
    posix_only,
    python,
)
from tests.integrations.blocking.shop import read

pytestmark = [posix_only, pytest.mark.slow]

HOSTS = ["taskiq", "prefork", "threads"]
hosts = pytest.mark.parametrize("host", HOSTS)
tasks = pytest.mark.parametrize("task", ["plain", "async"])

COMMITTED = ["begin", "commit", "disconnect"]


def send_by_taskiq(url, queue, task, *arguments, **labels):
    async def send():
        broker = taskiq_tasks.make_broker(url, queue)
        await broker.startup()
        try:
            sent = await broker.find_task(task).kicker().with_labels(**labels).kiq(*arguments)
            result = await sent.wait_result(check_interval=0.01, timeout=PATIENCE)
            return result.raise_for_error().return_value
        finally:
            await broker.shutdown()

    return asyncio.run(send())


def send_by_celery(url, queue, task, *arguments, **options):
    with celery_tasks.make_app(url) as app:
        result = app.tasks[task].apply_async(arguments, queue=queue, **options)
        try:
            return result.get(PATIENCE, interval=0.01)
        finally:
            result.backend = None  # Or it calls Redis when it is collected, however late that is.


@contextmanager
def work(host, url, folder, **env):
    queue = uuid.uuid4().hex
    if host == "taskiq":
        command = ["taskiq", "worker", f"{taskiq_tasks.__name__}:make_broker"]
        command += ["--workers=1", "--max-fails=1"]
    else:
        command = [celery_tasks.__name__, f"--pool={host}", "--concurrency=2", f"-n{queue}@test"]
        command += ["--without-mingle", "--without-gossip", "--without-heartbeat"]
    send = send_by_taskiq if host == "taskiq" else send_by_celery
    env = {**env, "REDIS_URL": url, "QUEUE": queue}
    with python("-m", *command, folder=folder, env=env) as worker:
        worker.run = lambda *arguments, **options: send(url, queue, *arguments, **options)
        yield worker


@pytest.fixture(scope="module")
def workers(redis_url, tmp_path_factory):
    """They are shared, so their last duty is checked here: to stop their containers."""
    with ExitStack() as stack:
        workers = {
            host: stack.enter_context(work(host, redis_url, tmp_path_factory.mktemp(host)))
            for host in HOSTS
        }
        for worker in workers.values():
            worker.run("nothing", "", "")
        yield workers
        for worker in workers.values():
            worker.popen.terminate()
        for worker in workers.values():
            assert worker.wait() == 0, worker.output()
            assert_each_process_stopped_its_own_pool(worker)
        assert workers["taskiq"].notes("handler") == ["True", "True"]


@pytest.fixture
def worker(workers, host):
    return workers[host]


@hosts
def test_each_process_starts_its_container_without_waiting_for_a_task(worker, host):
    # The parent of a prefork pool, as a trial, and its two children.
    processes = 3 if host == "prefork" else 1
    eventually(lambda: len({n for n in worker.notes("pool") if "start" in n}) == processes)


@hosts
@tasks
def test_a_task_commits_before_its_result_is_stored(worker, host, task, order):
    pid = worker.run(task, order, "ok")
    assert worker.notes(order) == COMMITTED
    assert f"start:{pid}" in worker.notes("pool")
    assert (pid == worker.popen.pid) == (host == "threads")


@hosts
@tasks
def test_a_tasks_exception_rolls_back_and_is_its_result(worker, task, order):
    with pytest.raises(ZeroDivisionError):
        worker.run(task, order, "raises")
    assert worker.notes(order) == ["begin", "rollback:ZeroDivisionError", "disconnect"]


@hosts
@tasks
@pytest.mark.parametrize(
    ("mode", "error"), [("refused-at-begin", LookupError), ("fails-to-commit", OSError)]
)
def test_a_resources_exception_is_the_result_unwrapped(worker, task, order, mode, error):
    with pytest.raises(error):
        worker.run(task, order, mode)
    assert worker.notes(order)[-1] == "disconnect"


@hosts
def test_a_task_that_injects_nothing_opens_nothing(worker, order):
    assert worker.run("nothing", order, "ok") == "nothing"
    assert worker.notes(order) == []


@pytest.mark.parametrize("host", ["prefork", "threads"])
def test_a_failed_commit_is_retried_in_a_new_scope(worker, order):
    assert worker.run("retried", order, "fails-to-commit") == 1
    assert worker.notes(order) == ["begin", "disconnect", *COMMITTED]


@pytest.mark.parametrize(
    ("host", "limit", "outcome"),
    [("taskiq", "timeout", "Aborted"), ("prefork", "soft_time_limit", "SoftTimeLimitExceeded")],
)
def test_a_time_limit_cancels_an_async_task_and_rolls_back(worker, order, limit, outcome):
    with pytest.raises(Exception, match=r"^$|SoftTimeLimit"):
        worker.run("async", order, "hangs", **{limit: 1})
    assert worker.notes(order) == ["begin", "hanging", f"rollback:{outcome}", "disconnect"]


@pytest.mark.parametrize("host", ["taskiq", "threads"])
def test_a_container_that_crashed_starts_again_for_the_next_task(worker, order):
    before = len(worker.notes("pool"))
    with suppress(Exception):  # It races with the crash.
        worker.run("async", "first", "breaks-pool")
    eventually(lambda: len(worker.notes("pool")) > before)
    worker.run("async", order, "ok")
    assert worker.notes(order) == COMMITTED
    assert "the pool broke" in worker.output()


@hosts
@pytest.mark.parametrize(
    ("fault", "words"), [("FAIL_START", "Pool failed to initialize"), ("UNBOUND", "'thing'")]
)
def test_a_fault_at_start_up_stops_the_worker(host, redis_url, tmp_path, fault, words):
    with work(host, redis_url, tmp_path, **{fault: "1"}) as worker:
        assert worker.wait() != 0
    assert words in worker.output()


def test_celery_checks_the_arguments_that_are_not_injected(redis_url):
    with celery_tasks.make_app(redis_url) as app, pytest.raises(TypeError, match="'mode'"):
        app.tasks["plain"].delay("id")


def test_celery_misuse_is_explained():
    app = Celery(broker="memory://", set_as_current=False)

    @app.task(shared=False)
    @inject
    def task(name: Inject[str]): ...

    with pytest.raises(ScopeError, match=r"setup\(app, container\)"):
        task()
    with pytest.raises(TypeError, match="below @app"):
        inject(task)


@tasks
def test_taskiqs_in_memory_broker_runs_the_container(task, journal):
    async def main():
        broker = taskiq_tasks.add_tasks(InMemoryBroker(await_inplace=True))
        await broker.startup()
        await broker.find_task(task).kiq("order", "ok")
        await broker.shutdown()

    asyncio.run(main())
    assert read(journal, "order") == COMMITTED
    assert len(read(journal, "pool")) == 2
