"""examples/worker, run as its users run it."""

import os
import sqlite3
import subprocess
import sys
import sysconfig
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from tests.worker.support import SIGNALS, finish, process, read_until

EXAMPLE = Path(__file__).parents[2] / "examples" / "worker"
MAIN = EXAMPLE / "main.py"

pytestmark = pytest.mark.slow

each_backend = pytest.mark.parametrize("backend", ["asyncio", "trio"])
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files, terminals or signals")


@pytest.fixture(autouse=True)
def _installed(install_as_readme, request):
    on_trio = "backend" in request.fixturenames and request.getfixturevalue("backend") == "trio"
    install_as_readme("worker", "trio" if on_trio else "")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "folder").mkdir()
    return tmp_path / "folder"


@pytest.fixture
def db(tmp_path):
    return tmp_path / "index.db"


def index(*arguments, **options):
    with process(MAIN, *arguments, **options) as child:
        code, output = finish(child)
    assert "Traceback" not in output
    return code, output


def query(db, statement):
    with closing(sqlite3.connect(db)) as connection, connection:
        return connection.execute(statement).fetchall()


def contents(db):
    found = {os.fsdecode(name): {} for (name,) in query(db, "SELECT name FROM files")}
    rows = query(db, "SELECT name, word, count FROM words LEFT JOIN files ON file = id")
    for name, word, count in rows:
        found[os.fsdecode(name)][word] = count
    return found


def fill(folder, names):
    for name in names:
        (folder / name).write_text(f"{name} word word\n")
    return {name: {name: 1, "word": 2} for name in names}


@each_backend
def test_by_default_it_indexes_the_standard_library_and_leaves_nothing(backend, tmp_path):
    modules = len(list(Path(sysconfig.get_path("stdlib")).glob("*.py")))
    code, output = index(
        "--backend", backend, cwd=tmp_path, env={**os.environ, "TMPDIR": str(tmp_path)}
    )
    assert code == 0
    assert f"{modules}/{modules} files\n" in output
    assert f"The index holds {modules} files" in output
    assert list(tmp_path.iterdir()) == []


def test_an_empty_folder(folder):
    code, output = index(folder)
    assert code == 0
    assert "Indexed 0 files" in output


@pytest.mark.parametrize(("name", "problem"), [("gone", "does not exist"), (MAIN, "not a folder")])
def test_a_missing_folder(tmp_path, db, name, problem):
    code, output = index(tmp_path / name, "--db", db)
    assert (code, db.exists()) == (2, False)
    assert problem in output


