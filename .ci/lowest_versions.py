"""Prints each requirement of pyproject.toml that a user can install, pinned to the lowest version that it allows."""

import re
import tomllib
from pathlib import Path

DEVELOPERS_EXTRAS = ("test", "lint", "coverage")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements = set(project["dependencies"])
for extra, listed in project["optional-dependencies"].items():
    if extra not in DEVELOPERS_EXTRAS:
        requirements.update(listed)

for requirement in sorted(requirements):
    floor = re.fullmatch(r"([\w-]+)>=([\w.]+)(,<[\w.]+)?", requirement)
    if floor is None:
        raise SystemExit(f"'{requirement}' names no lowest version. Write it as name>=version.")
    print(f"{floor[1]}=={floor[2]}")
