"""The rules that keep the source readable in order."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import stanchion

TESTS = Path(__file__).parent


def test_no_files_import_each_other_in_a_circle():
    # grimp counts imports inside functions and under TYPE_CHECKING too.
    graph = grimp.build_graph("stanchion", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports) > 100


def test_no_file_writes_the_private_fields_of_anothers_class():
    writes = []
    for path in Path(stanchion.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        stores = [n for n in nodes if isinstance(n, ast.Attribute) and type(n.ctx) is ast.Store]
        own = {n.attr for n in stores if ast.unparse(n.value) == "self"}
        own |= {ast.unparse(n.target) for n in nodes if isinstance(n, ast.AnnAssign)}
        private = [n for n in stores if re.fullmatch(r"_(?!_|stanchion)\w+", n.attr)]
        writes += [f"{path.name}:{n.lineno} {n.attr}" for n in private if n.attr not in own]
    assert writes == []


def test_the_runtimes_tests_use_public_names_only():
    paths = [*TESTS.glob("runtime/*.py"), *TESTS.glob("worker/*.py")]
    assert paths
    assert [path.name for path in paths if "stanchion._" in path.read_text("utf-8")] == []
