"""The speed of enumeration under size limits, factors, heredity and dependent columns, beside the plain rate.

    python tools/bench_spaces.py            every section
    python tools/bench_spaces.py shapes

Times are of one core, without start-up. A long job is timed on a few of its shards, evenly spaced.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from benchmarking import Bench, engine_seconds, figure, new_parser, on_one_core, print_table, run_sections, simulated

import mpibvs

TIMED_SHARDS = 4
VARIANTS = {
    "`g`": {"prior": "g", "coefficients": False},
    "`robust`": {"prior": "robust", "coefficients": False},
    "`g`, coefficients": {"prior": "g", "coefficients": True},
    "`robust`, coefficients": {"prior": "robust", "coefficients": True},
}


class Case(NamedTuple):
    frame: pd.DataFrame
    settings: dict[str, Any]
    share: int = 1  # one part in so many is timed

    def model_seconds(self, **variant: Any) -> float:
        parts = self.share * TIMED_SHARDS
        shards = [(part, parts) for part in range(self.share // 2, parts, self.share)] if self.share > 1 else [None]
        results = [on_one_core(mpibvs.exact, self.frame, shard=one, **self.settings, **variant) for one in shards]
        return sum(map(engine_seconds, results)) / sum(result.facts["n_models"] for result in results)


def numbers(n_terms: int) -> pd.DataFrame:
    return simulated(500, n_terms, 5, 0.5, 0.3)


def with_factors(n_factors: int, n_numbers: int) -> pd.DataFrame:
    frame = numbers(n_factors + n_numbers)
    return frame.assign(**{name: pd.qcut(frame[name], 3, list("abc")) for name in frame.columns[1 : n_factors + 1]})


def shapes(bench: Bench) -> None:
    less, wide, variables = bench.size((0, 800, 7), (12, 100, 5))
    cases = {
        "plain": Case(numbers(29 - less), {}),
        f"{38 - less} terms, `--max-size {14 - less // 2}`": Case(numbers(38 - less), {"max_size": 14 - less // 2}, 97),
        f"{wide} terms, `--max-size 3`": Case(numbers(wide), {"max_size": 3}),
        f"{30 - less} factors of three levels": Case(with_factors(30 - less, 0), {}, 13),
        f"{21 - less} such factors and 9 numbers": Case(with_factors(21 - less, 9), {}, 7),
        f"{variables} variables, `--quadratic --heredity`": Case(
            numbers(variables), {"quadratic": True, "heredity": True}
        ),
    }
    if bench.options.quick:  # the spaces are then so small that some shards would be empty
        cases = {name: case._replace(share=1) for name, case in cases.items()}
    seconds = bench.fastest(
        {
            (name, column): functools.partial(case.model_seconds, **variant)
            for column, variant in VARIANTS.items()
            for name, case in cases.items()
        },
        2,
    )
    rows = [["Plain terms, models a second", *(figure(1 / seconds["plain", column]) for column in VARIANTS)]]
    for name in list(cases)[1:]:
        rows.append([name, *(f"1/{seconds[name, column] / seconds['plain', column]:.1f}" for column in VARIANTS)])
    print_table("The share of the plain rate", ["Job", *VARIANTS], rows)


def restrictions(bench: Bench) -> None:
    n_terms = bench.size(32, 22)
    frame, sizes = bench.ozone(n_terms), range(4, n_terms - 3, 3)
    even = "size:" + ",".join(str(1 - size % 2) for size in range(n_terms + 1))
    cases = {"None": {}, "Even sizes alone": {"model_prior": even}}
    cases |= {f"`--max-size {size}`": {"max_size": size} for size in sizes}
    counts = {}

    def job_seconds(name: str) -> float:
        result = on_one_core(mpibvs.exact, frame, coefficients=False, **cases[name])
        counts[name] = result.facts["n_models"]
        return engine_seconds(result)

    seconds = bench.fastest({name: functools.partial(job_seconds, name) for name in cases}, 2)
    print_table(
        f"Restrictions on the first {n_terms} terms of Ozone35",
        ["Restriction", "Share of the models", "Share of the time"],
        [[name, figure(counts[name] / 2**n_terms), figure(seconds[name] / seconds["None"])] for name in cases],
    )


def dependent(bench: Bench) -> None:
    frame = numbers(bench.size(29, 20))
    noise = np.random.default_rng(2).normal(size=(3, len(frame)))
    cases = {"None": frame}
    for name, gap in {"exact": 0.0, "to 1e-6": 1e-6, "to 1e-3": 1e-3}.items():
        copies = {f"x{j + 1}": frame[f"x{3 * j + 9}"] + gap * noise[j] for j in range(3)}
        cases[f"Three copies, {name}"] = frame.assign(**copies)
        cases[f"A sum of eight, {name}"] = frame.assign(x1=frame.iloc[:, 3:11].sum(axis=1) + gap * noise[0])
    seconds = bench.fastest(
        {name: functools.partial(Case(one, {}).model_seconds, coefficients=False) for name, one in cases.items()}, 2
    )
    print_table(
        f"Dependent columns among {frame.shape[1] - 1}",
        ["Dependence", "Of the plain rate"],
        [[name, f"{seconds['None'] / each:.2f}"] for name, each in seconds.items()],
    )


if __name__ == "__main__":
    run_sections(new_parser(__doc__), [shapes, restrictions, dependent])
