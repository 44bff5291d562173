"""What the sweep's tests share."""

import linecache

from stanchion import Container, lifecycle
from stanchion.testing import sweep


@lifecycle
class Idle:
    async def initialize(self): ...

    async def dispose(self): ...


async def sweep_of(*components, scenario=None, instances=None, **options):
    def make():
        return Container(components=components, instances=instances)

    return await sweep(make, scenario, **options)


def blamed(report):
    """Each finding as its kind, its component and the comment on its line."""
    return sorted(
        (f.kind, f.name, linecache.getline(f.filename, f.lineno).partition("  # ")[2].strip())
        for f in report.findings
    )
