"""How often counts get the caution of overdispersion, and how well intervals cover once its advice is followed.

    python tools/check_dispersion.py [--tables N] [--seed S]

Coverage is that of the 95% interval for a true slope, in the model with every term.
"""

import math
import re
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from benchmarking import new_parser, print_table

import mpibvs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from simulated_counts import Study, cells, clumps, counts, litters, survival

CLEAN = {
    "A three-way table, with every product": cells,
    "The same, with products of two": partial(cells, formula="y ~ (A + B + D)^2"),
    "Poisson, 12 rows": partial(counts, n_rows=12),
    "Poisson, 200 rows with a mean of 0.2": partial(counts, level=-2, slope=1),
    "Times to an event": survival,
    "The same, three people a row": partial(survival, pooled=3),
    "Binomial, 2 to 60 trials": litters,
}
OVERDISPERSED = {
    "Variance 3m": clumps,
    "Variance m + m²/2, slope 0.5": partial(counts, shape=2),
    "Variance m + m²/2, slope 1": partial(counts, shape=2, slope=1),
    "The same, 50 rows": partial(counts, shape=2, slope=1, n_rows=50),
    "Beta-binomial, correlation 0.1": partial(litters, correlation=0.1),
}


def fit(study: Study, dispersion: str | None = None) -> mpibvs.ExactResult:
    settings = {"dispersion": dispersion, "draws": 0, "coefficients": False, "ranks": 1, "progress": False}
    return mpibvs.exact(study.frame, **study.settings, **settings)


def covers(study: Study, result: mpibvs.ExactResult) -> bool:
    lower, upper = result.coefficient_table("x1,x2,x3").loc["x1", ["lower", "upper"]]
    return bool(lower < study.slope < upper)


def outcomes(study: Study) -> list[bool]:
    """Whether there is a caution, and whether the slope is covered: with no flag, with `auto`, and as advised."""
    plain, auto = fit(study), fit(study, "auto")
    advice = re.search(r"Give dispersion=[ ']?(auto|[\d.e+]*\d)", plain.cautions.get("dispersion", ""))
    advised = plain
    if advice is not None:
        advised = auto if advice[1] == "auto" else fit(study, advice[1])
    return [advice is not None, *(covers(study, result) for result in (plain, auto, advised))]


def share(values: np.ndarray) -> str:
    mean = np.mean(values)
    return f"{mean:.1%} ± {100 * math.sqrt(mean * (1 - mean) / len(values)):.1f}"


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("--tables", type=int, default=500, metavar="N", help="of each kind")
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    generator = np.random.default_rng(options.seed)
    rows = []
    for name, make in OVERDISPERSED.items():
        found = np.array([outcomes(make(generator)) for _ in range(options.tables)])
        rows.append([name, *map(share, found.T)])
        print(rows[-1], file=sys.stderr)
    header = ["Counts of mean m", "Caution", "Coverage with no flag", "With `auto`", "As advised"]
    print_table(f"Overdispersed counts, {options.tables} tables of each kind", header, rows)
    rows = []
    for name, make in CLEAN.items():
        cautioned = np.array(["dispersion" in fit(make(generator)).cautions for _ in range(options.tables)])
        rows.append([name, f"{cautioned.sum()} of {options.tables}"])
    print_table("Counts that follow their family", ["Counts", "Cautions"], rows)
