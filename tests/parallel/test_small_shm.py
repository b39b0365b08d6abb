"""A /dev/shm that is small for the ranks, as Docker's is. Each run here sees a folder of its own."""

import json
import re

import numpy as np
import oracle
import pytest
from launching import MPIBVS, in_own_mounts, is_open_mpi, mpiexec, run, table, write_table

from mpibvs.parallel import shared_memory

MB = 2**20
RANKS = 3


def analysis(megabytes, launched, ranks=RANKS):
    command = [*MPIBVS, "exact", *write_table(6), "--json", "--ranks", str(ranks)]
    launcher = mpiexec(ranks)
    mount = ["-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", "/dev/shm"]
    return run(in_own_mounts(mount, [*launcher, *command] if launched else command))


def ranks_of_right_answer(ended):
    assert ended.returncode == 0, ended
    answer = json.loads(ended.stdout)
    x, y = table(6)
    np.testing.assert_allclose(list(answer["inclusion"].values()), oracle.solve(y, x.T).inclusion, atol=1e-10)
    return answer["run"]["ranks"]


def test_only_a_small_folder_changes_the_environment(monkeypatch):
    monkeypatch.delenv("UCX_TLS", raising=False)
    assert shared_memory.variables(4, 64 * MB) == shared_memory.variables(1000, None) == {}
    assert shared_memory.variables(16, 64 * MB)["UCX_TLS"] == "^posix"
    assert shared_memory.variables(3, 24 * MB)["UCX_TLS"] == "^posix"  # they fit, but UCX wants room to spare
    monkeypatch.setenv("UCX_TLS", "tcp")
    assert "UCX_TLS" not in shared_memory.variables(16, 64 * MB)


@pytest.mark.parametrize(
    ("room", "library", "fitting"),
    [(64 * MB, "MPICH 5.0.2", 60), (0, "MPICH 5.0.2", 1), (None, "MPICH 5.0.2", 128), (MB, "Open MPI 4.1.4", 128)],
)
def test_the_ranks_that_fit(room, library, fitting):
    assert shared_memory.ranks_that_fit(128, room, library) == fitting


@pytest.mark.slow
@pytest.mark.parametrize("launched", [False, True])
def test_all_ranks_run_in_less_room_than_mpi_usually_takes(launched):
    ended = analysis(4, launched)
    assert ranks_of_right_answer(ended) == RANKS
    assert "/dev/shm" not in ended.stderr


@pytest.mark.long
@pytest.mark.slow
def test_sixteen_ranks_in_dockers_64_mb():
    assert ranks_of_right_answer(analysis(64, launched=False, ranks=16)) == 16


@pytest.mark.slow
@pytest.mark.parametrize("launched", [False, True])
def test_the_size_that_is_advised_is_enough(launched):
    if is_open_mpi():
        pytest.skip("Open MPI needs no room there")
    ended = analysis(3, launched)
    if launched:
        assert (ended.returncode, ended.stdout) == (2, ""), ended
        assert "or start fewer ranks" in ended.stderr
        assert ranks_of_right_answer(analysis(3, launched, ranks=2)) == 2
    else:
        assert ranks_of_right_answer(ended) == 2
    (advised,) = re.findall(r"--shm-size=(\d+)m", ended.stderr)
    assert ranks_of_right_answer(analysis(advised, launched)) == RANKS
