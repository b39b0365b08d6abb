"""The speed of binomial and Poisson regressions on one core, beside BAS's bas.glm where R has it.

    python tools/bench_families.py                 every section
    python tools/bench_families.py rows shapes

Times are without start-up.
"""

import functools
import itertools
import json
from typing import Any

import numpy as np
import pandas as pd
from benchmarking import (
    Bench,
    bundled_ozone,
    engine_seconds,
    figure,
    has_peer,
    new_parser,
    on_one_core,
    print_table,
    r_seconds,
    run_mpibvs,
    run_r,
    run_sections,
    simulated,
)

import mpibvs

BAS_GLM = "bas.glm(y ~ ., family = binomial(), data = d, betaprior = g.prior(nrow(d)), modelprior = uniform(), {})"


def pima(bench: Bench, n_terms: int) -> pd.DataFrame:
    """Seven measurements, their squares, and then their products."""
    if (path := bench.options.shared / "data" / "pima.csv").exists():
        table = pd.read_csv(path)
        table["y"] = (table.pop("type") == "Yes").astype(int)
    else:
        table = bundled_ozone().drop(columns=["x1", "x2", "x3"]).assign(y=lambda days: (days.y > 12).astype(int))
    names = [name for name in table if name != "y"]
    pairs = [*zip(names, names, strict=True), *itertools.combinations(names, 2)]
    return table[["y", *names]].assign(**{f"{a}_{b}": table[a] * table[b] for a, b in pairs}).iloc[:, : n_terms + 1]


def exact_seconds(frame: pd.DataFrame, **settings: Any) -> float:
    return engine_seconds(on_one_core(mpibvs.exact, frame, **{"family": "binomial", **settings}))


def enumeration(bench: Bench) -> None:
    frame = pima(bench, bench.size(14, 8))
    trials = {
        "mpibvs": functools.partial(exact_seconds, frame),
        "mpibvs, `--no-coefficients`": functools.partial(exact_seconds, frame, coefficients=False),
        "mpibvs, `--prior robust`": functools.partial(exact_seconds, frame, prior="robust"),
    }
    if has_peer("BAS"):
        trials["`bas.glm`"] = lambda: r_seconds("BAS", BAS_GLM.format('method = "deterministic"'), frame)
    seconds, count = bench.fastest(trials), 2 ** (frame.shape[1] - 1)
    rows = [
        [name, figure(count / own), figure(seconds.get("`bas.glm`", np.nan) / own)] for name, own in seconds.items()
    ]
    print_table("Enumeration of Pima with squares", ["Program", "Models a second", "Times `bas.glm`"], rows)


def large(bench: Bench) -> None:
    frame = pima(bench, bench.size(25, 12))
    process = run_mpibvs("exact", bench.saved(frame), "--response", "y", "--family", "binomial", "--json")
    run = json.loads(process.output)["run"]
    row = [frame.shape[1] - 1, run["ranks"], figure(process.seconds), figure(run["work"] / run["seconds"])]
    print_table("A whole command on every core", ["Terms", "Ranks", "Wall seconds", "Models a second"], [row])


