"""The speed of exact enumeration, as ratios to peers and baselines measured in the same run.

    python tools/bench_exact.py                    every section
    python tools/bench_exact.py yardstick priors   these two

Rates are of one core, without start-up. They cover the default outputs, but coefficients only where that is said.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import pandas as pd
from benchmarking import (
    OZONE_NAMES,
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
from mpibvs.compiled.cache import cpu_features
from mpibvs.priors.coefficients import NAMES

Trial = Callable[[], float]  # gives the seconds that a model takes
BAS = 'bas.lm(y ~ ., d, prior = "{}", modelprior = uniform(), method = "deterministic", n.models = 2^{}, pivot = FALSE)'
BVS = 'Bvs(y ~ ., d, prior.betas = "Robust", prior.models = "Constant", time.test = FALSE)'


def n_models(frame: pd.DataFrame) -> int:
    return 2 ** (frame.shape[1] - 1)


def ours(frame: pd.DataFrame, coefficients: bool = False, **settings: Any) -> Trial:
    def trial() -> float:
        return engine_seconds(on_one_core(mpibvs.exact, frame, coefficients=coefficients, **settings)) / n_models(frame)

    return trial


def in_r(package: str, call: str, frame: pd.DataFrame) -> Trial:
    return lambda: r_seconds(package, call, frame) / n_models(frame)


def yardstick(bench: Bench) -> None:
    n_terms, peer_terms = bench.size((32, 19), (24, 14))
    frame, program, sums = bench.ozone(n_terms), bench.options.shared / "yardstick" / "run", {}

    def run_ours() -> float:
        result = on_one_core(mpibvs.exact, frame, coefficients=False)
        sums["ours"] = result.log10_sum_bf
        return engine_seconds(result) / 2**n_terms

    def run_yardstick() -> float:
        printed = json.loads(subprocess.check_output([sys.executable, program, bench.saved(frame), str(n_terms)]))
        sums["theirs"] = printed["log10_sum_bf"]
        return 1 / printed["models_per_second"]

    trials = {("mpibvs", n_terms): run_ours}
    if program.exists() and shutil.which("gcc"):
        trials["C yardstick (the sum and inclusion alone)", n_terms] = run_yardstick
    else:
        print(f"The yardstick needs {program} and gcc, so it is left out.\n")
    if has_peer("BAS"):
        trials["BAS, deterministic", peer_terms] = in_r(
            "BAS", BAS.format("g-prior", peer_terms), bench.ozone(peer_terms)
        )
    seconds = bench.fastest(trials)
    gap = abs(sums["ours"] - sums.get("theirs", sums["ours"]))
    print_table(
        "The g-prior on the first terms of Ozone35",
        ["Program", "Terms", "Models a second", "mpibvs is faster by"],
        [[*key, figure(1 / each), figure(each / seconds["mpibvs", n_terms])] for key, each in seconds.items()],
        f"The log10 sums of Bayes factors of mpibvs and the yardstick differ by {gap:.1e}." if "theirs" in sums else "",
    )
    if gap > 1e-7:
        raise SystemExit("mpibvs and the yardstick disagree.")


def avx2(bench: Bench) -> None:
    """The yardstick's section again, with AVX-512 hidden from numba and from gcc."""
    features, compiler, options = cpu_features(), shutil.which("gcc"), bench.options
    if "avx512f" not in features or compiler is None:
        print("Without AVX-512, the section `yardstick` is the one for AVX2.\n")
        return
    wrapper = bench.scratch / "gcc"
    wrapper.write_text(f'#!/bin/sh\nexec "{compiler}" "$@" -mno-avx512f\n')
    wrapper.chmod(0o755)
    environment = os.environ | {
        "PATH": f"{bench.scratch}{os.pathsep}{os.environ['PATH']}",
        "NUMBA_CPU_FEATURES": ",".join(("-" if name.startswith("avx512") else "+") + name for name in sorted(features)),
    }
    flags = ["--shared", options.shared, *["--quick"] * options.quick, "--repeats", str(options.repeats or 0)]
    subprocess.run([sys.executable, __file__, "yardstick", *flags], env=environment, check=True)


