"""The program under launchers, matching or not."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from launching import MPIBVS, assert_same_enumeration, in_own_mounts, is_open_mpi, mpiexec, program, run, write_table

import mpibvs
from mpibvs.parallel.launchers import launch

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("ranks", "chosen"),
    [
        (2, "tiny or equals or samplers or single_chain or error or host or grows"),
        pytest.param(3, "test_", marks=slow),
        pytest.param(5, "test_", marks=[slow, pytest.mark.long]),
        pytest.param(16, "tiny or exact_resumes or best or compare or reduction", marks=slow),
    ],
)
def test_collective_calls(ranks, chosen):
    tests = str(Path(__file__).with_name("test_collective.py"))
    options = ["--with-mpi", "-n0", "-x", "-q", "-p", "no:cacheprovider", "-k", chosen]
    # `-m mpi4py` aborts the other ranks when one fails, where they would wait for it.
    ended = run([*mpiexec(ranks), sys.executable, "-m", "mpi4py", "-m", "pytest", *options, tests])
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert " passed" in ended.stdout and "skipped" not in ended.stdout


@pytest.mark.slow
def test_the_command_line_prints_once_and_workers_stay_light():
    data = write_table(20)
    source = f"""
import sys
from mpibvs.cli import main
from mpibvs.parallel.launchers import launch
for command in "exact", "sample", "compare", "best":
    extra = ["--iterations", "100"] if command in ("sample", "compare") else []
    assert main([command, *{data}, *extra, "--json", "--out", command + ".nc"]) == 0
assert main(["doctor", "--json"]) == 0
heavy = {{"pandas", "formulaic", "netCDF4", "matplotlib", "pyarrow", "rich"}} & sys.modules.keys()
assert "netCDF4" in heavy if launch().rank == 0 else not heavy, heavy
"""
    ended = run([*mpiexec(3), *program(source)], {"OPENBLAS_NUM_THREADS": "2"})
    assert ended.returncode == 0, ended.stderr
    *results, doctor = map(json.loads, ended.stdout.splitlines())
    assert [len(result["terms"]) for result in results] == [20] * 4
    assert_same_enumeration(mpibvs.load("exact.nc"), mpibvs.exact("data.csv", response="y", ranks=1))
    (host,) = doctor["hosts"].values()
    assert (host["ranks"], host["blas_threads"]) == (3, 1) and host["vector_bits"] in (128, 256, 512)
    assert any(Path(host["cache"]).glob("*.ready"))
    assert ("Open MPI" in doctor["started_by"]) == is_open_mpi()


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=slow), 2, pytest.param(5, marks=slow)])
def test_bad_input_is_told_once_with_status_2(ranks):
    data = write_table(3)
    Path("odd.csv").write_text("a,fit,flat,wild,y\n1,2,1,1,3\n2,4,1,inf,1\n3,6,1,2,4\n5,10,1,7,1\n8,16,1,3,9\n")
    Path("short.csv").write_text("a,y\n1,2\n2,5\n")
    Path("bad.ckpt").write_text("notes")
    cases = {
        "absent.csv": ["absent.csv", "--response", "y"],
        "'z'": ["data.csv", "--response", "z"],
        "flat": ["odd.csv", "--formula", "flat ~ a"],
        "exact": ["odd.csv", "--formula", "fit ~ a"],
        "wild": ["odd.csv", "--formula", "y ~ wild"],
        "row": ["short.csv", "--response", "y"],
        "--out": [*data, "--out", "absent/fit.nc"],
        "--top": [*data, "--tpo", "3"],
        "bad.ckpt": [*data, "--checkpoint", "bad.ckpt"],
    }
    source = f"from mpibvs.cli import main\nexit(all(main(['exact', *case]) == 2 for case in {[*cases.values()]}) * 2)"
    ended = run([*mpiexec(ranks), *program(source)])
    errors = [line for line in ended.stderr.splitlines() if line.startswith("Error: ")]
    assert (ended.returncode, ended.stdout, len(errors)) == (2, "", len(cases)), ended.stderr
    assert [word for word, error in zip(cases, errors, strict=True) if word not in error] == []


@pytest.mark.parametrize("rank", [pytest.param(0, marks=slow), 2])
@pytest.mark.slow
def test_an_exception_on_one_rank_ends_the_job(rank):
    source = f"""
