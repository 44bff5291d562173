"""Fail if the public API, or a flag of a command, has broken since the last release."""

import re
import subprocess
import sys
from pathlib import Path

import griffe

RELEASED = "3231a3d"

# The commands' functions are public only as flags. The two classes are made by stanchion alone,
# from private objects.
NOT_PUBLIC = re.compile(r"stanchion\.cli\.\w+\.|.*\.(BlockingScope|PortAdapter)\.__init__$")
# These defaults are now objects that equal the released ones, and show that nothing was stated.
SAME_DEFAULT = {"DEFAULT_SCOPE": "Scope.SINGLETON", "DEFAULT_PROFILE": "Profile.ALL"}
FLAG = re.compile(r'"(--[a-z][a-z-]*)')


def has_same_default(change: griffe.Breakage) -> bool:
    if change.kind is not griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT:
        return False
    return SAME_DEFAULT.get(str(change.new_value.default)) == str(change.old_value.default)


def broken_names() -> list[str]:
    old = griffe.load_git("stanchion", ref=RELEASED, search_paths=["src"], resolve_aliases=True)
    new = griffe.load("stanchion", search_paths=["src"], resolve_aliases=True)
    changes = (c for c in griffe.find_breaking_changes(old, new) if not has_same_default(c))
    return [change.explain() for change in changes if not NOT_PUBLIC.match(change.obj.path)]


def lost_flags() -> list[str]:
    command = ["git", "grep", "-h", "-e", '"--', RELEASED, "--", "src/stanchion/cli"]
    old = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    new = "".join(path.read_text("utf-8") for path in Path("src/stanchion/cli").rglob("*.py"))
    return [f"{flag} is gone" for flag in sorted({*FLAG.findall(old)} - {*FLAG.findall(new)})]


if __name__ == "__main__":
    breaks = broken_names() + lost_flags()
    print("\n".join(breaks) or f"The public API of {RELEASED} is intact.")
    sys.exit(bool(breaks))
