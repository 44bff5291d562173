"""Runs both type checkers on usage.py."""

import json
import subprocess
import sys
from pathlib import Path

USAGE = Path(__file__).with_name("usage.py")


def check(folder, *command):
    """The copy is checked outside the repository, as a user's file would be."""
    (folder / "usage.py").write_text(USAGE.read_text(encoding="utf-8"), encoding="utf-8")
    command = [sys.executable, "-m", *command, "usage.py"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_mypy(tmp_path):
    assert "no issues found in 1 source file" in check(tmp_path, "mypy", "--strict")


def test_pyright(tmp_path):
    config = {
        "typeCheckingMode": "strict",
        "enableTypeIgnoreComments": False,
        "reportUnnecessaryTypeIgnoreComment": "error",
    }
    (tmp_path / "pyrightconfig.json").write_text(json.dumps(config))
    # With --outputjson, the wrapper does not ask the network for a newer version.
    report = check(tmp_path, "pyright", "--outputjson", "--pythonpath", sys.executable)
    summary = json.loads(report)["summary"]
    assert (summary["filesAnalyzed"], summary["errorCount"]) == (1, 0)
