"""Starts mpibvs as users do, on small seeded tables, and watches its processes."""

import contextlib
import functools
import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from mpibvs.model.nodes import Node
from mpibvs.parallel import checkpoint, environment, launchers

MARK = "MPIBVS_TEST_FOLDER"
PATIENCE = 300  # seconds; only a hang takes this long
EXIT_PATIENCE = 60  # seconds; only a process that was left behind takes this long to exit
MPIBVS = [sys.executable, "-m", "mpibvs"]
ENDLESS = 46  # terms, whose enumeration no test waits for


def table(n_terms, seed=0, n_obs=80):
    """Correlated columns and weak effects, so that the posterior is spread over the whole index range."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_obs, n_terms)) + 0.7 * rng.normal(size=(n_obs, 1))
    return x, x @ (rng.normal(size=n_terms) * 0.2) + rng.normal(size=n_obs)


def write_table(n_terms):
    """Returns the arguments that name the data."""
    header = ",".join([*(f"x{index}" for index in range(n_terms)), "y"])
    np.savetxt("data.csv", np.column_stack(table(n_terms)), delimiter=",", header=header, comments="")
    return ["data.csv", "--response", "y"]


def assert_same_enumeration(result, reference):
    lacking = result.arrays.keys() ^ reference.arrays.keys()
    assert not lacking or ("shards" in result.facts["run"] and all(name.startswith("residual") for name in lacking))
    assert result.facts["n_models"] == reference.facts["n_models"]
    assert result.facts["log10_evidence"] == pytest.approx(reference.facts["log10_evidence"], abs=1e-11 / np.log(10))
    for name, expected in (item for item in reference.arrays.items() if item[0] not in lacking):
        if expected.dtype.kind != "f":
            np.testing.assert_array_equal(result.arrays[name], expected, err_msg=name)
        else:  # sums of both signs cancel, so theirs is an error relative to the largest
            floor = 1e-11 * np.nanmax(abs(expected)) if (expected < 0).any() else 0
            np.testing.assert_allclose(result.arrays[name], expected, rtol=1e-11, atol=floor, err_msg=name)


def assert_identical(result, reference):
    assert result.arrays.keys() == reference.arrays.keys()
    for name, expected in reference.arrays.items():
        np.testing.assert_array_equal(result.arrays[name], expected, err_msg=name)


_launcher = functools.cache(environment.local_launcher)


def mpiexec(ranks):
    if _launcher() is None:
        pytest.skip("no MPI library with its launcher; the extra [mpich] installs both")
    return [*_launcher(), "-n", str(ranks)]


def is_open_mpi():
    return (environment.library_name() or "").startswith(environment.OPEN_MPI)


def start(command, env=(), **options):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, env=os.environ | dict(env), start_new_session=True, **pipes | options)


def finish(process):
    stdout, stderr = process.communicate(timeout=PATIENCE)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run(command, env=(), **options):
    return finish(start(command, env, **options))


def program(source):
    return [sys.executable, "-c", source]


STALLING = """
import os, time

if "PMI_RANK" in os.environ or "OMPI_COMM_WORLD_RANK" in os.environ:
    from mpibvs.engines.enumeration.job import Enumerator

    slices = iter(range({slices}))

    def advance_or_stall(engine, advance=Enumerator.advance):
        if next(slices, None) is not None:
            return advance(engine)
        time.sleep(0.01)  # only to spare the processor
        return True

    Enumerator.advance = advance_or_stall
"""


def stalling_after(slices, folder):
    """Variables under which each rank enumerates so many slices, and then goes on reporting but does no more."""
    Path(folder, "sitecustomize.py").write_text(STALLING.format(slices=slices))
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}


def marked():
    """The living processes that the current test started, however they were orphaned."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if process.pid != os.getpid() and process.environ().get(MARK) == os.environ[MARK]:
                found.append(process)
    return found


def leftovers():
    """The test's processes that do not exit."""
    deadline = time.monotonic() + EXIT_PATIENCE
    while (left := marked()) and time.monotonic() < deadline:
        time.sleep(0.05)
    return left


def rank_process(rank):
    for process in marked():
        with contextlib.suppress(psutil.Error):
            if (started := launchers.launch(process.environ())) and started.rank == rank:
                return process
    raise LookupError(f"rank {rank} is not running")


def wait_for_progress(process, beyond=0.0, path="run.ckpt"):
    """Wait for a checkpoint with more work than `beyond`, and return its work."""
    deadline = time.monotonic() + PATIENCE
    while (state := checkpoint.load(path)) is None or state.done <= beyond:
        assert process.poll() is None, finish(process)
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return state.done


def models_done(n_terms, path="run.ckpt"):
    """Checks that a checkpoint's finished and unfinished models are all of them, each once."""
    state = checkpoint.load(path)
    nodes = [Node.from_task(task) for task in state.tasks]
    assert all((a.fixed ^ b.fixed) & ~(a.free | b.free) for a, b in itertools.combinations(nodes, 2))
    assert state.finished["n_models"] + sum(2 ** node.free.bit_count() for node in nodes) == 2**n_terms
    return state.finished["n_models"]


def in_own_mounts(mount, command):
    """The command, after a `mount` that only it sees."""
    if sys.platform != "linux" or run(["unshare", "--mount", "mount", *mount]).returncode:
        pytest.skip("needs the right to mount in a namespace")
    return ["unshare", "--mount", "sh", "-ec", f'mount {" ".join(mount)}; exec "$@"', "sh", *command]