@posix
@each_backend
def test_odd_files_are_indexed_or_fail_alone(backend, folder, db):
    good = {
        "empty": b"",
        "bom": "café".encode("utf-8-sig"),
        "utf16": "café".encode("utf-16"),
        "utf32": "café".encode("utf-32"),
        'sub/it\'s "é"\n; --': "Café".encode(),
        "declared": "# coding: latin-1\ncafé".encode("latin-1"),
    }
    if sys.platform == "linux":
        good[os.fsdecode(b"\xff")] = "café".encode()
    bad = {"binary": b"\0\1", "latin\x1b[2J": "café".encode("latin-1"), "rot": b"# coding: rot13"}
    for name, data in {**good, **bad, ".git/config": b"hidden"}.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(data)
    (folder / "broken").symlink_to("nowhere")
    (folder / "sub" / "up").symlink_to(folder)
    os.mkfifo(folder / "pipe")
    with (folder / "huge").open("wb") as huge:
        huge.truncate(60_000_000)

    code, output = index(folder, "--db", db, "--backend", backend)
    assert code == 1
    assert sorted(line for line in output.splitlines() if line.startswith("failed")) == [
        "failed: binary: not text",
        "failed: broken: a broken link",
        "failed: huge: larger than 50 MB",
        r"failed: latin\x1b[2J: not utf-8 text",
        "failed: pipe: not a regular file",
        "failed: rot: not rot13 text",
    ]
    counts = {name: words.get("café") for name, words in contents(db).items()}
    assert counts == {name: 1 if data else None for name, data in good.items()}

    _, output = index(folder, "--db", db, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert f"6 failed, {len(good)} unchanged." in output


def test_a_second_run_follows_the_changes_and_skips_its_own_database(folder):
    db = folder / "index.db"
    fill(folder, ["kept", "changed", "removed"])
    assert index(folder, "--db", db)[0] == 0
    (folder / "changed").write_text("other")
    (folder / "removed").unlink()
    (folder / "added").write_text("new")
    code, output = index(".", "--db", "index.db", cwd=folder)
    assert code == 0
    assert "Indexed 2 files" in output
    assert "1 unchanged, 1 removed." in output
    assert contents(db) == {
        "kept": {"kept": 1, "word": 2},
        "changed": {"other": 1},
        "added": {"new": 1},
    }


@each_backend
def test_a_job_that_fails_half_way_through_its_writes_is_rolled_back(backend, folder, db):
    before = fill(folder, ["a"])
    index(folder, "--db", db)
    query(
        db,
        """CREATE TRIGGER refuse BEFORE INSERT ON words WHEN new.word = 'bad'
        BEGIN SELECT raise(FAIL, 'refused'); END""",
    )
    (folder / "a").write_text("good bad")
    others = fill(folder, ["b", "c"])
    code, output = index(folder, "--db", db, "--backend", backend)
    assert (code, contents(db)) == (1, before | others)
    assert "refused" in output


@pytest.mark.parametrize(
    ("prepare", "problem"),
    [
        (lambda db: db.write_text("my notes"), "not a database"),
        (lambda db: query(db, "CREATE TABLE files (mine)"), "belongs to another program"),
        (lambda db: index(EXAMPLE / "indexer", "--db", db), "index of another folder"),
    ],
)
def test_a_foreign_database_is_left_as_it_is(folder, db, prepare, problem):
    prepare(db)
    before = db.read_bytes()
    code, output = index(folder, "--db", db)
    assert (code, len(output.splitlines()), db.read_bytes()) == (2, 1, before)
    assert problem in output


@pytest.mark.parametrize("name", ["", "missing/index.db"])
def test_a_database_that_cannot_be_opened(folder, name):
    code, output = index(folder, "--db", folder / name)
    assert code == 2
    assert output.startswith(f"error: cannot use the database {folder / name}")


@posix
@each_backend
@pytest.mark.parametrize("number", [*SIGNALS, 9], ids=["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_second_run_finishes_an_interrupted_one(backend, number, folder, db):
    expected = fill(folder, [f"{letter}{n}" for letter in "az" for n in range(30)])
    # Their messages overfill the pipe, which holds the program mid-run until the signal is sent.
    links = [folder / f"m{n:0>240}" for n in range(500)]
    for link in links:
        link.symlink_to("nowhere")
    with process(MAIN, folder, "--db", db, "--backend", backend) as child:
        read_until(child, links[20].name)
        child.send_signal(number)
        code, output = finish(child)
    if number != 9:
        assert code == 128 + number
        assert "Indexed 30 files" in output
        assert "Stopped early" in output
        assert not Path(f"{db}-wal").exists(), "a connection was left open"
    done = len(contents(db))
    assert done <= 30

    for link in links:
        link.unlink()
    code, output = index(folder, "--db", db, "--backend", backend)
    assert (code, contents(db)) == (0, expected)
    assert f"Indexed {60 - done} files" in output


def test_several_processes_share_a_new_database(folder, db):
    expected = fill(folder, [f"f{n}" for n in range(40)])
    with ExitStack() as stack:
        children = [stack.enter_context(process(MAIN, folder, "--db", db)) for _ in range(3)]
        assert [finish(child)[0] for child in children] == [0, 0, 0]
    assert contents(db) == expected


@posix
def test_a_terminal_gets_a_bar_and_standard_output_only_the_summary(folder):
    fill(folder, ["a", "b"])
    screen, terminal = os.openpty()
    with open(screen, "rb", buffering=0) as reader, open(terminal, "wb") as writer:
        command = [sys.executable, MAIN, folder]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=writer, timeout=60)
        assert b"\r[" + b"#" * 15 + b" " * 15 + b"] 1/2 files\r" in reader.read(4096)
    assert done.stdout.decode().splitlines()[1:] == [
        "The index holds 2 files, 2 lines and 6 words.",
        "Commonest words: word, a, b.",
    ]


@posix
def test_a_closed_pipe_ends_it_quietly(folder):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        command = [sys.executable, MAIN, folder]
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, timeout=60)
    assert (done.returncode, done.stderr.decode()) == (141, f"Indexing {folder}\n")


def test_without_trio(folder):
    expected = "error: --backend trio needs trio: pip install trio\n"
    assert index(folder, "--backend", "trio") == (2, expected)
    assert index(folder)[0] == 0


def test_the_test_profile_runs_the_same_main_on_fakes():
    script = """if True:
        from indexer.ports import Folder
        from main import main, make_container
        from stanchion.worker import run

        container = make_container(profile="test")
        container[Folder].contents.update(a=b"one two two", b=bytes(1))
        run(main, container)
    """
    with process("-c", script, cwd=EXAMPLE) as child:
        code, output = finish(child)
    assert code == 1
    assert "failed: b: not text" in output
    assert "The index holds 1 file, 1 line and 3 words.\nCommonest words: two, one." in output


def test_its_own_tests_on_fakes_and_under_chaos_pass(install_as_readme):
    install_as_readme("worker", "pytest")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    done = subprocess.run(command, cwd=EXAMPLE, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
