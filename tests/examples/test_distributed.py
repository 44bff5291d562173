import os
import signal
import sqlite3
from contextlib import closing

import psutil
import psycopg
import pytest
from redis import Redis

from tests.integrations.blocking.processes import ROOT, posix_only, python
from tests.servers import eventually

pytestmark = [posix_only, pytest.mark.slow]

EXAMPLES = ROOT / "examples"
FILES = 200
NAMES = [f"{number:03}.txt" for number in range(FILES)]


@pytest.fixture(autouse=True)
def _installed(install_as_readme, request):
    on_postgres = any("postgres" in name for name in request.fixturenames)
    install_as_readme("distributed", "asyncpg" if on_postgres else "")


def example(name, tmp_path, *options, db=None):
    main = EXAMPLES / name / "main.py"
    return python(
        main, tmp_path / "texts", "--db", db or tmp_path / "db", *options, folder=tmp_path
    )


def lone_worker(folder, *arguments):
    folder.mkdir()
    return python(EXAMPLES / "distributed" / "worker.py", *arguments, folder=folder, cwd=folder)


@pytest.fixture
def texts(tmp_path):
    (tmp_path / "texts").mkdir()
    return tmp_path / "texts"


def fill(texts):
    for name in NAMES:
        (texts / name).write_text("one two three\n")


def holders(redis, queue):
    consumers = redis.xpending(queue, "taskiq")["consumers"]
    return [int(consumer["name"].rpartition(b":")[2]) for consumer in consumers]


def kill_a_busy_worker(redis, queue, run):
    """Each is frozen while it is looked at, so the one that dies is sure to hold a job."""
    for pid in holders(redis, queue):
        assert os.getpgid(pid) == run.popen.pid
        os.kill(pid, signal.SIGSTOP)
        busy = pid in holders(redis, queue)
        os.kill(pid, signal.SIGKILL if busy else signal.SIGCONT)
        if busy:
            return True
    return False


def first_message(redis, run):
    (queue,) = eventually(lambda: redis.keys("indexer:*"), run.output)
    ((_, message),) = eventually(lambda: redis.xrange(queue, count=1), run.output)
    assert NAMES[0].encode() in message[b"data"]
    return queue, message


def test_every_job_is_committed_once_though_a_worker_is_killed(redis_url, tmp_path, texts):
    with example("worker", tmp_path) as run:  # To make the tables.
        assert run.wait() == 0, run.output()
    fill(texts)

    with (
        closing(sqlite3.connect(tmp_path / "db", timeout=60)) as db,
        Redis.from_url(redis_url) as redis,
    ):
        # A row here is committed or rolled back with its job, and is never replaced.
        db.executescript("""
            CREATE TABLE commits (name);
            CREATE TRIGGER log AFTER INSERT ON files
                BEGIN INSERT INTO commits VALUES (new.name); END
        """)

        def commits():
            return sorted(name for (name,) in db.execute("SELECT name FROM commits"))

        options = "--redis", redis_url, "--workers=2", "--reclaim-after=1"
        with example("distributed", tmp_path, *options) as run:
            queue, message = first_message(redis, run)
            eventually(lambda: NAMES[0] in commits(), run.output)
            eventually(lambda: kill_a_busy_worker(redis, queue, run), run.output)
            assert len(commits()) < FILES
            # What becomes of a job whose worker dies between its commit and its acknowledgement.
            redis.xadd(queue, message)
            assert run.wait() == 0, run.output()
        assert commits() == NAMES
        assert redis.keys("indexer:*") == []
    assert f"{FILES} indexed, 0 failed" in run.output()
    assert f"Words: {3 * FILES}." in run.output()


# A row of `commits` is kept or lost with its job. From the 100th file on, a commit waits for the
# test's lock, so that the kill and the crash are sure to meet jobs in the middle of theirs.
WATCH_COMMITS = """
    CREATE TABLE commits (name text);
    CREATE FUNCTION log() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO commits VALUES (convert_from(new.name, 'UTF8'));
        IF new.name >= '100' THEN PERFORM pg_advisory_xact_lock_shared(1); END IF;
        RETURN NULL;
    END $$;
    CREATE CONSTRAINT TRIGGER log AFTER INSERT OR UPDATE ON indexer.files
        INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION log();
    SELECT pg_advisory_lock(1);
"""


