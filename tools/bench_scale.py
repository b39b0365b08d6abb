"""Measures how jobs scale over ranks, and prints Markdown for docs/clusters.md.

`timings` runs pair, balance, overhead and project, which need two idle cores. The others need no quiet.
"""

import argparse
import json
import math
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from benchmarking import print_machine, print_table, simulated

import mpibvs
from mpibvs.engines.enumeration.ranges import Indexing
from mpibvs.parallel import driver, environment
from mpibvs.report.progress import duration

RANK_PROGRAM = str(Path(__file__).resolve().parent / "cluster" / "bench_scale_rank.py")
WEATHER = "pressure_height,wind,humidity,temp_sandburg,inversion_height,pressure_gradient,visibility"


class Run(NamedTuple):
    result: Any
    ranks: list[dict[str, Any]]  # the readings of each
    wall: float

    @property
    def seconds(self) -> float:
        """From the scatter to the last round, so without start-up."""
        return self.result.facts["run"]["seconds"]


def run(ranks: int, arguments: Sequence[str], **meters: Any) -> Run:
    launcher = environment.local_launcher() or sys.exit("No MPI launcher was found. Install the extra [mpich].")
    command = [*launcher, "-n", str(ranks), sys.executable, RANK_PROGRAM, json.dumps(meters), *arguments]
    Path("run.ckpt").unlink(missing_ok=True)
    began = time.perf_counter()
    ended = subprocess.run([*command, "--out", "run.nc"], stdin=subprocess.DEVNULL, capture_output=True, text=True)
    wall = time.perf_counter() - began
    if ended.returncode:
        sys.exit(ended.stderr or ended.stdout)
    readings = [json.loads(Path(f"rank-{rank}.json").read_text()) for rank in range(ranks)]
    return Run(mpibvs.load("run.nc"), readings, wall)


def ozone(n_terms: int) -> list[str]:
    """The main job, with as many variables held in every model as leaves that many terms."""
    always = ["--always", ",".join(WEATHER.split(",")[: 35 - n_terms])] * (n_terms < 35)
    columns = ["--quadratic", "--columns", WEATHER]
    return ["exact", "la-ozone", "--response", "ozone", *columns, *always, "--no-coefficients"]


def table(n_obs: int, n_terms: int) -> list[str]:
    name = f"{n_obs}-{n_terms}.parquet"
    simulated(n_obs, n_terms, 5, 0.8).to_parquet(name)
    return [name, "--response", "y"]


def many(options: argparse.Namespace) -> None:
    """Many oversubscribed ranks against one."""
    one, crowd = run(1, ozone(30)), run(options.ranks, ozone(30))
    sums = ("inclusion", "joint_inclusion", "dimension")
    gap = max(abs(crowd.result.array(name) / one.result.array(name) - 1).max() for name in sums)
    same = np.array_equal(crowd.result.array("top_included"), one.result.array("top_included"))
    worked = sum(rank.get("models", 0) > 0 for rank in crowd.ranks)
    print_table(
        "Many ranks against one",
        ["Ranks", "Ranks that computed", "Models", "Top list as on one rank", "Largest relative gap in a sum"],
        [[options.ranks, worked, f"{crowd.result.facts['n_models']:,}", "yes" if same else "NO", f"{gap:.1e}"]],
    )
    if not same or gap > 1e-11:
        sys.exit("The answers differ.")


def pair(options: argparse.Namespace) -> None:
    """Two ranks against one."""
    runs = [[run(ranks, ozone(options.terms)) for ranks in (1, 2)] for _ in range(options.repeats)]
    work, wall = (np.median([[getattr(one, name) for one in two] for two in runs], 0) for name in ("seconds", "wall"))
    print_table(
        "Two ranks against one",
        [f"2^{options.terms} models", "One rank", "Two ranks", "Speed-up"],
        [
            [name, f"{times[0]:.2f} s", f"{times[1]:.2f} s", f"{times[0] / times[1]:.2f}"]
            for name, times in (("Enumeration", work), ("With start-up and output", wall))
        ],
    )


def balance(options: argparse.Namespace) -> None:
    """One of two ranks at half speed. Perfect balance takes 4/3 of the time of two sound ranks."""
    cases = (None, 0, 1)
    runs = [[run(2, ozone(options.terms), slow=rank).seconds for rank in cases] for _ in range(options.repeats)]
    sound, *slowed = np.median(runs, axis=0)
    perfect = sound * 4 / 3
    print_table(
        "A slow rank",
        ["At half speed", "Time", "Perfect balance", "Excess"],
        [
            [f"Rank {rank} of 2", f"{time:.2f} s", f"{perfect:.2f} s", f"{time / perfect - 1:+.1%}"]
            for rank, time in enumerate(slowed)
        ],
    )


