"""The time that jobs take in this checkout, over the time that they take in another. Under 1 is faster here.

    python tools/compare_speed.py ../other                 every job, with compiled kernels
    python tools/compare_speed.py ../other gibbs wide      the jobs with either word in their names
    python tools/compare_speed.py ../other --first-runs    a tiny job of each kind, from an empty kernel cache

Each job is a whole command, on one core unless its name says otherwise. The checkouts take turns, and the best time of
each counts. "Engine" is the time that the result reports for its own work, without start-up, reading and the summary.
Use a quiet machine, and more --repeats where a ratio is near what you need to know.
To see how much of a ratio is noise, give this checkout as the other.
"""

import functools
import json
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from benchmarking import SHARED, Bench, figure, new_parser, print_machine, print_table, run_mpibvs, simulated

HERE = Path(__file__).resolve().parents[1]


class Job(NamedTuple):
    """A command line without its data, and a function that makes the data, whose response is `y`."""

    line: str
    data: Callable[[], pd.DataFrame]


class Times(NamedTuple):
    whole: float
    engine: float


def with_factors(n_terms: int) -> pd.DataFrame:
    """Every third term is a factor of three levels."""
    frame = simulated(500, n_terms, 5, 0.3, 0.3)
    for name in frame.columns[1::3]:
        frame[name] = pd.qcut(frame[name], 3, labels=["low", "middle", "high"])
    return frame


def binary(n_terms: int) -> pd.DataFrame:
    frame = simulated(500, n_terms, 5, 0.3, 0.3)
    return frame.assign(y=(frame.y > 0).astype(int))


def counts(n_terms: int) -> pd.DataFrame:
    frame = simulated(500, n_terms, 0, 0.0, 0.3)
    return frame.assign(y=np.random.default_rng(2).poisson(np.exp((frame.x1 - frame.x2 + frame.x3 / 2) / 2)))


def genotypes(n_terms: int) -> pd.DataFrame:
    random = np.random.default_rng(1)
    alleles = random.binomial(2, 0.3, (500, n_terms)).astype(np.int8)
    response = 0.6 * alleles[:, :: n_terms // 5].sum(axis=1) + random.normal(size=500)
    return pd.DataFrame(alleles).add_prefix("x").assign(y=response)


def all_jobs(bench: Bench) -> dict[str, Job]:
    """At full size, each takes a few seconds."""

    def sized(make: Callable[[int], pd.DataFrame], full: int, quick: int = 12) -> Callable[[], pd.DataFrame]:
        return functools.partial(make, bench.size(full, quick))

    def sample(iterations: int) -> str:
        return f"sample --seed 1 --iterations {bench.size(iterations, 50)}"

    def strong(n_terms: int) -> pd.DataFrame:
        return simulated(10_000, n_terms, 10, 0.3, 0.3)

    def long(n_obs: int) -> pd.DataFrame:
        return simulated(n_obs, 12, 3, 0.3)

    ozone = bench.ozone
    return {
        "exact": Job("exact --no-coefficients", sized(ozone, 31)),
        "exact-mixture": Job("exact --no-coefficients --prior robust", sized(ozone, 30)),
        "exact-coefficients": Job("exact --coefficients", sized(ozone, 30)),
        "exact-factors": Job("exact --no-coefficients --max-size 7", sized(with_factors, 40)),
        "exact-tolerance": Job("exact --coefficients --tolerance 0.001", sized(strong, 56)),
        "best": Job("best", sized(functools.partial(ozone, first_variable=1), 50)),
        "gibbs": Job(f"{sample(100_000)} --no-tempering", sized(ozone, 35)),
        "gibbs-tempered": Job(sample(50_000), sized(ozone, 35)),
        "bas": Job(f"{sample(100_000)} --method bas --coefficients", sized(ozone, 35)),
        "ssbm": Job(f"{sample(100_000)} --method ssbm --coefficients", sized(ozone, 35)),
        "logistic-exact": Job("exact --family binomial --coefficients", sized(binary, 18, 6)),
        "logistic-gibbs": Job(f"{sample(5000)} --family binomial", sized(binary, 35, 6)),
        "poisson-exact": Job("exact --family poisson --coefficients", sized(counts, 18, 6)),
        "wide": Job(sample(5000), sized(genotypes, 20_000, 10_001)),
        "long-csv": Job("exact", sized(long, 1_000_000, 1000)),
        "start-up": Job("exact", sized(ozone, 7, 7)),
        "two-ranks": Job("exact --no-coefficients --ranks 2", sized(ozone, 32)),
    }


def timed(checkout: Path, arguments: list[str], is_first_run: bool) -> Times:
    # Without PYTHONSAFEPATH, `python -m` would take mpibvs from the current folder.
    environment = {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}
    with tempfile.TemporaryDirectory() as empty:
        if is_first_run:
            environment["MPIBVS_CACHE_DIR"] = empty
        process = run_mpibvs(*arguments, environment=environment)
    return Times(process.seconds, json.loads(process.output)["run"]["seconds"])


def best_times(bench: Bench, job: Job) -> tuple[Times, Times]:
    """Here and there."""
    options = bench.options
    command, *flags = job.line.split()
    path = bench.saved(job.data())
    arguments = [command, str(path), "--response", "y", "--json", "--no-progress", "--ranks", "1", *flags]
    sides = [(HERE, []), (options.other.resolve(), [])]
    if not options.first_runs:
        for checkout, _ in sides:
            timed(checkout, arguments, is_first_run=False)  # this compiles the kernels, if need be
    for _ in range(options.repeats):
        for checkout, times in sides:
            times.append(timed(checkout, arguments, options.first_runs))
    path.unlink()
    here, there = (Times(*np.min(times, axis=0)) for _, times in sides)
    return here, there


def cells(here: float, there: float) -> list[str]:
    return [figure(here), figure(there), f"{here / there:.3f}" if there else ""]


def parse_options() -> Namespace:
    parser = new_parser(__doc__)
    parser.add_argument("other", type=Path, metavar="OTHER_CHECKOUT")
    parser.add_argument("words", nargs="*", metavar="WORD", help="run only the jobs with one of these in their names")
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="take the best of this many runs (3)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, which show only that the jobs run")
    parser.add_argument("--first-runs", action="store_true", help="tiny sizes, each run from an empty kernel cache")
    parser.add_argument("--shared", type=Path, default=SHARED, metavar="DIR", help="holds data/ (default: ../shared)")
    options = parser.parse_intermixed_args()
    if not (options.other / "mpibvs" / "__init__.py").exists():
        parser.error(f"{options.other} is not a checkout of mpibvs")
    if options.repeats < 1:
        parser.error("--repeats must be 1 or more")
    options.quick |= options.first_runs
    return options


def main() -> None:
    options = parse_options()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options, Path(scratch))
        jobs = all_jobs(bench)
        names = [name for name in jobs if any(word in name for word in options.words or [""])]
        if not names:
            raise SystemExit(f"No job has such a name. They are {', '.join(jobs)}.")
        print_machine()
        for name in names:
            here, there = best_times(bench, jobs[name])
            rows.append([name, *cells(here.whole, there.whole), *cells(here.engine, there.engine)])
            print(*rows[-1], file=sys.stderr)
    header = ["Job", "Seconds here", "There", "Ratio", "Engine here", "There", "Ratio"]
    print_table("First runs" if options.first_runs else "With compiled kernels", header, rows)


if __name__ == "__main__":
    main()
