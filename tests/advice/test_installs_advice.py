"""The advice on files, checkpoints, libraries and launchers, followed as it is given.

The advice on /dev/shm and on containers is followed in tests/parallel/, which can start ranks in namespaces.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import oracle
import pytest
from advice.following import advised, run
from numpy.testing import assert_allclose

import mpibvs
from mpibvs.compiled import cache
from mpibvs.parallel import driver, environment, local

X, Y = oracle.regression(seed=3, n=60, p=5)
COMMAND = "exact data.csv --response y"


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    oracle.frame_of(X, Y).to_csv("data.csv", index=False)


def assert_right(answer):
    assert_allclose(list(answer["inclusion"].values()), oracle.solve(Y, X.T).inclusion, atol=1e-10)


@pytest.mark.parametrize("flag", ["--out", "--checkpoint"])
@pytest.mark.parametrize(
    ("path", "advice"),
    [
        ("data.csv", "Give it a file of its own"),
        ("folder.nc", "Give the name of a file"),
        ("absent/fit.nc", "Choose a folder that exists"),
    ],
)
def test_a_file_that_cannot_be_written(flag, path, advice):
    Path("folder.nc").mkdir()
    assert advice in run(COMMAND, flag, path).error()
    assert_right(run(COMMAND, flag, "folder.nc/fit.nc").json())
    assert Path("folder.nc/fit.nc").is_file()


def test_a_damaged_checkpoint():
    run(COMMAND, "--checkpoint", "run.ckpt").json()
    os.truncate("run.ckpt", 500)
    refusal = run(COMMAND, "--checkpoint", "run.ckpt").error()
    assert "Move it away to start again, or give another --checkpoint" in refusal
    assert_right(run(COMMAND, "--checkpoint", "other.ckpt").json())
    os.rename("run.ckpt", "away.ckpt")
    assert_right(run(COMMAND, "--checkpoint", "run.ckpt").json())


def test_after_a_death_resuming_is_promised_only_if_there_is_a_checkpoint():
    words = advised(local._after_a_death(driver.Control()), "--checkpoint")
    control = driver.Control(checkpoint=words[1])
    assert "starts again" in local._after_a_death(control)
    assert_right(run(COMMAND, *words).json())
    assert "resumes" in local._after_a_death(control)
    assert_right(run(COMMAND, *words).json())


def test_an_unforeseen_error_can_be_traced(monkeypatch):
    monkeypatch.setattr("mpibvs.parallel.driver.lead", lambda *_: 1 / 0)
    ((name, value),) = re.findall(r"(MPIBVS_\w+)=(\w+) shows where", run(COMMAND).err)
    monkeypatch.setenv(name, value)
    assert "in run_job" in run(COMMAND).err


def test_no_folder_for_the_cache(monkeypatch, tmp_path):
    Path("file").touch()
    monkeypatch.delenv("MPIBVS_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "file"))
    monkeypatch.setattr(cache, "folder", cache.folder.__wrapped__)
    (variable,) = re.findall(r"every run compiles; set (\w+)", run("doctor").out)
    monkeypatch.setenv(variable, str(tmp_path / "kernels"))
    assert f"Cache folder  {tmp_path / 'kernels'}" in run("doctor").out


@pytest.mark.parametrize(
    ("command", "settings"), [("sample", {"method": "bas"}), ("compare", {"methods": "bas", "replicates": 2})]
)
def test_chains_for_arviz(command, settings):
    with pytest.raises(mpibvs.MpibvsError) as refusal:
        getattr(mpibvs, command)(X, Y, iterations=20, seed=1, ranks=1, **settings).to_arviz()
    ((function, method),) = re.findall(r"`mpibvs\.(\w+)` with method='(\w+)'", str(refusal.value))
    fit = getattr(mpibvs, function)(X, Y, method=method, iterations=1000, seed=1, ranks=1)
    frequencies = fit.to_arviz().posterior["included"].mean(("chain", "draw")).to_numpy()
    misses = abs(frequencies - oracle.solve(Y, X.T).inclusion)
    assert (misses < 4.5 * fit.diagnostics["frequency_mcse"] + 1e-3).all()


@pytest.mark.slow
def test_a_launcher_of_another_library():
    if not shutil.which("mpiexec.openmpi") or not (environment.library_name() or "").startswith("MPICH"):
        pytest.skip("needs both the extra [mpich] and Open MPI")

    def launched(*launcher, **variables):
        command = [*launcher, "-n", "2", sys.executable, "-m", "mpibvs", *COMMAND.split(), "--json"]
        return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=300)

    other = ["mpiexec.openmpi", "--oversubscribe", "--allow-run-as-root"]
    ((own, variable),) = re.findall(r"Use (\S+), .* or set (\w+) to the launcher's own", launched(*other).stderr)
    for ended in launched(own), launched(*other, **{variable: "libmpi.so.40"}):
        answer = json.loads(ended.stdout)
        assert answer["run"]["ranks"] == 2
        assert_right(answer)
