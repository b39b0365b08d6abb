"""How often the checks on the data speak of clean tables, and how often they name a row that was spoilt.

    python tools/check_cautions.py [--tables N]

Each table has ten columns, of which three have an effect, and 20, 100 or 1,000 rows.
"""

import warnings
from collections.abc import Callable

import numpy as np
from benchmarking import new_parser, print_table

import mpibvs

Draw = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]
LAWS: dict[str, Draw] = {
    "normal": lambda random, shape: random.normal(size=shape),
    "0 or 1, with 5% ones": lambda random, shape: (random.random(shape) < 0.05) * 1.0,
    "exponential": lambda random, shape: random.exponential(size=shape),
    "lognormal": lambda random, shape: random.lognormal(size=shape),
    "t with 5 df": lambda random, shape: random.standard_t(5, shape),
}
CASES = [
    *((columns, "normal", "nothing") for columns in list(LAWS)[:4]),
    ("normal", "t with 5 df", "nothing"),
    ("normal", "normal", "-999 in a column"),
    ("normal", "normal", "a response 30 sd out"),
]
ROWS = (20, 100, 1000)


def is_cautioned(random: np.random.Generator, n_obs: int, columns: str, errors: str, spoilt: str) -> bool:
    x = LAWS[columns](random, (n_obs, 10))
    y = x[:, :3].sum(axis=1) / 2 + LAWS[errors](random, (n_obs,))
    x[0, 0] = -999 if "column" in spoilt else x[0, 0]
    y[0] += 30 * ("response" in spoilt)
    return bool(mpibvs.exact(x, y, ranks=1, top=1, draws=0, progress=False).cautions)


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("--tables", type=int, default=200, metavar="N", help="for each cell")
    count, random, rows = parser.parse_args().tables, np.random.default_rng(0), []
    warnings.simplefilter("ignore")
    for case in CASES:
        shares = (np.mean([is_cautioned(random, n_obs, *case) for _ in range(count)]) for n_obs in ROWS)
        rows.append([*case, *(f"{share:.1%}" for share in shares)])
    print_table("Tables with a caution", ["Columns", "Errors", "Spoilt", *(f"{n:,} rows" for n in ROWS)], rows)
