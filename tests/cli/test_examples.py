import json
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import pytest

from tests.cli.projects import run_process

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


class Example(NamedTuple):
    folder: str
    target: str
    profiles: list[str]
    service: str
    port: str
    adapter: str
    resource: str
    fewest_runs: int = 21


EXAMPLES = [
    Example(
        "worker",
        "main:make_container",
        ["production", "test"],
        "Indexer",
        "Folder",
        "DiskFolder",
        "DiskFolder",
    ),
    Example(
        "web",
        "seats.main:make_container",
        ["production"],
        "BoxOffice",
        "Seats",
        "SqliteSeats",
        "Database",
        fewest_runs=15,
    ),
    Example(
        "distributed",
        "tasks:make_container",
        ["production"],
        "Indexer",
        "UnitOfWork",
        "OnceOnly",
        "DiskFolder",
    ),
    Example(
        "identity",
        "identity.wiring:demo_ledger",
        ["development", "production", "test"],
        "Ledger",
        "Accounts",
        "Books",
        "Ledger",
        fewest_runs=5,
    ),
]

on_each_example = pytest.mark.parametrize("example", EXAMPLES, ids=lambda each: each.folder)


@pytest.fixture(autouse=True)
def throwaway_database(tmp_path, monkeypatch):
    monkeypatch.setenv("SEATS_DATABASE", str(tmp_path / "seats.db"))


def run_in(folder, *args):
    return run_process(*args, cwd=ROOT / "examples" / folder, PYTHONIOENCODING="utf-8")


def output_in(folder, *args):
    result = run_in(folder, *args)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def texts_of(picture):
    return {text.text for text in ElementTree.parse(picture).iterfind("{*}text")}


@on_each_example
def test_check(example):
    report = json.loads(output_in(example.folder, "check", example.target, "--json"))
    assert report == {"ok": True, "profiles": example.profiles, "problems": []}


@on_each_example
def test_explain(example):
    tree = output_in(example.folder, "explain", example.target, example.service)
    assert tree.startswith(f"{example.service} (")
    assert f"── {example.port} -> {example.adapter} (" in tree


def test_explain_shows_the_interceptors_around_the_transport():
    tree = output_in("identity", "explain", "identity.wiring:demo_ledger", "Ledger")
    assert re.findall(r"── Transport -> (\w+) \(", tree) == ["Guarded", "Logged", "Http"]


@on_each_example
def test_graph(example):
    command = example.folder, "graph", example.target
    assert '{{"' + example.port + '<br>port"}}' in output_in(*command)
    assert f'label="{example.port}\\nport"' in output_in(*command, "--format", "dot")


@on_each_example
def test_timeline(example, tmp_path):
    picture = tmp_path / "timeline.svg"
    bars = output_in(example.folder, "timeline", example.target, "-o", picture)
    assert re.search(rf"^{example.resource} +1 ", bars, re.MULTILINE)
    assert example.resource in texts_of(picture)


@on_each_example
def test_chaos(example):
    options = "--timeout", "5", "--json"
    report = json.loads(output_in(example.folder, "chaos", example.target, *options))
    assert report["findings"] == []
    assert report["runs"] >= example.fewest_runs


@pytest.mark.parametrize(
    ("folder", "package", "profiles"),
    [
        ("web", "seats", ["production", "test"]),
        ("distributed", "tasks", ["production"]),
        ("identity", "identity", ["development", "production", "test"]),
    ],
)
def test_the_bare_package_is_a_target(folder, package, profiles):
    report = json.loads(output_in(folder, "check", package, "--strict", "--json"))
    assert (report["ok"], report["profiles"], report["problems"]) == (True, profiles, [])


def test_the_worker_is_also_a_target_as_a_package():
    report = json.loads(output_in("worker", "check", "indexer", "--json"))
    assert report == {"ok": True, "profiles": ["production", "test"], "problems": []}
    tree = output_in("worker", "explain", "indexer", "Indexer")
    assert tree.startswith("Indexer (request)\n")
    assert "── Folder -> DiskFolder (singleton, level 1, profile PRODUCTION)\n" in tree


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_timeline_draws_the_resources_that_the_docs_picture(backend, tmp_path):
    picture = tmp_path / "timeline.svg"
    bars = output_in("worker", "timeline", "indexer", "--backend", backend, "-o", picture)
    names = set(re.findall(r"^(\w+) +\d+ .*░$", bars, re.MULTILINE))
    assert "DiskFolder" in names
    assert names < texts_of(picture) & texts_of(ROOT / "docs" / "images" / "timeline.svg")


def test_a_web_application_is_a_target():
    assert output_in("web", "check", "seats.main:app").startswith("production: ok, ")
