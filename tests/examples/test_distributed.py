import os
import signal
import sqlite3
from contextlib import closing

import pytest
from redis import Redis

from tests.integrations.sync.processes import ROOT, eventually, posix_only, python

pytestmark = posix_only

FILES = 200


@pytest.fixture
def url(redis_url):
    return redis_url


def example(name, tmp_path, *options):
    main = ROOT / "examples" / name / "main.py"
    return python(main, tmp_path / "texts", "--db", tmp_path / "db", *options, folder=tmp_path)


def kill_a_busy_worker(redis, queue, run):
    """Each is frozen while it is looked at, so the one that dies is sure to hold a job."""

    def holders():
        consumers = redis.xpending(queue, "taskiq")["consumers"]
        return [int(consumer["name"].rpartition(b":")[2]) for consumer in consumers]

    for pid in holders():
        assert os.getpgid(pid) == run.popen.pid
        os.kill(pid, signal.SIGSTOP)
        busy = pid in holders()
        os.kill(pid, signal.SIGKILL if busy else signal.SIGCONT)
        if busy:
            return True
    return False


def test_every_job_is_committed_once_though_a_worker_is_killed(url, tmp_path):
    (tmp_path / "texts").mkdir()
    with example("worker", tmp_path) as run:  # To make the tables.
        assert run.wait() == 0, run.output()
    names = [f"{number:03}.txt" for number in range(FILES)]
    for name in names:
        (tmp_path / "texts" / name).write_text("one two three\n")

    with closing(sqlite3.connect(tmp_path / "db", timeout=60)) as db, Redis.from_url(url) as redis:
        # A row here is committed or rolled back with its job, and is never replaced.
        db.executescript("""
            CREATE TABLE commits (name);
            CREATE TRIGGER log AFTER INSERT ON files
                BEGIN INSERT INTO commits VALUES (new.name); END
        """)

        def commits():
            return sorted(name for (name,) in db.execute("SELECT name FROM commits"))

        options = "--redis", url, "--workers=2", "--reclaim-after=1"
        with example("distributed", tmp_path, *options) as run:
            eventually(lambda: names[0] in commits(), run.output)
            (queue,) = redis.keys("indexer:*")
            eventually(lambda: kill_a_busy_worker(redis, queue, run), run.output)
            assert len(commits()) < FILES
            # What becomes of a job whose worker dies between its commit and its acknowledgement.
            redis.xadd(queue, redis.xrange(queue, count=1)[0][1])
            assert run.wait() == 0, run.output()
        assert commits() == names
        assert redis.keys("indexer:*") == []
    assert f"{FILES} indexed, 0 failed" in run.output()
    assert f"Words: {3 * FILES}." in run.output()


@pytest.mark.usefixtures("url")  # For its skip.
def test_one_command_starts_redis_and_workers_reports_failures_and_leaves_nothing(tmp_path):
    (tmp_path / "texts").mkdir()
    (tmp_path / "texts" / "50% café.txt").write_text("some words\n")
    (tmp_path / "texts" / "picture").write_bytes(b"\0")
    with example("distributed", tmp_path, "--workers=1") as run:
        assert run.wait() == 1, run.output()
        with pytest.raises(ProcessLookupError):
            os.killpg(run.popen.pid, 0)
    assert "failed: picture" in run.output()
    assert "1 indexed, 1 failed" in run.output()
    assert "Traceback" not in run.output()
