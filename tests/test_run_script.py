"""The script `run`, with a mock of Python that logs its calls and installs nothing. CI runs it with the real one."""

import os
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
MOCK = """#!/bin/sh
case "$*" in *"$FAILING"*) exit 1 ;; esac
echo "$(basename "$0") $*" >> "$LOG"
if [ "$2" = venv ]; then
    mkdir -p "$3/bin"
    for name in python pip mpibvs; do cp "$0" "$3/bin/$name"; done
fi
"""


@pytest.fixture
def checkout(tmp_path):
    folder = tmp_path / "a checkout"
    folder.mkdir()
    for name in ("run", "pyproject.toml"):
        shutil.copy(ROOT / name, folder)
    (folder / "mock").write_text(MOCK)
    (folder / "mock").chmod(0o755)
    return folder


def run(checkout, *arguments, failing="no call"):
    """The ended process, and the calls that it made."""
    log = checkout / "log"
    log.write_text("")
    environment = os.environ | {"PYTHON": str(checkout / "mock"), "LOG": str(log), "FAILING": failing}
    ended = subprocess.run([checkout / "run", *arguments], env=environment, capture_output=True, text=True)
    return ended, log.read_text()


def test_it_installs_once_and_again_when_the_requirements_change(checkout):
    ended, calls = run(checkout, "exact", "la-ozone")
    assert (ended.returncode, ended.stdout) == (0, "")
    assert f"{checkout}[mpich]\nmpibvs exact la-ozone\n" in calls
    assert run(checkout, "doctor")[1] == "mpibvs doctor\n"
    assert f"{checkout}[mpich,test]\npython -m pytest -n0\n" in run(checkout, "tests", "-n0")[1]
    assert run(checkout, "tests")[1] == "python -m pytest\n"
    with (checkout / "pyproject.toml").open("a") as file:
        file.write("\n")
    assert "pip install" in run(checkout, "doctor")[1]


@pytest.mark.parametrize(
    ("failing", "advice"), [("version_info", "3.11 or later"), ("ensurepip", "python3-venv"), ("pip install", "again")]
)
def test_a_failure_gives_one_error_and_can_be_retried(checkout, failing, advice):
    ended, calls = run(checkout, "doctor", failing=failing)
    assert ended.returncode == 1
    assert ended.stderr.count("Error:") == 1
    assert advice in ended.stderr
    assert "mpibvs doctor" not in calls
    assert "[mpich]\nmpibvs doctor\n" in run(checkout, "doctor")[1]


def test_it_asks_for_the_python_that_the_package_needs():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["requires-python"]
    major, minor = required.removeprefix(">=").split(".")
    assert f"sys.version_info < ({major}, {minor})" in (ROOT / "run").read_text()
