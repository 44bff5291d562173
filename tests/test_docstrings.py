"""Checks the examples in the source's docstrings, which the API reference shows.

Each example is compiled, and its calls of stanchion's public names must fit their signatures. An
example that asserts something and needs no name of the reader's own is also run.
"""

import ast
import builtins
import inspect
import re
import symtable
import textwrap
from pathlib import Path

import anyio
import pytest

import stanchion
from stanchion import architecture, testing, worker

SOURCE = Path(stanchion.__file__).parent
PUBLIC = {
    name: getattr(module, name)
    for module in (architecture, testing, worker, stanchion)
    for name in module.__all__
}
FENCED = re.compile(r"^( *)```python\n(?P<code>.*?)^\1```$", re.MULTILINE | re.DOTALL)
DOCUMENTED = ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef


def docstrings():
    for path in sorted(SOURCE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, DOCUMENTED) and (text := ast.get_docstring(node)):
                yield f"{path.relative_to(SOURCE).as_posix()}:{getattr(node, 'name', '')}", text


DOCSTRINGS = list(docstrings())
EXAMPLES = [
    pytest.param(textwrap.dedent(match["code"]), id=place)
    for place, text in DOCSTRINGS
    for match in FENCED.finditer(text)
]


def undefined_names(program):
    tables, names = [symtable.symtable(program, "example", "exec")], set()
    for table in tables:
        tables += table.get_children()
        names |= {s.get_name() for s in table.get_symbols() if s.is_global() and s.is_referenced()}
    return names - PUBLIC.keys() - vars(builtins).keys()


def check_calls(tree):
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            called = PUBLIC.get(call.func.id)
            if callable(called) and not (
                isinstance(called, type) and issubclass(called, Exception)
            ):
                keywords = {each.arg: None for each in call.keywords if each.arg}
                inspect.signature(called).bind_partial(*call.args, **keywords)


@pytest.mark.parametrize("code", EXAMPLES)
def test_example(code):
    # Inside a function, so that an example may await.
    program = f"async def example():\n{textwrap.indent(code, '    ')}"
    compiled, tree = compile(program, "example", "exec"), ast.parse(program)
    check_calls(tree)
    asserts = any(isinstance(node, ast.Assert) for node in ast.walk(tree))
    if asserts and not undefined_names(program):
        namespace = {"__name__": "example", **PUBLIC}
        exec(compiled, namespace)
        with testing.isolated_registry():
            anyio.run(namespace["example"])


def test_every_example_is_fenced():
    """The API reference would show any other as plain text, and the test above would miss it."""
    assert len(EXAMPLES) > 10
    unfenced = re.compile(r"^Examples?:(?!\n+ +```)", re.MULTILINE)
    assert [place for place, text in DOCSTRINGS if unfenced.search(text)] == []
