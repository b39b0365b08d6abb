"""Submits every script of jobs/, scaled down, and checks each answer against a run with no SLURM.

tools/cluster/slurm_cluster.sh .venv/bin/python tools/cluster/slurm_jobs.py

It needs the extra [mpich], and Debian's openmpi-bin and libpmix-dev.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import mpibvs

JOBS = Path(__file__).resolve().parents[2] / "jobs"
PROGRAM = str(Path(sys.prefix, "bin", "mpibvs"))
WEATHER = "pressure_height,wind,humidity,temp_sandburg,inversion_height,pressure_gradient"
SMALL = ["la-ozone", "--response", "ozone", "--quadratic", "--columns", WEATHER]
LONG = [*SMALL[:-1], f"{WEATHER},visibility", "--always", "temp_sandburg"]
OPEN_MPI = {"MPI4PY_LIBMPI": "libmpi.so.40"}
CHAINS = ["--seed", "1", "--iterations", "1000", "--replicates", "3"]


def run(*command: str) -> str:
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, timeout=400).stdout


def wait_until(reached: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 240
    while not reached():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited in vain for {what}:\n{run('squeue')}")
        time.sleep(0.1)


def submit(script: str, options: list[str], arguments: list[str]) -> str:
    return run("sbatch", "--parsable", *options, str(JOBS / f"{script}.sbatch"), *arguments).strip()


def drain() -> None:
    wait_until(lambda: not run("squeue", "--noheader"), "the queue to empty")


def require_same(found: str, expected: str, ranks: int) -> None:
    result, reference = mpibvs.load(found), mpibvs.load(expected)
    assert result.facts["run"]["ranks"] == ranks, result.facts["run"]
    for name in {"top_included", "top_log10_bf", "inclusion", "dimension"} & reference.arrays.keys():
        np.testing.assert_allclose(result.arrays[name], reference.arrays[name], rtol=1e-11, atol=0, err_msg=name)
    print(f"{found}, from {ranks} ranks under SLURM, equals the plain run", flush=True)


def check_short_jobs() -> None:
    run(PROGRAM, "exact", *SMALL, "--ranks", "1", "--out", "plain.nc")
    run(PROGRAM, "compare", *SMALL, *CHAINS, "--ranks", "1", "--out", "plain-compare.nc")
    run(PROGRAM, "best", *SMALL, "--ranks", "1", "--out", "plain-best.nc")
    exact = submit("exact", ["--ntasks=3"], SMALL)
    submit("compare", ["--ntasks=2", f"--dependency=afterany:{exact}"], SMALL + CHAINS)
    submit("best", ["--ntasks=2"], SMALL)
    submit("array", ["--ntasks=2", "--array=0-2", "--export=ALL,SHARDS=3"], SMALL)
    drain()
    require_same("exact.nc", "plain.nc", 3)
    require_same("compare.nc", "plain-compare.nc", 2)
    assert "exact_inclusion" in mpibvs.load("compare.nc").arrays
    require_same("best.nc", "plain-best.nc", 2)
    require_same("array.nc", "plain.nc", 2)


def check_requeued_job() -> None:
    run(PROGRAM, "exact", *LONG, "--out", "plain-long.nc")
    job = submit("long", ["--ntasks=2"], [*LONG, "--checkpoint-every", "0.2"])
    wait_until(Path(f"long-{job}.ckpt").exists, "the first checkpoint")
    run("scancel", "--signal=USR1", job)  # as --signal does when the time is nearly up
    drain()
    log, record = Path(f"slurm-{job}.out").read_text(), run("scontrol", "show", "job", job).split()
    assert "Stopped by SIGUSR1" in log and "Resuming from" in log
    assert "Restarts=1" in record and "JobState=COMPLETED" in record, record
    print("long.sbatch was signalled, requeued and finished")
    require_same("long.nc", "plain-long.nc", 2)


def check_mismatch() -> None:
    for interface, library in ("none", {}), ("pmix", {}), ("none", OPEN_MPI):
        command = ["srun", f"--mpi={interface}", "--ntasks=2", PROGRAM, "exact", *SMALL]
        ended = subprocess.run(command, text=True, capture_output=True, timeout=200, env=os.environ | library)
        assert (ended.returncode, ended.stdout, ended.stderr.count("does not match the MPI")) == (2, "", 1), ended
        print(f"srun --mpi={interface} with {'Open MPI' if library else 'the mpich wheel'} is refused, once")


def check_open_mpi() -> None:
    variables = ",".join(f"{name}={value}" for name, value in OPEN_MPI.items())
    submit("exact", ["--ntasks=2", f"--export=ALL,MPI=pmix,{variables}"], [*SMALL, "--out", "open-mpi.nc"])
    drain()
    require_same("open-mpi.nc", "plain.nc", 2)


def typed_into_a_shell(interface: str, command: str) -> str:
    """What the command prints inside `srun --pty bash`, and then its status."""
    shell = ["srun", f"--mpi={interface}", "--ntasks=2", "--pty", "bash", "-c"]
    line = f'[ "$SLURM_PROCID" != 0 ] || {{ {command}; echo "status $?"; }}'
    return run("script", "--quiet", "--command", shlex.join([*shell, line]), os.devnull)


def check_interactive_shells() -> None:
    job, step = shlex.join([PROGRAM, "exact", *SMALL]), "srun --overlap --ntasks=2"
    for interface in "none", "pmix":
        printed = typed_into_a_shell("none", f"{step} --mpi={interface} {job}")
        assert "status 2" in printed and printed.count("does not match the MPI") == 1, printed
    typed_into_a_shell("none", f"MPI4PY_LIBMPI={OPEN_MPI['MPI4PY_LIBMPI']} {step} --mpi=pmix {job} --out pty-pmix.nc")
    require_same("pty-pmix.nc", "plain.nc", 2)
    plain = f"{PROGRAM} --version && {job} --ranks 1 --out pty-plain.nc"
    typed_into_a_shell("pmi2", f"{plain} && {step} --mpi=pmi2 {job} --out pty-step.nc")
    require_same("pty-plain.nc", "plain.nc", 1)
    require_same("pty-step.nc", "plain.nc", 2)
    typed_into_a_shell("none", f"sbatch --ntasks=2 --output=pty.out --wrap {shlex.quote(f'srun --mpi=none {job}')}")
    drain()
    assert Path("pty.out").read_text().count("does not match the MPI") == 1
    print("Inside srun --pty, steps and batch jobs with the wrong --mpi are refused, once")


def main() -> None:
    if os.getppid() != 1 or "SLURM_CONF" not in os.environ:
        sys.exit("Start this through tools/cluster/slurm_cluster.sh, so that it submits nothing to a real cluster.")
    os.environ["VENV"] = sys.prefix
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            check_short_jobs()
            check_requeued_job()
            check_open_mpi()
            check_mismatch()
            check_interactive_shells()
        except Exception:
            for log in sorted(Path().glob("slurm-*.out")):
                print(f"--- {log}\n{log.read_text()[:1500]}", file=sys.stderr)
            raise


if __name__ == "__main__":
    main()
