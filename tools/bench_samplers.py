"""The speed and memory of the samplers on one core, beside R's where it has them.

    python tools/bench_samplers.py                     every section
    python tools/bench_samplers.py memory --sweeps 1e8

Rates are without start-up. Memory is the peak of a fresh process.
"""

import functools
import json
from collections.abc import Callable
from typing import Any

import pandas as pd
from benchmarking import (
    Bench,
    engine_seconds,
    figure,
    has_peer,
    new_parser,
    on_one_core,
    print_table,
    r_seconds,
    run_mpibvs,
    run_sections,
    simulated,
)

import mpibvs

GIBBS_BVS = (
    'GibbsBvs(y ~ ., d, prior.betas = "gZellner", prior.models = "Constant", n.iter = {}, init.model = "Null", '
    "n.burnin = 0, time.test = FALSE, seed = 1)"
)
MCMC_BAS = (
    'bas.lm(y ~ ., d, prior = "g-prior", modelprior = uniform(), method = "MCMC+BAS", n.models = {}, '
    "burnin.iterations = 10000, MCMC.iterations = 10000, update = 500, pivot = FALSE)"
)
ONE_CHAIN = ("--response", "y", "--replicates", 1, "--ranks", 1, "--seed", 1, "--json")


def ours(frame: pd.DataFrame, iterations: int, **settings: Any) -> Callable[[], float]:
    """A trial that gives the seconds of one iteration."""
    settings |= {"iterations": iterations, "replicates": 1, "seed": 1}
    return lambda: engine_seconds(on_one_core(mpibvs.sample, frame, **settings)) / iterations


def rate_rows(seconds: dict[str, float], peer: str) -> list[list[str]]:
    return [
        [name, figure(1 / each), figure(seconds[peer] / each) if peer in seconds else ""]
        for name, each in seconds.items()
    ]


def gibbs(bench: Bench) -> None:
    frame, (sweeps, peer_sweeps) = bench.ozone(35), bench.size((500_000, 1500), (10_000, 100))
    trials = {
        "mpibvs, the paper's plain sweep": ours(
            frame, sweeps, swaps=False, coefficients=False, start="null", burn_in=0, tempering=False
        ),
        "mpibvs with swaps and coefficients, `--no-tempering`": ours(frame, sweeps, tempering=False),
    }
    if has_peer("BayesVarSel"):
        trials["GibbsBvs"] = lambda: r_seconds("BayesVarSel", GIBBS_BVS.format(peer_sweeps), frame) / peer_sweeps
    header = ["Sampler", "Sweeps a second", "Times GibbsBvs"]
    print_table("Gibbs on Ozone35", header, rate_rows(bench.fastest(trials), "GibbsBvs"))


def tempering(bench: Bench) -> None:
    sparse = {"model_prior": "beta-binomial"}
    wide_shape = bench.size((500, 2000, 10), (100, 200, 5))
    problems = {
        "Ozone35": (bench.ozone(35), {}),
        "Ozone65": (bench.ozone(65, 1), {}),
        "Ozone65, `robust`": (bench.ozone(65, 1), {"prior": "robust"}),
        f"{wide_shape[1]:,} terms, {wide_shape[0]} rows": (simulated(*wide_shape, 0.8), sparse),
        "The same, correlated at 0.5": (simulated(*wide_shape, 0.8, 0.5), sparse),
    }
    rows = []
    for name, (frame, settings) in problems.items():
        results = {}

        def trial(
            tempered: bool, frame: pd.DataFrame = frame, settings: Any = settings, results: Any = results
        ) -> float:
            results[tempered] = on_one_core(mpibvs.sample, frame, seed=1, tempering=tempered, **settings)
            return engine_seconds(results[tempered])

        seconds = bench.fastest({tempered: functools.partial(trial, tempered) for tempered in (False, True)})
        ladder, errors = results[True].facts["tempering"], [results[key].inclusion_se.max() for key in (False, True)]
        cells = seconds[True], seconds[True] / seconds[False], errors[1] / errors[0]
        rows.append([name, *map(figure, cells), ladder["rungs"], f"{ladder['round_trips']:,}"])
    header = ["Problem", "Seconds", "Times the plain chains'", "Largest error, over theirs", "Levels", "Round trips"]
    print_table("The default run of `sample` beside `--no-tempering`", header, rows)


