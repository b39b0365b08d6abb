"""Signals, time limits and killed processes.

No job here can finish before it is stopped: it is endless, or stalls after a set amount of work. A signal is sent once
progress has been seen, and a time limit of zero falls in the first round.
"""

import json
import os
import signal
from pathlib import Path

import pytest
from launching import (
    ENDLESS,
    MPIBVS,
    assert_same_enumeration,
    finish,
    is_open_mpi,
    leftovers,
    models_done,
    mpiexec,
    rank_process,
    run,
    stalling_after,
    start,
    wait_for_progress,
    write_table,
)

import mpibvs

slow = pytest.mark.slow


def enumeration(mode, n_terms=ENDLESS, every="0.1"):
    command = [*MPIBVS, "exact", *write_table(n_terms), "--checkpoint", "run.ckpt", "--checkpoint-every", every]
    if mode == "one process":
        return [*command, "--ranks", "1"]
    launcher = mpiexec(3)
    return [*launcher, *command] if mode == "launcher" else [*command, "--ranks", "2"]


@pytest.mark.parametrize(
    ("mode", "name"),
    [
        ("one process", "SIGTERM"),
        ("single node", "SIGINT"),
        ("launcher", "SIGUSR1"),
        pytest.param("one process", "SIGINT", marks=slow),
        pytest.param("one process", "SIGUSR1", marks=slow),
        pytest.param("single node", "SIGTERM", marks=slow),
        pytest.param("single node", "SIGUSR1", marks=slow),
        pytest.param("launcher", "SIGTERM", marks=slow),
        pytest.param("launcher", "SIGINT", marks=slow),
    ],
)
@pytest.mark.slow
def test_a_signal_saves_and_gives_status_75(mode, name):
    process = start(enumeration(mode))
    before = wait_for_progress(process)
    if mode == "launcher" and is_open_mpi() and name != "SIGUSR1":
        # Open MPI's mpirun keeps these two for itself, and aborts. SLURM sends them to the ranks.
        rank_process(1).send_signal(getattr(signal, name))
    else:
        os.killpg(process.pid, getattr(signal, name))  # as a terminal does
    ended = finish(process)
    assert ended.returncode == 75, ended
    assert ended.stderr.count(f"Stopped by {name}") == 1 and "inclusion" not in ended.stdout.lower()
    assert models_done(ENDLESS) >= before


@pytest.mark.parametrize("mode", ["single node", pytest.param("launcher", marks=slow)])
def test_the_time_limit_saves_and_gives_status_75(mode):
    ended = run([*enumeration(mode, every="1000"), "--time-limit", "0"])
    assert (ended.returncode, ended.stdout, ended.stderr.count("Stopped by the time limit")) == (75, "", 1), ended
    assert models_done(ENDLESS) > 0


@slow
@pytest.mark.parametrize("ranks", ["1", "2"])
def test_progress_is_logged_and_ctrl_c_without_a_checkpoint_ends_everything(ranks):
    process = start([*MPIBVS, "exact", *write_table(50), "--ranks", ranks])
    assert any("This will take about" in line for line in process.stderr)
    assert "models" in (line := process.stderr.readline()) and "a second" in line and "left" in line
    os.killpg(process.pid, signal.SIGINT)
    assert "Nothing was saved" in process.stderr.read()
    assert finish(process).returncode == 1


@slow
def test_a_terminal_gets_a_bar():
    screen, terminal = os.openpty()
    process, shown = start(enumeration("single node"), stderr=terminal), b""
    os.close(terminal)
    while b"\r\x1b[K[" not in shown:  # the bar, drawn over itself
        shown += os.read(screen, 4096)
    process.terminate()
    assert finish(process).returncode == 75 and b"a second" in shown
    os.close(screen)


@slow
def test_ranks_save_and_leave_when_their_caller_is_killed(tmp_path):
    (tmp_path / "tmp").mkdir()
    process = start(enumeration("single node"), {"TMPDIR": str(tmp_path / "tmp")})
    before = wait_for_progress(process)
    process.kill()
    finish(process)
    assert not leftovers() and not list(tmp_path.glob("tmp/mpibvs-*/job"))
    assert models_done(ENDLESS) >= before


@pytest.mark.slow
def test_a_dead_rank_is_reported():
    process = start(enumeration("single node"))
    before = wait_for_progress(process)
    rank_process(1).kill()
    ended = finish(process)
    assert ended.returncode == 1 and "A rank died" in ended.stderr and "resumes" in ended.stderr
    assert models_done(ENDLESS) >= before


@slow
def test_killed_ranks_lose_no_saved_work(tmp_path_factory):
    """Checkpoints follow each other without a pause, so a kill may well fall within one."""
    done, n_terms = 0, 30
    stalling = stalling_after(4, tmp_path_factory.mktemp("stalling"))
    for mode, rank in ("launcher", 0), ("launcher", 2), ("single node", 0):
        process = start(enumeration(mode, n_terms, every="0"), stalling)
        done = wait_for_progress(process, done)
        rank_process(rank).kill()
        assert finish(process).returncode not in (0, 75)
        assert not leftovers()
        assert done <= models_done(n_terms) < 2**n_terms
        done = models_done(n_terms)
    Path(".run.ckpt.0123abcd.part").write_text("what a killed writer leaves")
    ended = run([*enumeration("single node", n_terms, every="60"), "--out", "fit.nc"])
    assert ended.returncode == 0 and "Resuming" in ended.stderr
    assert sorted(os.listdir()) == ["data.csv", "fit.nc", "run.ckpt"]
    assert_same_enumeration(mpibvs.load("fit.nc"), mpibvs.exact("data.csv", response="y"))


@slow
def test_a_stopped_search_prints_what_it_found():
    command = ["best", *write_table(75), "--checkpoint", "run.ckpt", "--checkpoint-every", "0.1", "--json"]
    process = start([*mpiexec(2), *MPIBVS, *command])
    wait_for_progress(process)
    process.send_signal(signal.SIGUSR1)
    ended = finish(process)
    assert ended.returncode == 75 and json.loads(ended.stdout)["certified"] is False
