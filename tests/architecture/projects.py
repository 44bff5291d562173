"""Small projects on disk for the tests to check."""

from textwrap import dedent

from stanchion.architecture import analyze

HEADER = "[tool.stanchion.architecture]\n"
LAYERS = """\
domain = ["shop.domain"]
ports = ["shop.ports"]
services = ["shop.orders"]
primary = ["shop.cli", "shop.api"]
secondary = ["shop.smtp", "shop.db"]
"""
MODULES = ("__init__", "domain/__init__", "ports", "orders", "cli", "api", "smtp", "db/__init__")


def write(root, files):
    for name, content in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else dedent(content).encode())
    return root


def project(root, table, files):
    return write(root, {"pyproject.toml": HEADER + table, **files})


def shop(root, files=None, extra="", folder="src/shop"):
    """A project with all five layers. `files` are relative to its package."""
    files = {f"{name}.py": "" for name in MODULES} | (files or {})
    return project(root, LAYERS + extra, {f"{folder}/{n}": text for n, text in files.items()})


def chains(root):
    """Each violation, as the modules along its chain."""
    return [
        " -> ".join([violation.chain[0].importer, *(each.imported for each in violation.chain)])
        for violation in analyze(root).violations
    ]
