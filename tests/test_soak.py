import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_short_soak_loses_and_keeps_nothing(backend):
    command = [sys.executable, "-W", "error", "-m", "benchmarks.soak", "--jobs", "10000"]
    done = subprocess.run(
        [*command, "--restarts", "300", "--backend", backend],
        cwd=Path(__file__).parent.parent,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    assert done.stdout.count("ok: ") == 7
