"""Whose awaiting clean-up finishes when a job is cancelled: ``python -m benchmarks.cancellation``.

Each contender runs the job of the speed table, with a scoped resource whose ``dispose`` awaits,
inside an anyio cancel scope that the job's body cancels.
"""

from typing import Any

import anyio

from benchmarks import workloads
from benchmarks.checks import WrongResult, check_jobs
from benchmarks.contenders import NAMES, Unsupported, load
from benchmarks.workloads import Backend


async def cleans_up(name: str, backend: Backend) -> bool:
    graph, sessions = workloads.job("awaits", backend), []

    async def body(handler: Any) -> None:
        sessions.append(handler.d0.d0.d0)
        scope.cancel()
        await anyio.sleep_forever()

    async with load(name).jobs(graph) as run:
        await check_jobs(graph, run)
        with anyio.CancelScope() as scope:
            await run(1, body)
        await anyio.sleep(0.05)  # A clean-up that was left to another task counts too.
        return bool(sessions[0].closed == 1)


def describe(name: str, backend: Backend) -> str:
    try:
        return "finishes" if anyio.run(cleans_up, name, backend, backend=backend) else "cut short"
    except (Unsupported, WrongResult) as reason:
        return f"n/a: {reason}"


def main() -> None:
    print("| Contender | asyncio | trio |\n|---|---|---|")
    for name in NAMES:
        print(f"| {name} | {describe(name, 'asyncio')} | {describe(name, 'trio')} |")


if __name__ == "__main__":
    main()