def overhead(options: argparse.Namespace) -> None:
    """The share of the ranks' time that goes to anything but the kernel."""
    rows, n_terms = [], options.terms + 1  # a longer job, so that sharing out its last slices counts for less
    cases = {
        "Progress and balancing": [],
        "The same, and a checkpoint every second": ["--checkpoint", "run.ckpt", "--checkpoint-every", "1"],
    }
    for name, flags in cases.items():
        runs = [run(2, ozone(n_terms) + flags) for _ in range(options.repeats)]
        shares = [1 - statistics.mean(rank["computing"] for rank in one.ranks) / one.seconds for one in runs]
        rows.append([name, f"{statistics.median(shares):.2%}"])
    print_table("Progress and checkpoints", [f"Two ranks, 2^{n_terms} models", "Time outside the kernel"], rows)


def memory(options: argparse.Namespace) -> None:
    """A worker's peak resident memory."""
    wide = table(500, 2000)
    cases: list[tuple[str, list[str], dict[str, int]]] = [
        ("`exact`, 30 terms", ozone(30), {}),
        ("`exact`, 25 terms, a million rows", ["exact", *table(10**6, 25)], {}),
        ("`exact --max-size 2`, 2,000 terms", ["exact", *wide, "--max-size", "2"], {}),
        ("`sample`, 2,000 terms", ["sample", *wide, "--iterations", "100", "--model-prior", "beta-binomial"], {}),
        ("`compare`, 35 terms", ["compare", *ozone(35)[1:]], {}),
        ("`best`, 35 terms", ["best", *ozone(35)[1:-1]], {}),
        ("`exact`, 30 terms, the rank that compiles for its node", ozone(30), {"cold": 1}),
    ]
    rows = [[name, f"{run(2, job, **meters).ranks[1]['peak']:.0f} MB"] for name, job, meters in cases]
    print_table("Workers' memory", ["Job", "A worker's peak memory"], rows)


def traffic(options: argparse.Namespace) -> None:
    """What rank 0 receives and holds while the top lists are merged."""
    rows = []
    for ranks in (2, 4, 8, 16):
        first = run(ranks, [*ozone(30), "--top", "100000"], weigh=True).ranks[0]
        sizes = first["messages"]
        rows.append([ranks, len(sizes), f"{max(sizes) / 1e6:.1f} MB", f"{first['peak_merging']:.0f} MB"])
    print_table(
        "Messages and memory at rank 0",
        ["Ranks, with `--top 100000`", "Tallies that rank 0 receives", "The largest", "Rank 0's peak memory"],
        rows,
    )


def serial_seconds(ranks: int) -> tuple[float, float]:
    """Rank 0's own work for that many ranks, while they wait: the first split, and one round's orders."""
    began = time.perf_counter()
    Indexing(45, 45, 16).split(0, 2**45, ranks)
    split = time.perf_counter()
    sent = [pickle.dumps(driver.Status(rank % 32 > 0, False, rank, 0.0, 0.0, None)) for rank in range(ranks)]
    takers = driver.pair_up([pickle.loads(status) for status in sent])
    for rank in range(ranks):
        pickle.dumps(driver.Orders(0.0, False, False, None, tuple(takers.get(rank, ()))))
    return split - began, time.perf_counter() - split


def project(options: argparse.Namespace) -> None:
    """Times for rank counts that were not run, from costs measured on two."""
    measured = run(2, ozone(options.terms))
    computing = sum(rank["computing"] for rank in measured.ranks)
    rate, step = 2**options.terms / computing, computing / sum(rank["slices"] for rank in measured.ranks)
    fixed, merge = measured.wall - measured.seconds, measured.ranks[0]["merging"]
    note = (
        f"Measured: {rate:.3g} models a second a rank, {step * 1e3:.1f} ms a slice, {merge * 1e3:.1f} ms a merge, "
        f"{fixed:.1f} s of start-up and output. **The table is a projection, not a measurement.**"
    )
    rows = []
    for ranks in (150, 1000, 10_000):
        levels, (split, orders) = math.ceil(math.log2(ranks)), serial_seconds(ranks)
        pause = levels * step + orders  # at worst, each step of a round's barrier waits for a whole slice
        stretch = 1 + pause / driver.round_seconds(ranks) + levels * merge / driver.Control.checkpoint_every
        once = fixed + split + levels * (merge + pause)  # the last work is shared out in about log2(ranks) rounds
        times = [once + stretch * 2**n_terms / rate / ranks for n_terms in (35, 45, 50)]
        rows.append([f"{ranks:,}", *map(duration, times), f"{2**50 / rate / ranks / times[-1]:.0%}"])
    print_table(
        "Projection", ["Ranks (projected)", "35 terms", "45 terms", "50 terms", "Efficiency at 50 terms"], rows, note
    )


def timings(options: argparse.Namespace) -> None:
    """pair, balance, overhead and project."""
    for measure in (pair, balance, overhead, project):
        measure(options)


def main() -> None:
    measures = {one.__name__: one for one in (timings, pair, balance, overhead, project, many, memory, traffic)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--terms", type=int, default=33, choices=range(29, 35), help="of the timed job")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs, whose median is shown")
    parser.add_argument("--ranks", type=int, default=150, help="for `many`")
    options = parser.parse_args()
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        run(1, ozone(29))  # compiles, if need be
        measures[options.measure](options)


if __name__ == "__main__":
    main()