def rows(bench: Bench) -> None:
    n_terms, counts = bench.size((29, (50, 500, 10_000, 1_000_000)), (22, (50, 10_000)))
    signals = {"weak": (3, 0.01), "strong": (10, 0.99)}
    trials = {("Ozone35", len(ozone := bench.ozone(n_terms))): ours(ozone)}
    trials |= {(name, n): ours(simulated(n, n_terms, *signal, 0.3)) for name, signal in signals.items() for n in counts}
    seconds = bench.fastest(trials, 2)
    baseline = seconds["Ozone35", len(ozone)]
    print_table(
        f"The rate by rows and signal, on {n_terms} terms",
        ["Signal", "Rows", "Models a second", "Of the ozone rate"],
        [[name, f"{n:,}", figure(1 / each), f"{baseline / each:.2f}"] for (name, n), each in seconds.items()],
        "; ".join(f"{name}: {active} terms explain {share:.0%}" for name, (active, share) in signals.items()) + ".",
    )


def priors(bench: Bench) -> None:
    n_terms, peer_terms = bench.size((30, 14), (22, 10))
    frame, small, peers = bench.ozone(n_terms), bench.ozone(peer_terms), {}
    if has_peer("BAS"):
        peers["BAS's JZS"] = in_r("BAS", BAS.format("JZS", peer_terms), small)
    if has_peer("BayesVarSel"):
        peers["BayesVarSel's Robust"] = in_r("BayesVarSel", BVS, small)
    seconds = bench.fastest({name: ours(frame, prior=name) for name in NAMES} | peers, 2)
    print_table(
        f"Each prior on the first {n_terms} terms of Ozone35",
        ["Prior", "Models a second", "Of the g-prior's rate", *(f"Times {peer}" for peer in peers)],
        [
            [name, figure(1 / seconds[name]), *(figure(seconds[other] / seconds[name]) for other in ("g", *peers))]
            for name in NAMES
        ],
        " ".join(f"{peer} makes {figure(1 / seconds[peer])} a second on {peer_terms} terms." for peer in peers),
    )


def coefficients(bench: Bench) -> None:
    n_terms, names = bench.size(29, 22), ("g", "robust")
    frame = bench.ozone(n_terms)
    seconds = bench.fastest({(name, on): ours(frame, on, prior=name) for name in names for on in (False, True)}, 2)
    pairs = {name: (seconds[name, False], seconds[name, True]) for name in names}
    print_table(
        f"Averaged coefficients on the first {n_terms} terms of Ozone35",
        ["Prior", "Models a second without", "With", "Ratio"],
        [[name, figure(1 / off), figure(1 / on), f"{off / on:.2f}"] for name, (off, on) in pairs.items()],
    )


def start_up(bench: Bench) -> None:
    job = ("exact", bench.saved(bench.ozone(15)), "--response", "y")
    run_mpibvs(*job)
    seconds = bench.fastest(
        {"`--help`": lambda: run_mpibvs("--help").seconds, "15 terms, warm cache": lambda: run_mpibvs(*job).seconds}
    )
    with tempfile.TemporaryDirectory() as empty:
        seconds["15 terms, empty cache"] = run_mpibvs(*job, environment={"MPIBVS_CACHE_DIR": empty}).seconds
    seconds["So compilation"] = seconds["15 terms, empty cache"] - seconds["15 terms, warm cache"]
    print_table("Start-up", ["Command", "Wall seconds"], [[name, f"{value:.2f}"] for name, value in seconds.items()])


def main_job(bench: Bench) -> None:
    weather = list(OZONE_NAMES)[4:]

    def job(columns: list[str]) -> tuple[str, ...]:
        return "exact", "la-ozone", "--response", "ozone", "--columns", ",".join(columns), "--quadratic", "--json"

    run_mpibvs(*job(weather[:3]), "--no-coefficients")  # so that compilation is not timed
    runs = [run_mpibvs(*job(weather[: bench.size(7, 5)])) for _ in range(bench.options.repeats or 1)]
    wall, megabytes, output = min(runs)
    result = json.loads(output)
    run = result["run"]
    print_table(
        "The main job on every allowed core",
        ["Terms", "Ranks", "Wall seconds", "Of which enumerating", "Models a second", "Largest process, MB"],
        [[len(result["terms"]), run["ranks"], *map(figure, (wall, run["seconds"], run["work"] / wall, megabytes))]],
    )


if __name__ == "__main__":
    run_sections(new_parser(__doc__), [yardstick, avx2, rows, priors, coefficients, start_up, main_job])
