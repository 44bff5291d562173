"""Running pytest on a project of a few files, as its author would."""

import os
import subprocess
import sys
import textwrap


def run_pytest(folder, files, *arguments):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(textwrap.dedent(text), encoding="utf-8")
    command = [sys.executable, "-m", "pytest", "-v", "-W", "error", *arguments]
    if "-pno:asyncio" not in arguments:
        command += ["-o", "asyncio_default_fixture_loop_scope=function"]  # It warns without this.
    env = {**os.environ, "COLUMNS": "200"}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=120)
    return done.stdout + done.stderr
