"""Wide tables on one core, beside susieR where R has it.

    python tools/bench_wide.py                  every section
    python tools/bench_wide.py peer sets

The genotypes are those of ../shared/genotypes.py. Times of mpibvs are of the whole command, and those of susieR of its
fit alone.
"""

import json
import runpy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarking import (
    Bench,
    Process,
    figure,
    has_peer,
    new_parser,
    print_table,
    run_mpibvs,
    run_r,
    run_sections,
)

import mpibvs

SUSIE = """
x <- matrix(as.double(readBin("{path}", "integer", {cells}, size = 1)), nrow(d))
timed(fit <- susie(x, d$y, L = 10))
emit("peak", as.double(gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) * 1024 / 1e6)
emit("sizes", lengths(fit$sets$cs)); emit("members", unlist(fit$sets$cs) - 1)
"""


def simulate(bench: Bench, *arguments: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if (path := bench.options.shared / "genotypes.py").exists():
        return runpy.run_path(str(path))["simulate"](*arguments)
    rows, columns, count, explained, seed = arguments  # without linkage
    random = np.random.default_rng(seed)
    x, causal = random.binomial(2, 0.3, (columns, rows)).astype(np.int8).T, random.choice(columns, count, replace=False)
    signal = x[:, causal].sum(axis=1)
    return x, signal / signal.std() * explained**0.5 + random.normal(0, (1 - explained) ** 0.5, rows), causal


def susie(bench: Bench, x: np.ndarray, y: np.ndarray) -> tuple[float, float, list[np.ndarray]]:
    """Its seconds, megabytes and sets."""
    x.T.tofile(path := bench.scratch / "genotypes")
    found = run_r("susieR", SUSIE.format(path=path, cells=x.size), d=pd.DataFrame({"y": y}))
    sets = np.split(found["members"].astype(int), np.cumsum(found["sizes"]).astype(int))[:-1]
    return found["seconds"][0], found["peak"][0], sets


def saved(bench: Bench, x: np.ndarray, y: np.ndarray, form: str = "npy") -> list[Any]:
    """The arguments that name the data."""
    path, phenotypes = bench.scratch / f"wide.{form}", bench.scratch / "trait.csv"
    pd.DataFrame({"IID": [f"iid{row + 1}" for row in range(len(y))], "y": y}).to_csv(phenotypes, index=False)
    names = [f"x{j + 1}" for j in range(x.shape[1])]
    if form == "npy":
        np.save(path, x)
    elif form == "bed":
        from bed_reader import to_bed

        to_bed(path, x, {"sid": names})
    elif form == "parquet":
        pd.DataFrame(x, columns=names).assign(y=y).to_parquet(path)
    else:
        cells = np.full((len(y), 2 * x.shape[1]), ord(","), np.uint8)
        cells[:, ::2] = x + ord("0")
        lines = (f"{row.tobytes().decode()}{value!r}\n" for row, value in zip(cells, y.tolist(), strict=True))
        path.write_text(",".join([*names, "y"]) + "\n" + "".join(lines))
    return [path, "--response", "y", *["--phenotype", phenotypes] * (form in ("npy", "bed"))]


def sampled(bench: Bench, data: list[Any], *more: Any) -> tuple[Process, Any]:
    length = bench.size(["--target-se", 0.01], ["--iterations", 50])
    process = run_mpibvs("sample", *data, *length, "--ranks", 1, "--seed", 1, "--out", bench.scratch / "fit.nc", *more)
    return process, mpibvs.load(bench.scratch / "fit.nc")


def cells(process: Process, fit: Any) -> list[str]:
    return [figure(process.seconds), figure(process.megabytes), f"{fit.inclusion_se.max():.4f}", fit.facts["mixed"]]


def warm(bench: Bench, *more: Any) -> None:
    """So that no time is the compiler's."""
    x, y, _ = simulate(bench, 300, 10_001, 1, 0.5, 0)
    if not bench.options.quick:
        run_mpibvs("sample", *saved(bench, x, (y > 0) * 1), "--iterations", 20, "--ranks", 1, *more)


def peer(bench: Bench) -> None:
    shape, rows = bench.size((1000, 100_000), (60, 10_001)), []
    warm(bench)
    for seed in bench.size((1, 2), (1,)):
        x, y, _ = simulate(bench, *shape, 8, 0.4, seed)
        process, fit = sampled(bench, saved(bench, x, y), "--model-prior", "bernoulli:0.0001")
        seconds, megabytes, _ = susie(bench, x, y) if has_peer("susieR") else (np.nan, np.nan, [])
        rows.append([seed, *cells(process, fit), figure(seconds), figure(megabytes), figure(process.seconds / seconds)])
    header = ["Seed", "Seconds", "MB", "Largest SE", "Mixed", "susieR seconds", "susieR MB", "Time over susieR's"]
    print_table(f"{shape[0]:,} rows of {shape[1]:,} columns", header, rows)


def shapes(bench: Bench) -> None:
    """The first is the baseline."""
    x, y, _ = (
        simulate(bench, 1000, 100_000, 8, 0.4, 1)
        if not bench.options.quick
        else simulate(bench, 300, 10_001, 1, 0.5, 1)
    )
    jobs = {
        "`.npy`": lambda: saved(bench, x, y),
        "Binary response": lambda: [*saved(bench, x, (y > 0) * 1), "--family", "binomial"],
    }
    if not bench.options.quick:
        jobs |= {f"`.{form}`": lambda form=form: saved(bench, x, y, form) for form in ("bed", "parquet", "csv")}
        others = {
            "1,000,000 columns": (1000, 1_000_000, 8, 0.4),
            "500 rows of 10,001 columns": (500, 10_001, 8, 0.4),
            "10,000 rows of 20,000 columns, 50 effects": (10_000, 20_000, 50, 0.4),
        }
        jobs |= {name: lambda how=how: saved(bench, *simulate(bench, *how, 1)[:2]) for name, how in others.items()}
        jobs["500 rows of 10,000 columns, which are read as usual"] = lambda: [
            *saved(bench, *simulate(bench, 500, 10_000, 8, 0.4, 1)[:2]),
            *("--model-prior", "bernoulli:0.001"),
        ]
    warm(bench, "--family", "binomial")
    runs = {name: sampled(bench, data()) for name, data in jobs.items()}
    rows = [[name, *cells(*run), figure(run[0].seconds / runs["`.npy`"][0].seconds)] for name, run in runs.items()]
    print_table(
        "Other tables, with the default prior",
        ["Table", "Seconds", "MB", "Largest SE", "Mixed", "Time over the first"],
        rows,
    )


def linkage(bench: Bench) -> None:
    if not (path := bench.options.shared / "reference" / "n3_size3.json").exists() or bench.options.quick:
        return
    truth, rows = pd.Series(json.loads(path.read_text())["inclusion"]), []
    data = Path(bench.options.shared, "data", "n3_finemapping.csv.gz")
    for seed in range(1, 4):
        settings = "--response", "y", "--max-size", 3, "--model-prior", "bernoulli:0.003", "--seed", seed, "--json"
        process = run_mpibvs("sample", data, *settings, "--ranks", 1)
        found = json.loads(process.output)
        error = (pd.Series(found["inclusion"]) - truth).abs().max()
        rows.append([seed, figure(process.seconds), figure(found["run"]["seconds"]), f"{error:.4f}"])
    print_table("Real linkage, 574 rows of 1,001 columns", ["Seed", "Seconds", "Of the chains", "Largest error"], rows)


def sets(bench: Bench) -> None:
    shape, count, runs = bench.size((600, 6000), (60, 300)), 4, bench.size(50, 1)
    found: dict[str, list[tuple[np.ndarray, list[np.ndarray]]]] = {"mpibvs": []}
    for seed in range(runs):
        x, y, causal = simulate(bench, *shape, count, 0.2, seed)
        settings: dict[str, Any] = {"model_prior": f"bernoulli:{count / shape[1]}", "iterations": bench.size(1500, 50)}
        fit = mpibvs.sample(x, y, seed=seed, ranks=1, progress=False, coefficients=False, **settings)
        found["mpibvs"].append(
            (causal, [np.array([int(term[1:]) - 1 for term in one.terms]) for one in fit.credible_sets])
        )
        if has_peer("susieR"):
            found.setdefault("susieR", []).append((causal, susie(bench, x, y)[2]))
    rows = []
    for name, own in found.items():
        hits = np.array([np.isin(one, causal).any() for causal, made in own for one in made])
        power = np.mean([any(term in one for one in made) for causal, made in own for term in causal])
        sizes, share = [len(one) for _, made in own for one in made] or [0], hits.sum() / max(len(hits), 1)
        coverage = f"{share:.3f} ± {np.sqrt(share * (1 - share) / max(len(hits), 1)):.3f}"
        rows.append([name, len(hits), coverage, f"{power:.3f}", figure(np.median(sizes)), figure(np.mean(sizes))])
    print_table(
        f"95% credible sets in {runs} tables of {shape[0]:,} rows, {shape[1]:,} columns and {count} effects",
        ["Program", "Sets", "With a causal column", "Causal columns in a set", "Median size", "Mean size"],
        rows,
    )


if __name__ == "__main__":
    run_sections(new_parser(__doc__), [peer, shapes, linkage, sets])