def test_lone_workers_commit_each_file_once_through_a_kill_and_a_database_crash(
    redis_url, own_postgres, tmp_path, texts
):
    fill(texts)
    url = own_postgres.url
    arguments = redis_url, url, "--reclaim-after=1"

    def query(text):
        with psycopg.connect(url) as db:
            return [value for (value,) in db.execute(text)]

    with (
        # They are never told where the folder is.
        lone_worker(tmp_path / "doomed", *arguments) as doomed,
        lone_worker(tmp_path / "survivor", *arguments) as survivor,
        Redis.from_url(redis_url) as redis,
        closing(psycopg.connect(url, autocommit=True)) as gate,
    ):
        for worker in doomed, survivor:
            eventually(lambda worker=worker: "Taking jobs" in worker.output(), worker.output)
        gate.execute(WATCH_COMMITS)

        with example("distributed", tmp_path, "--redis", redis_url, "--workers=0", db=url) as run:
            waiting = "SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
            # A worker runs four jobs at a time, so these are both workers'.
            eventually(lambda: len(query(waiting)) > 4, run.output)
            (queue,) = redis.keys("indexer:*")
            # Each job that is under way is also delivered a second time.
            for _, message in redis.xrange(queue):
                redis.xadd(queue, message)
            os.killpg(doomed.popen.pid, signal.SIGKILL)
            own_postgres.kill()
            own_postgres.start()
            assert run.wait() == 0, run.output() + survivor.output()

        assert f"{FILES} indexed, 0 failed" in run.output()
        assert f"Words: {3 * FILES}." in run.output()
        assert NAMES[0] not in repr(redis.xrange(queue))  # Done with, so dropped.
        assert survivor.stop() == 0, survivor.output()
    assert query("SELECT name FROM commits ORDER BY 1") == NAMES


def test_a_postgres_index_follows_its_folder_and_no_other(postgres_url, tmp_path, texts):
    def index(where=tmp_path):
        with example("distributed", where, "--workers=1", db=postgres_url) as run:
            return run.wait(), run.output()

    long_word = "x" + os.urandom(5000).hex()
    for name, text in {"kept": long_word, "changed": "old", "gone": "a b", "\udcff'": "é"}.items():
        (texts / name).write_text(text, encoding="utf-8")
    (texts / "broken").symlink_to("nowhere")
    code, output = index()
    assert (code, "failed: broken: a broken link" in output) == (1, True), output
    assert "Files: 4. Lines: 4. Words: 5." in output

    (texts / "broken").unlink()
    (texts / "gone").unlink()
    (texts / "changed").write_text("new\nnew new")
    code, output = index()
    assert (code, "1 indexed, 0 failed, 2 unchanged" in output) == (0, True), output
    assert "Files: 3. Lines: 4. Words: 5." in output

    (tmp_path / "other" / "texts").mkdir(parents=True)
    assert index(tmp_path / "other") == (
        2,
        f"error: the database is the index of another folder, {texts}\n",
    )


def test_a_worker_says_why_it_cannot_use_its_database(redis_url, postgres_url, tmp_path):
    with lone_worker(tmp_path / "worker", redis_url, f"{postgres_url}_typo") as worker:
        assert worker.wait() == 2
    (line,) = worker.output().splitlines()
    assert line.startswith("error: cannot use the database:")
    assert line.endswith('_typo" does not exist')


@pytest.mark.usefixtures("shared_redis")  # For its skip.
def test_one_command_starts_redis_and_workers_reports_failures_and_leaves_nothing(tmp_path, texts):
    (texts / "50% café.txt").write_text("some words\n")
    (texts / "picture").write_bytes(b"\0")
    with example("distributed", tmp_path, "--workers=1") as run:
        assert run.wait() == 1, run.output()
        with pytest.raises(ProcessLookupError):
            os.killpg(run.popen.pid, 0)
    assert "failed: picture" in run.output()
    assert "1 indexed, 1 failed" in run.output()
    assert "Traceback" not in run.output()
    assert "did not stop" not in run.output()


def test_workers_that_do_not_stop_in_time_are_killed(redis_url, tmp_path, texts):
    fill(texts)
    options = "--redis", redis_url, "--workers=2", "--grace=0.2"
    with example("distributed", tmp_path, *options) as run, Redis.from_url(redis_url) as redis:
        (queue,) = eventually(lambda: redis.keys("indexer:*"), run.output)
        eventually(lambda: redis.xinfo_groups(queue) and holders(redis, queue), run.output)
        with closing(sqlite3.connect(tmp_path / "db", timeout=60)) as db:
            db.execute("BEGIN IMMEDIATE")  # No job can end while the test holds the write lock.
            pids = eventually(lambda: holders(redis, queue), run.output)
            busy = [psutil.Process(pid) for pid in pids]
            run.popen.terminate()
            assert run.wait() == 130, run.output()
            eventually(lambda: all(map(has_ended, busy)), run.output)
    assert "The workers did not stop within 0.2 s" in run.output()


def has_ended(process):
    """An orphan stays a zombie where nothing reaps it, as in a container with no init."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda each: each.name)
def test_a_signal_stops_the_sender(redis_url, postgres_url, tmp_path, texts, number):
    fill(texts)
    options = "--redis", redis_url, "--workers=0"
    with (
        example("distributed", tmp_path, *options, db=postgres_url) as run,
        Redis.from_url(redis_url) as redis,
    ):
        first_message(redis, run)
        run.popen.send_signal(number)
        assert run.wait() == 130, run.output()
    assert run.output().endswith("Stopped early. With --db, the same command does the rest.\n")
