"""The services, on the test profile's in-memory adapters."""

from indexer.model import IndexerError
from indexer.ports import Folder, Index
from indexer.services import Planner, index_file

from stanchion import Profile
from stanchion.testing import fresh_container
from stanchion.worker import run_jobs


async def index_folder(container):
    """Returns the plan, and each job's error by the name of its file."""
    async with container.create_scope() as scope:
        plan = await scope.resolve(Planner).plan()
    errors = {}
    await run_jobs(
        container, plan.jobs, index_file, on_done=lambda file, e: errors.update({file.name: e})
    )
    return plan, errors


async def test_a_binary_file_fails_alone():
    async with fresh_container(Profile.TEST, packages="indexer") as container:
        container[Folder].contents.update(poem=b"one two two", picture=bytes(8))

        _, errors = await index_folder(container)

        assert errors["poem"] is None
        assert isinstance(errors["picture"], IndexerError)
        assert list(container[Index].entries) == ["poem"]


async def test_a_second_run_does_only_what_has_changed():
    async with fresh_container(Profile.TEST, packages="indexer") as container:
        files = container[Folder].contents
        files.update(kept=b"same", edited=b"before", deleted=b"soon gone")
        await index_folder(container)
        files["edited"] = b"after"
        del files["deleted"]

        plan, errors = await index_folder(container)

        assert (plan.unchanged, plan.removed, errors) == (1, 1, {"edited": None})
        assert (await container[Index].totals()).commonest == ["after", "same"]
