"""File systems, processors and launchers that only some machines have."""

import errno
import json
import shutil
import subprocess
from pathlib import Path

import pytest
from launching import MPIBVS, is_open_mpi, mpiexec, run, write_table

import mpibvs
from mpibvs.compiled import cache

ALONE = ["--ranks", "1", "--json"]


@pytest.mark.parametrize("number", [pytest.param(524, marks=pytest.mark.slow), errno.ENOLCK])
@pytest.mark.slow
def test_a_file_system_without_locks(number):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    Path("deny.c").write_text(f"#include <errno.h>\nint flock(int file, int how) {{ errno = {number}; return -1; }}")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "deny.so", "deny.c"], check=True)
    denied = {"LD_PRELOAD": str(Path("deny.so").absolute())}
    fitted = run([*MPIBVS, "exact", *write_table(4), *ALONE, "--out", "fit.nc"], denied)
    shown = run([*MPIBVS, "show", "fit.nc", "--json"], denied)
    assert (fitted.returncode, shown.returncode) == (0, 0), (fitted, shown)
    assert json.loads(shown.stdout)["inclusion"] == json.loads(fitted.stdout)["inclusion"]
    assert mpibvs.load("fit.nc").facts["n_models"] == 16


def test_a_full_cache_folder_is_passed_over(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10**9)
    monkeypatch.setenv("MPIBVS_CACHE_DIR", str(tmp_path / "crammed"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "roomy"))
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=0) if "crammed" in str(path) else usage)
    assert cache.folder.__wrapped__().is_relative_to(tmp_path / "roomy")


@pytest.mark.slow
def test_with_avx_switched_off():
    command = [*MPIBVS, "exact", *write_table(16), *ALONE]
    narrow, usual = run(command, {"NUMBA_ENABLE_AVX": "0"}), run(command)
    assert narrow.returncode == 0, narrow.stderr
    assert json.loads(narrow.stdout)["inclusion"] == pytest.approx(json.loads(usual.stdout)["inclusion"], rel=1e-11)


@pytest.mark.slow
def test_mpiexec_with_a_pmi_port_runs_one_job():
    launcher = mpiexec(2)
    if is_open_mpi():
        pytest.skip("an option of MPICH")
    ended = run([*launcher, "-pmi-port", *MPIBVS, "exact", *write_table(4), "--json"])
    assert json.loads(ended.stdout)["run"]["ranks"] == 2, ended


def test_a_rank_of_pals_that_mpi_does_not_know_is_refused():
    ended = run([*MPIBVS, "exact", *write_table(4)], {"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "2"})
    assert (ended.returncode, ended.stdout) == (2, "")
    assert "Cray PALS" in ended.stderr
