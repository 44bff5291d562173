"""The indexer of examples/worker as a Taskiq task. Each worker process imports this."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "worker"))

from .broker import make_broker, worker
from .run import Run
from .wiring import make_container

__all__ = ["Run", "make_broker", "make_container", "worker"]