def sampler(bench: Bench) -> None:
    """An error falls as the root of the time, so each run is scaled to the time that would give the same one."""
    frame, repeats = pima(bench, bench.size(35, 12)), bench.size(5, 2)
    run = functools.partial(on_one_core, mpibvs.sample, frame, family="binomial")
    truth = run(seed=0, iterations=bench.size(100_000, 2000), coefficients=False)
    results = {"mpibvs": [run(seed=seed + 1) for seed in range(repeats)]}
    runs = {name: [(engine_seconds(one), one.inclusion.to_numpy()) for one in own] for name, own in results.items()}
    if has_peer("BAS"):
        steps = bench.size(100_000, 2000)
        call = BAS_GLM.format(f'method = "MCMC", MCMC.iterations = {steps}, n.models = {steps}')
        code = "set.seed({}); timed(fit <- {}); emit('inclusion', fit$probne0.MCMC[-1])"
        emitted = [run_r("BAS", code.format(seed, call), d=frame) for seed in range(repeats)]
        runs["`bas.glm`, MCMC"] = [(one["seconds"][0], one["inclusion"]) for one in emitted]
    rows, needed = [], {}
    for name, own in runs.items():
        seconds, estimates = (np.array(part) for part in zip(*own, strict=True))
        error = np.sqrt(((estimates - truth.inclusion.to_numpy()) ** 2).mean())
        needed[name] = seconds.mean() * (error / 0.005) ** 2
        rows.append([name, figure(seconds.mean()), figure(error), figure(needed[name])])
    print_table(
        f"Sampling Pima's {frame.shape[1] - 1} quadratic terms",
        ["Program", "Seconds", "RMS error of inclusion", "Seconds for 0.005", "Of mpibvs's"],
        [[*row, figure(needed[row[0]] / needed["mpibvs"])] for row in rows],
        f"Means of {repeats} runs. The truth is a long run, with errors up to {truth.inclusion_se.max():.4f}.",
    )


def counts(n_obs: int, n_terms: int, family: str, strength: float = 1.0) -> pd.DataFrame:
    frame, random = simulated(n_obs, n_terms, 0, 0.0, 0.3), np.random.default_rng(2)
    eta = strength * (frame.x1 - frame.x2 + frame.x3 / 2 + frame.x4 / 10) / 2
    return frame.assign(y=random.poisson(np.exp(eta)) if family == "poisson" else random.logistic(eta) > 0)


def rows(bench: Bench) -> None:
    table = []
    for family in ("binomial", "poisson"):
        lengths = bench.size((1000, 10_000, 100_000), (1000, 2000))
        frames = {n_obs: counts(n_obs, bench.size(12, 6), family) for n_obs in lengths}
        seconds = bench.fastest({n: functools.partial(exact_seconds, one, family=family) for n, one in frames.items()})
        table += [
            [family, f"{n:,}", figure(own), figure(own / n / 2 ** bench.size(12, 6) * 1e9)]
            for n, own in seconds.items()
        ]
    print_table("Enumeration as the rows grow", ["Family", "Rows", "Seconds", "Nanoseconds a row and model"], table)


def shapes(bench: Bench) -> None:
    n_terms = bench.size(14, 6)
    plain, level = counts(500, n_terms, "binomial"), np.resize(list("abcd"), 500)
    jobs = {
        "Plain": (plain, {}),
        "Ten trials a row": (plain.assign(y=plain.y * 5 + (plain.x5 > 0)), {"trials": 10}),
        "Poisson": (counts(500, n_terms, "poisson"), {"family": "poisson"}),
        "Strong effects": (counts(500, n_terms, "binomial", 6), {}),
        "A level with no events": (plain.assign(x5=level, y=plain.y & (level != "d")), {}),
        "Completely separated, under `bic`": (plain.assign(y=plain.x1 > plain.x2), {"prior": "bic"}),
    }
    seconds = bench.fastest({name: functools.partial(exact_seconds, one, **more) for name, (one, more) in jobs.items()})
    table = [[name, figure(own / seconds["Plain"])] for name, own in seconds.items()]
    print_table(f"Awkward shapes, on 500 rows and {n_terms} terms", ["Data", "Time over the plain one"], table)


def best(bench: Bench) -> None:
    frame, table = pima(bench, bench.size(35, 12)), []
    for top in (1, 1000):
        result = on_one_core(mpibvs.best, frame, family="binomial", prior="bic", top=top)
        table.append([top, figure(engine_seconds(result)), f"{result.facts['nodes']:,}"])
    print_table(f"Proving the best of Pima's {frame.shape[1] - 1} terms", ["Models", "Seconds", "Nodes"], table)


if __name__ == "__main__":
    run_sections(new_parser(__doc__), [enumeration, large, sampler, rows, shapes, best])
