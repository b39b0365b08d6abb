"""On Windows, which these tests only pretend to be, one sentence points to WSL."""

import subprocess
import sys
from pathlib import Path

import pytest

import mpibvs

# Python runs this before the program, by which time its own start-up has used the true platform.
PRETENCE = "import sys, runpy, ntpath\nsys.platform = 'win32'\nsys.modules['fcntl'] = None\n"


@pytest.fixture
def on_windows(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(PRETENCE)
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}:{Path(mpibvs.__file__).parents[1]}")
    return lambda *arguments: subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=tmp_path)


@pytest.mark.parametrize("start", [["-m", "mpibvs"], ["mpibvs.exe"]])
def test_the_command_says_one_sentence(on_windows, tmp_path, start):
    (tmp_path / "mpibvs.exe").write_text("from mpibvs.cli import main\nmain()")
    ended = on_windows(*start, "--help")
    (line,) = ended.stderr.splitlines()
    assert (ended.returncode, ended.stdout) == (1, "")
    assert line.startswith("Error: ") and "WSL" in line


def test_an_import_raises_an_error_that_a_program_can_catch(on_windows):
    ended = on_windows("-c", "try:\n    import mpibvs\nexcept ImportError as error:\n    print(error)")
    assert "WSL" in ended.stdout and ended.stderr == ""
