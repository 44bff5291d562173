"""The production adapters, on real files and a real database, broken on purpose."""

from itertools import count

import pytest
from indexer.model import Settings
from indexer.ports import Index, UnitOfWork
from indexer.services import Planner, index_file
from main import make_container

from stanchion import LifecycleError
from stanchion.testing import Chaos, sweep
from stanchion.worker import run_jobs


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "folder").mkdir()
    for number in range(8):
        (tmp_path / "folder" / f"{number}.txt").write_text("two words")
    return tmp_path / "folder"


async def plan(container):
    async with container.create_scope() as scope:
        return await scope.resolve(Planner).plan()


async def index_folder(container):
    return await run_jobs(container, (await plan(container)).jobs, index_file)


async def test_a_failed_start_leaves_the_database_usable(folder, tmp_path):
    container = make_container(Settings(folder, tmp_path / "index.db"))
    with (
        Chaos(container).fail(Index, "initialize", ConnectionError()),
        pytest.raises(LifecycleError, match="SqliteIndex failed to initialize"),
    ):
        await container.start()

    async with container:
        assert (await index_folder(container)).succeeded == 8


async def test_jobs_that_failed_are_done_by_the_next_run(folder, tmp_path):
    async with make_container(Settings(folder, tmp_path / "index.db")) as container:
        jobs = (await plan(container)).jobs
        with Chaos(container).fail(UnitOfWork, "initialize", ConnectionError(), times=3):
            first = await run_jobs(container, jobs, index_file)
        second = await index_folder(container)

        assert (first.succeeded, first.failed, second.taken) == (5, 3, 3)
        assert (await container[Index].totals()).words == 16


async def test_no_fault_anywhere_leaks_anything(folder, tmp_path):
    for file in sorted(folder.iterdir())[2:]:
        file.unlink()  # Two jobs are enough to overlap, and each further one adds runs.
    databases = (tmp_path / f"{number}.db" for number in count())

    report = await sweep(lambda: make_container(Settings(folder, next(databases))), index_folder)

    assert not report.findings, report
    assert report.runs > 30
