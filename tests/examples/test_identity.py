"""examples/identity: its own tests, its layers, its README, and its commands as real processes."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "identity"
README = (EXAMPLE / "README.md").read_text(encoding="utf-8")
ENVIRONMENT = {
    **{
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("IDENTITY_", "SPIFFE_"))
    },
    "PYTHONPATH": str(EXAMPLE),
    "PYTHONWARNINGS": "error",
}

pytestmark = pytest.mark.slow

on_each_transport = pytest.mark.parametrize("transport", ["http", "grpc"])


@pytest.fixture(autouse=True)
def _installed(install_as_readme):
    install_as_readme("identity")


def python(*arguments, **variables):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=EXAMPLE,
        env=ENVIRONMENT | variables,
        capture_output=True,
        text=True,
        timeout=300,
    )


def identity(*arguments, **variables):
    return python("-m", "identity", *arguments, **variables)


def settings(folder, name, peer):
    return {
        "IDENTITY_ID": f"spiffe://example.org/{name}",
        "IDENTITY_PEERS": f"spiffe://example.org/{peer}",
        "IDENTITY_CERTIFICATES": str(folder / name),
        "IDENTITY_POLL_SECONDS": "0.05",
    }


@contextmanager
def serving(folder, transport):
    with subprocess.Popen(
        [sys.executable, "-m", "identity", "serve", "--transport", transport],
        env=ENVIRONMENT | settings(folder, "ledger", "billing"),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def test_its_own_tests_pass():
    result = python("-m", "pytest", "-q", "-p", "no:cacheprovider", PYTHONWARNINGS="")
    assert result.returncode == 0, result.stdout + result.stderr


def test_it_keeps_to_its_layers():
    result = python("-c", "from stanchion.cli import main; main()", "arch")
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_readmes_program_runs():
    (program,) = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
    result = python("-c", program)
    assert (result.returncode, result.stderr) == (0, "")


@on_each_transport
def test_the_demo_prints_what_the_readme_shows(transport):
    result = identity("demo", "--transport", transport)
    assert result.returncode == 0, result.stderr
    assert f"```text\n{result.stdout}```" in README


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("transport", "stop"), [("http", "SIGINT"), ("grpc", "SIGTERM")])
def test_two_processes_talk_through_a_rotation(tmp_path, transport, stop):
    def charge(name):
        arguments = "charge", port, 250, "--transport", transport
        return identity(*arguments, **settings(tmp_path, name, "ledger"))

    identity("issue", tmp_path, "ledger", "billing").check_returncode()
    with serving(tmp_path, transport) as ledger:
        port = int(ledger.stdout.readline().removeprefix("Listening on port"))
        assert charge("billing").stdout == "Balance: 250\n"

        identity("issue", tmp_path, "ledger", "billing", "stranger").check_returncode()
        assert any("Loaded new certificates" in line for line in ledger.stdout)
        refused = charge("stranger")
        assert refused.returncode == 1
        assert "does not accept spiffe://example.org/stranger" in refused.stderr
        assert charge("billing").stdout == "Balance: 500\n"

        ledger.send_signal(signal.Signals[stop])
        assert ledger.wait(timeout=60) == 0


def test_the_readmes_settings_file_is_read_and_names_a_folder_beside_it(tmp_path):
    (text,) = re.findall(r"```toml\n(.*?)```", README, re.DOTALL)
    (tmp_path / "ledger.toml").write_text(text)
    result = identity("serve", "--config", tmp_path / "ledger.toml")
    assert result.returncode == 1
    assert result.stderr.startswith(f"Error: cannot use {tmp_path / 'certs' / 'ledger'}: ")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"IDENTITY_ID": ""}, "IDENTITY_ID is not set"),
        ({"IDENTITY_CERTIFICATES": ""}, "IDENTITY_CERTIFICATES"),
        ({}, "svid.pem"),
    ],
)
def test_a_bad_setting_is_one_line_that_names_it(tmp_path, changes, cause):
    result = identity("serve", **settings(tmp_path, "ledger", "billing") | changes)
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert cause in line
