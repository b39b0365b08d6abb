"""Values of over 2 GiB, which a library before MPI 4, such as Open MPI 4, cannot send in one message."""

import psutil
import pytest
from launching import mpiexec, program, run

SOURCE = """
import numpy as np
from mpi4py import MPI
from mpibvs.parallel.team import team_of

team = team_of(MPI.COMM_WORLD)
count = 2**28 + 1000

def check(numbers):
    assert len(numbers) == count
    assert numbers.sum() == count * (count - 1) // 2
    assert (numbers[::1001] == np.arange(0, count, 1001)).all()

sent = np.arange(count) if team.rank == 0 else None
check(team.broadcast({"job": sent})["job"])
check(team.deal([sent, sent]))
"""


@pytest.mark.long
@pytest.mark.slow
def test_a_job_and_its_tasks_may_exceed_2_gib():
    if psutil.virtual_memory().available < 12 * 2**30:
        pytest.skip("needs 12 GB of memory")
    ended = run([*mpiexec(2), *program(SOURCE)])
    assert ended.returncode == 0, ended.stderr
