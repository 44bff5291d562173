import re
import sys

import pytest

from stanchion.architecture import analyze
from tests.architecture.projects import project, shop


def arrows(diagram):
    names = dict(re.findall(r'(m\d+)\["(.*)"\]', diagram))
    found = re.findall(r"^  (m\d+) (.+) (m\d+)$", diagram, re.MULTILINE)
    return [f"{names[start]} {arrow} {names[end]}" for start, arrow, end in found]


def test_imports_are_drawn_by_layer_with_violations_marked(tmp_path):
    files = {
        "cli.py": "import click, shop.orders",
        "orders.py": "import os, attrs, shop.smtp, shop.util",
        "util.py": "import shop.db",
    }
    shop(tmp_path, files, 'allow = ["attrs"]\nexcuses = ["shop.orders -> shop.smtp"]')
    diagram = analyze(tmp_path).to_mermaid()
    assert arrows(diagram) == [
        "shop.cli --> shop.orders",
        "shop.orders --> attrs",
        "shop.orders -. excused .-> shop.smtp",
        "shop.orders == violation ==> shop.util",
        "shop.util == violation ==> shop.db",
    ]
    assert "linkStyle 3,4 " in diagram
    assert re.search(r'subgraph primary.*\n.*"shop.api"\]\n.*"shop.cli"\]\n  end', diagram)


def test_a_large_project_is_drawn_by_package(tmp_path):
    files = {f"db/table{n}.py": "import shop.db, shop.domain" for n in range(50)}
    files |= {"domain/a.py": "from . import b", "domain/b.py": "from . import a"}
    assert arrows(analyze(shop(tmp_path, files)).to_mermaid()) == [
        "shop.db --> shop.domain",
        "shop.domain == violation ==> shop.domain",
    ]


def test_a_project_with_many_packages_is_drawn_by_layer(tmp_path):
    files = {f"tool{n}.py": "import shop.db" for n in range(90)} | {"ports.py": "import yaml"}
    assert arrows(analyze(shop(tmp_path, files)).to_mermaid()) == [
        "no layer --> secondary adapters",
        "ports == violation ==> third party",
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="the file name is not valid there")
def test_module_names_stay_text(tmp_path):
    files = {"app/__main__.py": "import a_b", 'app/"]<b>.py': "import a_b"}
    assert arrows(analyze(project(tmp_path, 'domain = ["app"]', files)).to_mermaid()) == [
        "app.#34;#93;#60;b#62; == violation ==> a_b",
        "app.#95;#95;main#95;#95; == violation ==> a_b",
    ]
