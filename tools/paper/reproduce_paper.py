"""Reproduce both examples of García-Donato and Martínez-Beneito, and print our figures beside theirs as Markdown.

    python tools/paper/reproduce_paper.py Ozone35.rda --out paper-results

Ozone35.rda is the file data/Ozone35.rda of the R package BayesVarSel. The run takes a few minutes.
"""

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import paper_figures as paper
import rdata

import mpibvs

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarking import bundled_ozone, new_parser, print_table

SEED = 1
METHODS = {"gibbs": "Gibbs", "bas": "BAS", "ssbm": "SSBM"}
CALENDAR, WEATHER = ["x1", "x2", "x3"], [f"x{number}" for number in range(4, 11)]
MARGIN = 5  # standard errors between every inclusion probability and one half
CHAIN_LENGTHS = (1_000_000, 2_000_000, 4_000_000, 8_000_000, 16_000_000)


def read_rows(path: Path) -> pd.DataFrame:
    """The paper's rows as y, x1..x10. Each takes its date from the one day of 1976 that has its readings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            rows = rdata.read_rda(path)["Ozone35"][["y", *WEATHER]].astype(float).reset_index(drop=True)
    except (OSError, KeyError, ValueError, NotImplementedError) as error:
        raise SystemExit(f"Cannot read the table Ozone35 from '{path}': {error}") from None
    days = bundled_ozone()
    differs = rows.to_numpy()[:, None] != days[rows.columns].to_numpy()
    misses = differs.sum(axis=2)
    nearest = misses.argmin(axis=1)
    for row, day in enumerate(nearest):
        if misses[row, day] > 1 or (misses[row] == misses[row, day]).sum() > 1:
            raise SystemExit(f"Row {row + 1} of '{path}' matches no single day of the bundled table.")
        for name in rows.columns[differs[row, day]]:
            print(
                f"Row {row + 1} matches month {days.x1[day]:g}, day {days.x2[day]:g} but for {name}, "
                f"where it keeps its {rows[name][row]:g} against that day's {days[name][day]:g}.\n"
            )
    return rows.join(days.loc[nearest, CALENDAR].reset_index(drop=True))[["y", *CALENDAR, *WEATHER]]


@dataclass(frozen=True)
class Example:
    name: str
    rows: pd.DataFrame
    variables: list[str]
    folder: Path
    ranks: int | None

    def run(self, command: Callable[..., Any], **settings: Any) -> Any:
        out = self.folder / f"{self.name}-{command.__name__}.nc"
        print(f"{self.name}: {command.__name__}", file=sys.stderr)
        problem = {"response": "y", "columns": self.variables, "quadratic": True}
        return command(self.rows, **problem, ranks=self.ranks, out=out, **settings)


def top_sum(result: Any) -> float:
    return float(np.logaddexp.reduce(result.top["log10_bf"].to_numpy() * np.log(10)) / np.log(10))


def first_run(method: Mapping[str, Any], key: str = "inclusion") -> pd.Series:
    return pd.Series(method["replicates"][0][key])


def print_exact(exact: Any) -> None:
    hpm, mpm = exact.hpm, exact.mpm
    ours = [
        f"{10**exact.log10_sum_bf:.4g}",
        ", ".join(hpm.terms),
        f"{hpm.probability:.6f}",
        f"{10**hpm.log10_bf:.4g}",
        f"{exact.top['probability'].sum():.4f}",
        f"{top_sum(exact):.4f}",
        ", ".join(mpm.terms),
        f"{hpm.probability / mpm.probability:.1f}",
        exact.to_json()["models_above_mpm"],
    ]
    rows = [(name, theirs, value) for (name, theirs), value in zip(paper.OZONE35_EXACT.items(), ours, strict=True)]
    print_table("Ozone35: the exact posterior", ["", "Paper", "mpibvs"], rows)


def print_runs(title: str, methods: Mapping[str, Any], published: Mapping[str, Sequence[object]]) -> None:
    measures: dict[str, Callable[[Any], object]] = {
        "Runs that found the HPM": lambda method: method["hpm_found"],
        "Runs that found the MPM": lambda method: method["mpm_found"],
        "Different MPMs": lambda method: len({tuple(run["mpm"]["terms"]) for run in method["replicates"]}),
        "log10 top-1000 sum, mean (sd)": lambda method: "{mean:.2f} ({sd:.2f})".format(**method["log10_top_sum_bf"]),
    }
    rows = [
        [
            name,
            *(cell for key, one in zip(METHODS, theirs, strict=True) for cell in (one, measures[name](methods[key]))),
        ]
        for name, theirs in published.items()
    ]
    print_table(title, ["", *(f"{name}, {who}" for name in METHODS.values() for who in ("paper", "mpibvs"))], rows)


def print_inclusion(exact: Any, methods: Mapping[str, Any]) -> None:
    theirs = pd.DataFrame(paper.OZONE35_INCLUSION, paper.OZONE35_COLUMNS).T
    ours = pd.DataFrame({"exact": exact.inclusion, "estimated sd": first_run(methods["gibbs"], "estimated_sd")})
    for key in METHODS:
        ours[key], ours[f"{key} sd"] = first_run(methods[key]), pd.Series(methods[key]["observed_sd"])

    def both(term: str, *columns: str) -> list[str]:
        form = "{:.3f} ({:.3f})" if len(columns) == 2 else "{:.3f}"
        return [form.format(*table.loc[term, list(columns)]) for table in (theirs, ours)]

    groups = [("exact",), ("gibbs", "gibbs sd"), ("estimated sd",), ("bas", "bas sd"), ("ssbm", "ssbm sd")]
    print_table(
        "Ozone35: inclusion probabilities",
        ["Term", *(cell for name in ("Exact", "Gibbs", "Its estimated sd", "BAS", "SSBM") for cell in (name, "ours"))],
        [[term, *(cell for group in groups for cell in both(term, *group))] for term in exact.terms],
        "Each of the paper's columns is followed by ours. Estimates are of the first run, with the sd of all ten in "
        f"brackets. The exact columns differ by at most {(theirs['exact'] - ours['exact']).abs().max():.5f}.",
    )
    in_hpm, rows = exact.mask(exact.hpm.terms), []
    for key, name in METHODS.items():
        errors = {
            "paper, first run": theirs.loc[exact.terms, key] - exact.inclusion,
            "mpibvs, first run": ours[key] - exact.inclusion,
            "mpibvs, mean of ten": pd.Series(methods[key]["bias"]),
        }
        rows += [
            [
                f"{name}, {who}",
                f"{error[in_hpm].mean():+.3f}",
                f"{error[~in_hpm].mean():+.3f}",
                f"{error.abs().max():.3f}",
            ]
            for who, error in errors.items()
        ]
    header = ["", "Mean error, terms in the HPM", "Mean error, other terms", "Largest error"]
    print_table("Ozone35: bias towards the HPM", header, rows)


def print_best(best: Any, methods: Mapping[str, Any]) -> None:
    runs = [run for method in methods.values() for run in method["replicates"]]
    met = max((run["hpm"] for run in runs), key=lambda model: model["log10_bf"])
    fullest = max(run["log10_top_sum_bf"] for run in runs)
    proof = "Proven by `best`" if best.certified else "Found by `best`, not certified"
    rows = [
        ["Best of the paper's 30 runs", ", ".join(paper.OZONE65_BEST), paper.OZONE65_BEST_LOG10_BF, ""],
        ["Best of our 30 runs", ", ".join(met["terms"]), f"{met['log10_bf']:.6f}", f"{fullest:.2f}"],
        [proof, ", ".join(best.hpm.terms), f"{best.hpm.log10_bf:.6f}", f"{top_sum(best):.6f}"],
    ]
    print_table("Ozone65: the best models", ["", "HPM", "Its log10 Bayes factor", "log10 top-1000 sum"], rows)


def print_counts(methods: Mapping[str, Any], settled: Any) -> None:
    rows, first = [], first_run(methods["gibbs"])
    for term in settled.terms:
        ours = [int(methods[key][counts][term]) for counts in ("hpm_counts", "mpm_counts") for key in METHODS]
        *theirs, inclusion = paper.OZONE65_TERMS.get(term, (0,) * 7)
        if any(ours + theirs):
            counts = [" / ".join(map(str, side[start : start + 3])) for start in (0, 3) for side in (theirs, ours)]
            long_run = f"{settled.inclusion[term]:.4f} ({settled.inclusion_se[term]:.4f})"
            rows.append([term, *counts, f"{inclusion:.3f}" if inclusion else "", f"{first[term]:.3f}", long_run])
    gaps = pd.Series({term: abs(row[-1] - settled.inclusion[term]) for term, row in paper.OZONE65_TERMS.items()})
    print_table(
        "Ozone65: terms in the estimated HPM and MPM",
        ["Term", "In HPM", "ours", "In MPM", "ours", "Inclusion", "ours", "Long run (se)"],
        rows,
        "Each of the paper's columns is followed by ours. Counts are of ten runs, as Gibbs / BAS / SSBM, and inclusion "
        f"is of the first Gibbs run. The paper's differs from the long run by at most {gaps.max():.3f}, for "
        f"{gaps.idxmax()}; our first run by at most {(first - settled.inclusion).abs().max():.3f}.",
    )


def margins(result: Any) -> pd.Series:
    return (result.inclusion - 0.5).abs() / result.inclusion_se


def settle_mpm(example: Example) -> Any:
    """The first of the ever longer runs that leaves no term in doubt, or else the longest."""
    for iterations in CHAIN_LENGTHS:
        result = example.run(mpibvs.sample, iterations=iterations, replicates=10, seed=SEED, coefficients=False)
        if margins(result).min() >= MARGIN:
            break
    return result


def print_mpm(settled: Any, methods: Mapping[str, Any]) -> None:
    distance, terms = margins(settled), settled.mpm.terms
    found = ", ".join(
        f"{name} {sum(tuple(run['mpm']['terms']) == terms for run in methods[key]['replicates'])}"
        for key, name in METHODS.items()
    )
    verdict = "every term is" if distance.min() >= MARGIN else "NOT SETTLED: not every term is"
    print_table(
        "Ozone65: the median probability model",
        ["Closest terms", "Inclusion", "Standard error", "Standard errors from 0.5"],
        [
            [term, f"{settled.inclusion[term]:.5f}", f"{settled.inclusion_se[term]:.5f}", f"{distance[term]:.1f}"]
            for term in distance.nsmallest(5).index
        ],
        f"The MPM is {', '.join(terms)}. After ten Gibbs chains of {settled.settings['iterations']:,} sweeps, "
        f"{verdict} at least {MARGIN} standard errors from 0.5. Of the ten short runs, those that found it: {found}.",
    )


def ozone35(example: Example) -> None:
    exact = example.run(mpibvs.exact)
    methods = example.run(mpibvs.compare, iterations=10_000, replicates=10, seed=SEED, exact=exact).methods
    print_exact(exact)
    print_runs("Ozone35: ten runs of 10,000 iterations", methods, paper.OZONE35_RUNS)
    print_inclusion(exact, methods)


def ozone65(example: Example) -> bool:
    """Whether the best models are proven and the MPM is settled."""
    best = example.run(mpibvs.best)
    methods = example.run(mpibvs.compare, iterations=100_000, replicates=10, seed=SEED, exact=best).methods
    print(
        "The paper's Ozone65 table is not published, so ours is a reconstruction, and the two may differ by more than "
        "Monte Carlo error.\n"
    )
    print_best(best, methods)
    print_runs("Ozone65: ten runs of 100,000 iterations", methods, paper.OZONE65_RUNS)
    settled = settle_mpm(example)
    print_counts(methods, settled)
    print_mpm(settled, methods)
    return best.certified and margins(settled).min() >= MARGIN


def main() -> int:
    parser = new_parser(__doc__)
    parser.add_argument("data", type=Path, metavar="Ozone35.rda")
    parser.add_argument("--out", type=Path, default=Path("paper-results"), metavar="DIR", help="for the result files")
    parser.add_argument("--only", choices=("ozone35", "ozone65"), help="run one example")
    parser.add_argument("--ranks", type=int, metavar="N", help="by default every allowed core")
    options = parser.parse_args()
    rows = read_rows(options.data)
    options.out.mkdir(parents=True, exist_ok=True)
    rows.to_csv(options.out / "ozone178.csv", index=False, float_format="%g")
    if options.only != "ozone65":
        ozone35(Example("ozone35", rows, WEATHER, options.out, options.ranks))
    if options.only != "ozone35":
        return 0 if ozone65(Example("ozone65", rows, CALENDAR + WEATHER, options.out, options.ranks)) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
