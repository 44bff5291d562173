"""Long-running programs: a job loop, a program runner, and the request that stops both."""

from ._jobs import JobCounts, run_jobs
from ._program import run
from ._shutdown import Shutdown

__all__ = ["JobCounts", "Shutdown", "run", "run_jobs"]
