"""The speed, reach and memory of `exact --tolerance`.

    python tools/bench_tolerance.py                          every section
    python tools/bench_tolerance.py reach --time-limit 60

In the simulated tables ten terms explain 30% of the variance, and the columns have a correlation of 0.3.
"""

import functools
import json
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd
from benchmarking import (
    OZONE_NAMES,
    Bench,
    engine_seconds,
    figure,
    new_parser,
    on_one_core,
    print_table,
    run_mpibvs,
    run_sections,
    simulated,
)

import mpibvs

TOLERANCE = 0.001
WEATHER = [*list(OZONE_NAMES)[4:], "inversion_temp", "month", "day"]


def table(n_obs: int, n_terms: int) -> pd.DataFrame:
    return simulated(n_obs, n_terms, 10, 0.3, 0.3)


def run(*job: object) -> tuple[dict[str, Any], float, float]:
    """The result, the wall seconds and the peak megabytes."""
    process = run_mpibvs("exact", *job, "--tolerance", TOLERANCE, "--json")
    return json.loads(process.output), process.seconds, process.megabytes


def warm_up(bench: Bench) -> None:
    on_one_core(mpibvs.exact, table(1000, 20), tolerance=TOLERANCE)


def whole_jobs(bench: Bench) -> None:
    warm_up(bench)
    rate, rows = on_one_core(mpibvs.exact, table(1000, bench.size(29, 20)), coefficients=True).facts["run"], []
    for n_obs, n_terms in bench.size(((10_000, 60), (1000, 50)), ((1000, 30),)):
        result, wall, _ = run(bench.saved(table(n_obs, n_terms)), "--response", "y", "--ranks", 2)
        whole = 2**n_terms * rate["seconds"] / rate["work"] / 2
        found = (wall, result["run"]["seconds"], result["models_seen"], result["skipped_mass"], whole / wall)
        rows.append([f"{n_obs:,}", n_terms, *map(figure, found)])
    print_table(
        f"A tolerance of {TOLERANCE} on two cores, with coefficients",
        ["Rows", "Terms", "Wall seconds", "Of which working", "Models seen", "Skipped mass", "Faster than all by"],
        rows,
        "The time for all models is projected from the plain rate in this run.",
    )


def little_to_skip(bench: Bench) -> None:
    n_terms = bench.size(31, 22)
    frames = {"Ozone35's first terms": bench.ozone(n_terms), "40 rows of noise": simulated(40, n_terms, 0, 0.0, 0.3)}
    warm_up(bench)

    def job_seconds(name: str, tolerance: float | None) -> float:
        return engine_seconds(on_one_core(mpibvs.exact, frames[name], coefficients=False, tolerance=tolerance))

    keys = [(name, tolerance) for name in frames for tolerance in (None, TOLERANCE, 1e-9)]
    seconds = bench.fastest({key: functools.partial(job_seconds, *key) for key in keys})
    print_table(
        f"Time over that of the full enumeration, on {n_terms} terms",
        ["Data", f"Tolerance {TOLERANCE}", "1e-9"],
        [[name, *(f"{seconds[name, one] / seconds[name, None]:.2f}" for one in (TOLERANCE, 1e-9))] for name in frames],
    )


def cells(bench: Bench, jobs: Iterable[tuple[object, ...]]) -> Iterator[str]:
    """For ever larger jobs. Those after a dash are not run."""
    cell = ""
    warm_up(bench)
    for job in jobs:
        if cell != "-":
            result = run(*job, "--time-limit", bench.size(bench.options.time_limit, 1))[0]
            cell = f"({result['skipped_mass']:.1g})" if result["skipped_mass"] < 0.95 else "-"
            cell = f"{result['run']['seconds']:.1f} s" if result["tolerance_met"] else cell
        yield cell


def reach(bench: Bench) -> None:
    counts, sizes = bench.size(((300, 1000, 10_000, 100_000), (40, 50, 60, 80, 100, 120)), ((1000,), (30, 80)))
    limit, rows = bench.size(bench.options.time_limit, 1), []
    for n_obs in counts:
        jobs = ((bench.saved(table(n_obs, n_terms)), "--response", "y") for n_terms in sizes)
        rows.append([f"{n_obs:,}", *cells(bench, jobs)])
    print_table(
        f"Reaching a tolerance of {TOLERANCE} within {limit:g} s on every allowed core",
        ["Rows", *(f"{n_terms} terms" for n_terms in sizes)],
        rows,
        "In brackets is the skipped mass when the time ran out. A dash means that it was still near 1.",
    )


def real_data(bench: Bench) -> None:
    priors = {"uniform": (), "beta-binomial": ("--model-prior", "beta-binomial")}
    priors["beta-binomial, with heredity"] = (*priors["beta-binomial"], "--heredity")
    counts, rows = bench.size((7, 8, 9, 10), (5,)), []
    for name, prior in priors.items():
        job = ("la-ozone", "--response", "ozone", "--quadratic", *prior, "--columns")
        rows.append([name, *cells(bench, ((*job, ",".join(WEATHER[:count])) for count in counts))])
    header = ["Model prior", *(f"{count * (count + 3) // 2} terms" for count in counts)]
    print_table("The same for `la-ozone` with squares and products", header, rows)


def memory(bench: Bench) -> None:
    job = (bench.saved(table(1000, 70)), "--response", "y", "--ranks", 1, "--time-limit")
    run(*job, 1)  # so that compilation is not measured
    runs = {limit: run(*job, limit) for limit in bench.size((3, 20), (1, 2))}
    print_table(
        "Memory early and late in a run that does not finish",
        ["Stopped after, seconds", "Models seen in its best pass", "Peak MB"],
        [[limit, figure(result["models_seen"]), figure(peak)] for limit, (result, _, peak) in runs.items()],
    )


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("--time-limit", type=float, default=30.0, metavar="SECONDS", help="for each cell of a table")
    run_sections(parser, [whole_jobs, little_to_skip, reach, real_data, memory])
