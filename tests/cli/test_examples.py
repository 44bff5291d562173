import json
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.cli.projects import run_process

ROOT = Path(__file__).parents[2]

on_both_targets = pytest.mark.parametrize("target", ["indexer", "main:make_container"])


def on_the_worker(*args):
    result = run_process(*args, cwd=ROOT / "examples" / "worker", PYTHONIOENCODING="utf-8")
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def texts_of(picture):
    return {text.text for text in ElementTree.parse(picture).iterfind("{*}text")}


@on_both_targets
def test_check(target):
    report = json.loads(on_the_worker("check", target, "--json"))
    assert report == {"ok": True, "profiles": ["production", "test"], "problems": []}


def test_explain():
    tree = on_the_worker("explain", "indexer", "Indexer")
    assert tree.startswith("Indexer (request)\n")
    assert "── Folder -> DiskFolder (singleton, level 1, profile PRODUCTION)\n" in tree


def test_graph():
    assert '{{"Folder<br>port"}}' in on_the_worker("graph", "indexer")
    assert 'label="Folder\\nport"' in on_the_worker("graph", "indexer", "--format", "dot")


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_timeline_draws_the_resources_that_the_docs_picture(backend, tmp_path):
    picture = tmp_path / "timeline.svg"
    bars = on_the_worker("timeline", "indexer", "--backend", backend, "-o", picture)
    names = set(re.findall(r"^(\w+) +\d+ .*░$", bars, re.MULTILINE))
    assert "DiskFolder" in names
    assert names < texts_of(picture) & texts_of(ROOT / "docs" / "images" / "timeline.svg")


def test_chaos():
    report = json.loads(on_the_worker("chaos", "main:make_container", "--timeout", "5", "--json"))
    assert report["findings"] == []
    assert report["runs"] > 20
