"""Long-running programs: a job loop, a program runner, and the request that stops both.

In come a container, a source of jobs and a handler. Out go one report for each job, the counts of
their endings, and the process's exit code.

A *try* is one call of the handler, in a new scope. A *pause* is a job's wait for its next try. A
job's *report* is the call of ``on_done`` with its last result. To *cut off* a job is to cancel it
because the worker is stopping, so that ``on_done`` gets `Aborted`.

Read `_jobs.py` first, for the contract of `run_jobs`. Then `_job_loop.py` takes the jobs,
`_slots.py` runs them, and `_recovery.py` holds them back during an outage. `_program.py` is `run`,
which uses `_signals.py`, `_shutdown.py` and the two files on probes.
"""

from ._jobs import JobCounts, run_jobs
from ._program import run
from ._shutdown import Shutdown

__all__ = ["JobCounts", "Shutdown", "run", "run_jobs"]
