"""numba's private hooks may go or change. Each case alters one in a new process, before mpibvs is imported."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from mpibvs.compiled import pipelines

# numba's own code must go on working, so a private name is renamed throughout the source of its modules.
# What they take from llvmlite, as `ll.name`, keeps its name.
RENAMING = """
import importlib.machinery, re
original = importlib.machinery.SourceFileLoader.get_code
def renamed(loader, name):
    if name.startswith("numba.") and re.search({old!r}, source := loader.get_source(name)):
        return compile(re.sub(r"(?<!ll[.])\\b({old})\\b", r"\\1_renamed", source), loader.path, "exec")
    return original(loader, name)
importlib.machinery.SourceFileLoader.get_code = renamed
"""
NEW_ARGUMENT = """
from numba.core import codegen
class Stricter(codegen.JITCodeLibrary):
    def __init__(self, generator, name, kind):
        super().__init__(generator, name)
codegen.JITCodeLibrary = Stricter
codegen.JITCPUCodegen._library_class = Stricter
codegen.JITCPUCodegen.create_library = lambda generator, name: Stricter(generator, name, "jit")
"""
NESTED_CALLS = """
import numpy as np
from mpibvs.compiled import jit, pipelines

@jit.inline
def square(value):
    return value * value

@jit.routine
def sum_of_squares(values, start):
    total = 0.0
    for index in range(start, len(values)):
        total += square(values[index])
    return total

@jit.kernel
def outer(values):
    return sum_of_squares(values, 0) + sum_of_squares(values, 2)

print(outer(np.arange(4.0)), pipelines.links_quickly())
"""


def run_after(change, source, folder):
    (folder / "program.py").write_text(change + source)
    environment = os.environ | {"MPIBVS_CACHE_DIR": str(folder)}
    ended = subprocess.run([sys.executable, folder / "program.py"], env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def test_the_installed_numba_links_quickly():
    """Otherwise all would still be right, and only the time to compile would show it."""
    assert pipelines.links_quickly()


@pytest.mark.parametrize(
    ("name", "links_quickly"),
    [
        ("_shared_module", False),
        pytest.param("_final_module", False, marks=pytest.mark.slow),
        pytest.param("JITCodeLibrary", False, marks=pytest.mark.slow),
        pytest.param("compile_extra", False, marks=pytest.mark.slow),
        pytest.param("enable_object_caching", False, marks=pytest.mark.slow),
        pytest.param("Compiler", False, marks=pytest.mark.slow),
        pytest.param("_optimize_final_module", True, marks=pytest.mark.slow),
        pytest.param("get_call_template", True, marks=pytest.mark.slow),
        pytest.param("save_overload", True, marks=pytest.mark.slow),
        pytest.param("_nrt|get_host_cpu_features", True, marks=pytest.mark.slow),
        pytest.param("no_cpython_wrapper|no_cfunc_wrapper", False, marks=pytest.mark.slow),
    ],
)
def test_a_renamed_hook(name, links_quickly, tmp_path):
    assert run_after(RENAMING.format(old=name), NESTED_CALLS, tmp_path).split() == ["27.0", str(links_quickly)]


@pytest.mark.slow
def test_a_hook_with_a_new_argument(tmp_path):
    assert run_after(NEW_ARGUMENT, NESTED_CALLS, tmp_path).split() == ["27.0", "False"]


@pytest.mark.long
@pytest.mark.slow
def test_analyses_with_the_ordinary_compiler(tmp_path):
    """Every hook is gone at once. The Poisson jobs also call their fits through a closure."""
    script = Path(__file__).parents[2] / ".ci" / "check_jobs.py"
    source = f"""
import runpy
from mpibvs.compiled import pipelines
jobs = runpy.run_path({str(script)!r})
for name in "exact", "best", "poisson":
    jobs[name]()
print(pipelines.links_quickly())
"""
    hooks = "Compiler|JITCodeLibrary|CPUTargetOptions|get_call_template|save_overload|get_host_cpu_features"
    assert run_after(RENAMING.format(old=hooks), source, tmp_path).split() == ["False"]