from mpibvs.cli import main
from mpibvs.engines.enumeration.job import Enumerator
from mpibvs.parallel.launchers import launch
if launch().rank == {rank}:
    Enumerator.advance = lambda self: 1 / 0
exit(main({["exact", *write_table(46)]}))
"""
    ended = run([*mpiexec(3), *program(source)])
    assert ended.returncode not in (0, 2, 75) and "inclusion" not in ended.stdout.lower()
    assert f"rank {rank} failed" in ended.stderr and "ZeroDivisionError" in ended.stderr


@pytest.mark.slow
def test_without_mpi_it_runs_in_one_process_and_says_so():
    command, without = [*MPIBVS, "exact", *write_table(10), "--json"], {"MPI4PY_LIBMPI": "absent.so"}
    ended = run([*command, "--ranks", "2"], without)
    assert ended.returncode == 0 and "No MPI library" in ended.stderr and "one process" in ended.stderr
    expected = mpibvs.exact("data.csv", response="y").inclusion.to_dict()
    assert json.loads(ended.stdout)["inclusion"] == pytest.approx(expected, rel=1e-11)
    assert "none, so jobs run in one process" in run([*MPIBVS, "doctor"], without).stdout


@slow
def test_a_launcher_without_a_library_is_refused():
    ended = run([*mpiexec(2), *MPIBVS, "exact", *write_table(3)], {"MPI4PY_LIBMPI": "absent.so"})
    assert (ended.returncode, ended.stdout, ended.stderr.count("no MPI library loads")) == (2, "", 1)


@slow
def test_the_other_librarys_launcher_is_refused():
    """CI runs this with each library."""
    if is_open_mpi():
        other = [str(Path(sys.prefix, "bin", "mpiexec")), "-launcher", "fork"]
    else:
        other = ["mpiexec.openmpi", "--oversubscribe", "--allow-run-as-root"]
    if not shutil.which(other[0]):
        pytest.skip("needs both the extra [mpich] and Open MPI")
    ended = run([*other, "-n", "3", *MPIBVS, "exact", *write_table(3)])
    assert (ended.returncode, ended.stdout, ended.stderr.count("does not match the MPI library")) == (2, "", 1), ended


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, None),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "150"}, None),  # a batch script's own commands
        ({"PMI_ID": "1", "PMI_PORT": "host:1"}, (1, 0)),
        ({"PMI_ID": "1"}, None),
        ({"PALS_RANKID": "3", "PMI_RANK": "3"}, (3, 0)),
        ({"PMI_RANK": "3"}, (3, 0)),
        ({"SLURM_PROCID": "2", "SLURM_STEP_NUM_TASKS": "4"}, (2, 4)),
        ({"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "2", "PMI_RANK": "5", "PMI_SIZE": "8"}, (5, 8)),
        ({"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "3", "PMIX_RANK": "1"}, (1, 3)),
    ],
)
def test_the_launcher_is_read_from_the_environment(variables, expected):
    found = launch(variables)
    assert (found and found[1:]) == expected


@slow
def test_a_cold_read_only_install_compiles_on_one_rank(tmp_path):
    shutil.copytree(Path(mpibvs.__file__).parent, "install/mpibvs", ignore=shutil.ignore_patterns("__pycache__"))
    data, install = write_table(22), str(tmp_path / "install")
    source = f"""
from numba.core import event
import mpibvs
from mpibvs.cli import main
from mpibvs.parallel.launchers import launch
assert mpibvs.__file__.startswith({install!r})
with event.install_recorder("numba:compile") as recorder:
    for command in ["exact"], ["compare", "--iterations", "200"], ["best"]:
        assert main([*command, *{data}, "--checkpoint", command[0] + ".ckpt", "--checkpoint-every", "0"]) == 0
compiled = {{entry.data["dispatcher"].py_func.__name__ for _, entry in recorder.buffer}}
assert bool(compiled) == (launch().rank == 0), compiled
"""
    folders = {"PYTHONPATH": install, "XDG_CACHE_HOME": install, "MPIBVS_CACHE_DIR": install, "TMPDIR": str(tmp_path)}
    ended = run(in_own_mounts(["-o", "bind,ro", install, install], [*mpiexec(2), *program(source)]), folders)
    assert ended.returncode == 0, ended.stderr
    assert ended.stderr.count("Compiling the kernels") == len(list(tmp_path.glob("mpibvs-*/*/*.ready"))) == 3