def searches(bench: Bench) -> None:
    frame = bench.ozone(35)
    for count in bench.size((10_000, 100_000), (10_000,)):
        trials = {f"mpibvs `{name}`": ours(frame, count, method=name, coefficients=False) for name in ("bas", "ssbm")}
        if has_peer("BAS"):
            trials["R's BAS"] = lambda count=count: r_seconds("BAS", MCMC_BAS.format(count), frame) / count
        header = ["Sampler", "Models a second", "Times R's BAS"]
        print_table(f"{count:,} distinct models of Ozone35", header, rate_rows(bench.fastest(trials), "R's BAS"))


def measured(bench: Bench, frame: pd.DataFrame, *flags: object) -> tuple[dict[str, Any], float, float]:
    """The result, the wall seconds and the peak megabytes of one chain."""
    process = run_mpibvs("sample", bench.saved(frame), *ONE_CHAIN, *flags)
    return json.loads(process.output), process.seconds, process.megabytes


def memory(bench: Bench) -> None:
    frame = bench.ozone(35)
    measured(bench, frame, "--iterations", 100)  # compiling would raise the first peak
    lengths = bench.size((200_000, int(bench.options.sweeps)), (10_000, 100_000))
    peaks = {sweeps: measured(bench, frame, "--iterations", sweeps)[2] for sweeps in lengths}
    print_table(
        "The memory of a Gibbs chain on Ozone35",
        ["Sweeps", "Peak MB", "Of the short chain's"],
        [[f"{sweeps:,}", figure(peak), f"{peak / peaks[lengths[0]]:.2f}"] for sweeps, peak in peaks.items()],
    )


def wide(bench: Bench) -> None:
    n_obs, n_terms, n_active = bench.size((500, 2000, 10), (100, 200, 5))
    frame, rows = simulated(n_obs, n_terms, n_active, 0.8), []
    measured(bench, bench.ozone(35), "--iterations", 100)
    for prior in ("beta-binomial", "uniform"):
        sweeps = bench.size(bench.options.wide_sweeps, 100)
        flags = ("--iterations", sweeps, "--model-prior", prior)
        expected = measured(bench, frame, *flags, "--dry-run")[0]["expected_seconds"]
        if expected > bench.options.wide_limit:
            rows.append([prior, f"{sweeps:,}", f"not run: `--dry-run` expects {figure(expected)}", "", "", ""])
            continue
        result, wall, peak = measured(bench, frame, *flags)
        size = sum(result["inclusion"].values())
        rows.append([prior, f"{sweeps:,}", *map(figure, (wall, peak, size)), len(result["mpm"]["terms"])])
    print_table(
        f"Gibbs on {n_terms:,} terms by {n_obs} rows",
        ["Model prior", "Sweeps", "Wall seconds", "Peak MB", "Mean model size", "Terms in the MPM"],
        rows,
        f"{n_active} terms have an effect. The times are of the whole command, with its burn-in.",
    )


def growth(bench: Bench) -> None:
    frame, counts, rows = bench.ozone(35), bench.size((100_000, 300_000, 1_000_000), (20_000, 40_000)), []
    for method in ("bas", "ssbm"):
        flags = ("--method", method, "--no-coefficients", "--iterations")
        idle = min(measured(bench, frame, *flags, 100)[2] for _ in range(2))  # the first may compile
        runs = {count: measured(bench, frame, *flags, count) for count in counts}
        for count, (result, _, peak) in runs.items():
            seconds = result["run"]["seconds"]
            cells = (seconds, seconds / count * 1e6, peak, (peak - idle) / count * 1e6)
            rows.append([method, f"{count:,}", *map(figure, cells)])
    print_table(
        "BAS and SSBM as the distinct models of Ozone35 grow",
        ["Method", "Models", "Seconds", "Microseconds a model", "Peak MB", "Bytes a model"],
        rows,
        "Growth is linear where the figures for a model stay level. Bytes are counted above a run of 100 models.",
    )


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("--sweeps", type=float, default=3e6, metavar="N", help="of the long chain in `memory`")
    parser.add_argument("--wide-sweeps", type=int, default=10_000, metavar="N", help="of each chain in `wide`")
    parser.add_argument(
        "--wide-limit", type=float, default=60, metavar="SECONDS", help="`wide` leaves out a chain that needs longer"
    )
    run_sections(parser, [gibbs, tempering, searches, memory, wide, growth])
