"""Runs the examples in the README and in docs/.

A page's Python blocks are joined into one script. A block with a ``title`` is a file beside it,
and files named ``test_*.py`` are run by pytest. A page that names ``DATABASE_URL`` or ``REDIS_URL``
finds an empty PostgreSQL or Redis database in that variable.
"""

import pkgutil
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import stanchion
import stanchion.integrations

ROOT = Path(__file__).parent.parent
API = ROOT / "docs" / "api"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^( *)```(\w+)(?: title="([^"]+)")?\n(.*?)^\1```$', re.MULTILINE | re.DOTALL)
SERVERS = {"DATABASE_URL": "postgres_url", "REDIS_URL": "redis_url"}


def blocks(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(language, title, textwrap.dedent(text)) for _, language, title, text in found]


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def python(*arguments, cwd):
    command = [sys.executable, "-W", "error", *arguments]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "page", [p for p in PAGES if any(b[0] == "python" for b in blocks(p))], ids=page_id
)
def test_examples_run(page, tmp_path, request, monkeypatch):
    code = "".join(text for language, _, text in blocks(page) if language == "python")
    for variable, fixture in SERVERS.items():
        if variable in code:
            monkeypatch.setenv(variable, request.getfixturevalue(fixture))

    script, modules = [], []
    for language, title, text in blocks(page):
        if title:
            (tmp_path / title).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / title).write_text(text, encoding="utf-8")
            modules += [title] * (language == "python")
        elif language == "python":
            script.append(text)
    (tmp_path / "page.py").write_text("\n".join(script), encoding="utf-8")

    for module in modules:
        compile((tmp_path / module).read_bytes(), module, "exec")
    python("page.py", cwd=tmp_path)
    tests = [module for module in modules if Path(module).name.startswith("test_")]
    if tests:
        quiet = "asyncio_default_fixture_loop_scope=function"  # Or pytest-asyncio warns.
        python("-m", "pytest", "-q", "-o", quiet, *tests, cwd=tmp_path)


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("examples/*/README.md"))], ids=page_id)
def test_relative_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_reference_lists_every_export():
    pages = "".join((API / name).read_text("utf-8") for name in ("stanchion.md", "errors.md"))
    listed = re.findall(r"^ +(?:-|heading:) (\w+)", pages, re.MULTILINE)
    assert sorted(listed) == stanchion.__all__


def test_the_api_reference_has_a_page_for_every_public_module():
    modules = {"stanchion"}
    for package in stanchion, stanchion.integrations:
        found = pkgutil.iter_modules(package.__path__, f"{package.__name__}.")
        modules |= {module.name for module in found if "._" not in module.name}
    modules -= {"stanchion.cli", "stanchion.integrations"}  # cli.md describes the command.
    index = (API / "index.md").read_text("utf-8")
    for module in sorted(modules):
        name = f"{module.rpartition('.')[2]}.md"
        assert f"::: {module}\n" in (API / name).read_text("utf-8")
        assert f"]({name})" in index
