"""Small seeded results of every kind, each made once."""

import functools

import numpy as np
import pandas as pd
import pytest

import mpibvs

ODD_NAMES = [
    "<script>document.title='run'</script>",
    "$x_1$ & 5% $\\oops",
    "=1+1",
    "温度が高い日" * 6,
    "\x1b[31mred",
    "long name " * 8 + "A" + " long name" * 8,
    "long name " * 8 + "B" + " long name" * 8,
    "[1]\\input{x}#~^",
]


def simulated(names, rows=60, effects=(1.0, -0.5, 0.25)):
    generator = np.random.default_rng(1)
    frame = pd.DataFrame(generator.normal(size=(rows, len(names))), columns=list(names))
    signal = frame.iloc[:, : len(effects)] @ np.array(effects[: len(names)])
    return frame.assign(y=signal + generator.normal(size=rows))


def numbered(count):
    return [f"x{index}" for index in range(count)]


@pytest.fixture(scope="session")
def three_terms(tmp_path_factory):
    """A file with a missing value in one row, and a space in its name."""
    frame, path = simulated("abc"), tmp_path_factory.mktemp("report") / "my data.csv"
    frame.loc[3, "b"] = np.nan
    frame.to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def made(three_terms):
    """The result of that name."""
    twelve, odd, noise = simulated(numbered(12)), simulated(ODD_NAMES), simulated("abc", 400, ())
    structured = simulated("abc").assign(f=list("uvw") * 20, w=np.linspace(1, 2, 60))
    structured["y"] += 2.0 * (structured["f"] == "v")
    short = {"iterations": 400, "seed": 7}
    sparse = {"model_prior": "beta-binomial", "start": "null", "seed": 7, "replicates": 2}
    recipes = {
        "exact": lambda: ("exact", three_terms, {}),
        "one": lambda: ("exact", simulated("a"), {"top": 1}),
        "twelve": lambda: ("exact", twelve, {"coefficients": False}),
        "skipping": lambda: ("exact", twelve, {"tolerance": 0.2}),
        "odd": lambda: ("exact", odd, {}),
        "factor": lambda: ("exact", structured, {"always": "a", "weights": "w", "columns": "b,c,f"}),
        "shard": lambda: ("exact", three_terms, {"shard": "0/2"}),
        "dry-run": lambda: ("exact", three_terms, {"dry_run": True}),
        "gibbs": lambda: ("sample", three_terms, {"prior": "robust", "draw_g": True, "swaps": False, **short}),
        "odd gibbs": lambda: ("sample", odd, short),
        "unmixed": lambda: ("sample", twelve, {"iterations": 10, "replicates": 1, "draws": 0, "seed": 7}),
        "wide": lambda: ("sample", simulated(numbered(2000), 100), {"iterations": 20, **sparse}),
        "bas": lambda: ("sample", twelve, {"method": "bas", "iterations": 50, "seed": 7}),
        "compare": lambda: ("compare", twelve, {"exact": make("twelve"), "replicates": 4, "top": 20, **short}),
        "odd compare": lambda: ("compare", odd, {"exact": make("odd"), **short}),
        "counts": lambda: ("compare", simulated(numbered(65), 100), {"replicates": 3, **short}),
        "null compare": lambda: ("compare", noise, {"replicates": 1, "methods": "ssbm", "top": 1, **short}),
        "best": lambda: ("best", twelve, {"top": 20}),
        "estimated best": lambda: ("best", three_terms, {"prior": "robust", "gibbs": make("gibbs")}),
    }

    @functools.cache
    def make(name):
        command, data, settings = recipes[name]()
        return getattr(mpibvs, command)(data, response="y", ranks=1, progress=False, **settings)

    return make


def pytest_generate_tests(metafunc):
    if "any_name" in metafunc.fixturenames:
        names = "exact,one,odd,factor,shard,dry-run,gibbs,odd gibbs,unmixed,wide,bas,compare,odd compare,counts"
        metafunc.parametrize("any_name", [*names.split(","), "null compare", "skipping", "best", "estimated best"])


@pytest.fixture(autouse=True)
def _notes_are_expected(recwarn):
    """A run's notes arrive as warnings. Any other warning, such as a missing glyph, is a fault."""
    yield
    assert not [str(one.message) for one in recwarn if one.category in (UserWarning, RuntimeWarning)]
