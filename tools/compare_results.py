"""Whether this checkout gives the same results as another, bit for bit.

    python tools/compare_results.py ../other                    every job
    python tools/compare_results.py ../other wide poisson       the jobs with either word in their names
    python tools/compare_results.py ../other --keep golden      keep the other's outputs there, and reuse them

Each checkout runs the same small seeded jobs in a process of its own, through the released interface alone. This one
also opens the files that the other saved. The report has two parts:

- Differences: a number or a name that changed, and anything that is missing or new. These make the exit status 1.
- Texts that differ. A message may be reworded, so these are only shown. Those whose figures changed are marked.

Times are left out. Bits are comparable only on one machine, with one set of libraries.
"""

import argparse
import contextlib
import difflib
import functools
import io
import json
import numbers
import os
import pickle
import re
import subprocess
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parents[1]

# What was seen of one job. It maps a path such as "result/to_json/hpm/terms" to an array, a text or a list of names.
Outputs = dict[str, Any]


# The data


def study(rows: int = 150) -> pd.DataFrame:
    """Fourteen correlated columns, two factors, and a response of each kind."""
    random = np.random.default_rng(1)
    columns = random.normal(size=(rows, 14)) + 0.6 * random.normal(size=(rows, 1))
    frame = pd.DataFrame(columns, columns=[f"x{number}" for number in range(1, 15)])
    frame["f"] = random.choice(["a", "b", "c"], rows)
    frame["h"] = random.choice(["p", "q", "r", "s"], rows)
    signal = 0.7 * frame.x1 - 0.5 * frame.x2 + 0.25 * frame.x5 + 0.6 * (frame.f == "b")
    chance = 1 / (1 + np.exp(-signal))
    frame["w"] = random.uniform(0.5, 2, rows)
    frame["copies"] = random.integers(1, 5, rows)
    frame["total"] = random.integers(3, 12, rows)
    frame["y"] = signal + random.normal(size=rows)
    frame["case"] = random.binomial(1, chance)
    frame["answer"] = np.where(frame.case == 1, "yes", "no")
    frame["successes"] = random.binomial(frame.total, chance)
    frame["events"] = random.poisson(frame.w * np.exp(0.5 + signal / 2))
    frame["bursts"] = random.poisson(np.exp(1 + signal / 2) * random.gamma(2, 0.5, rows))
    frame["marker"] = ((frame.case == 1) & (frame.x3 > 0.8)).astype(int)  # it separates some of the cases
    frame["divided"] = (frame.x1 > 0).astype(int)  # x1 separates it completely
    return frame


def untidy() -> pd.DataFrame:
    """The study with missing values, an outlier, a copied column and a collinear one."""
    frame = study()
    frame.loc[::4, "x3"] = np.nan
    frame.loc[7, "x4"] = 999
    frame["x6"] = frame.x1
    frame["x7"] = frame.x2 + frame.x5
    return frame


@functools.cache
def genotypes(columns: int, rows: int = 100, family: str = "gaussian") -> pd.DataFrame:
    """Allele counts in blocks of five that are nearly alike, of which two affect `y`."""
    random = np.random.default_rng(2)
    alleles = (random.random((2, rows, columns // 5)) < 0.3).repeat(5, axis=2)
    counts = (alleles ^ (random.random(alleles.shape) < 0.02)).sum(axis=0, dtype=np.int8)
    response = 2.0 * counts[:, 3] - 1.6 * counts[:, columns // 2] + random.normal(size=rows)
    if family == "binomial":
        response = (response + 1.5 * random.normal(size=rows) > np.median(response)).astype(int)
    frame = pd.DataFrame(counts, columns=[f"v{number}" for number in range(columns)])
    return frame.assign(y=response)


def plink(columns: int) -> str:
    """Write genotypes, a few of them missing, with a table of phenotypes. Returns the name of the .bed file."""
    from bed_reader import to_bed

    frame = genotypes(columns)
    random = np.random.default_rng(3)
    counts = frame.drop(columns="y").to_numpy(float, copy=True)
    counts[random.random(counts.shape) < 0.005] = np.nan
    people = [f"person{row}" for row in range(len(frame))]
    places = np.arange(columns)
    variants = {"sid": list(frame.columns[:-1]), "chromosome": 1 + places // 4000, "bp_position": 500 * places}
    to_bed("study.bed", counts, {"iid": people, **variants})
    phenotypes = pd.DataFrame({"IID": people, "trait": frame.y, "age": random.normal(50, 10, len(frame))})
    phenotypes.to_csv("people.csv", index=False)
    return "study.bed"


# The jobs


class Job:
    """One call of an analysis. `data` is the data, or a function that makes them."""

    def __init__(self, command: str, formula: str | None = None, data: Any = study, **settings: Any) -> None:
        self.command = command
        self.formula = formula
        self.source = data
        self.settings = {"ranks": 1, "progress": False, "top": 30}
        if command != "best":
            self.settings |= {"seed": 1, "draws": 200}
        if command in ("sample", "compare"):
            self.settings |= {"iterations": 200, "replicates": 2}
        self.settings |= settings

    @functools.cached_property
    def data(self) -> Any:
        return self.source() if callable(self.source) else self.source

    def run(self, **more: Any) -> Any:
        import mpibvs

        return getattr(mpibvs, self.command)(data=self.data, formula=self.formula, **self.settings, **more)

    def predict(self, result: Any, **options: Any) -> pd.DataFrame:
        """For some of the rows that were fitted."""
        if isinstance(self.data, pd.DataFrame):
            return result.predict(self.data.iloc[1:4], **options)
        if "phenotype" in self.settings:
            options["phenotype"] = self.settings["phenotype"]
        return result.predict(self.data, **options)


class Sharded(Job):
    """An enumeration in three shards, one of which is merged from its file."""

    def run(self, **more: Any) -> Any:
        import mpibvs

        parts = [Job.run(self, shard=(part, 3), out=f"shard{part}.nc") for part in range(3)]
        return mpibvs.merge([parts[0], "shard1.nc", parts[2]])


class Referring(Job):
    """A job that takes the result of another, as `compare` takes that of `exact`."""

    def run(self, **more: Any) -> Any:
        if self.command == "compare":
            return super().run(exact=Job("exact", self.formula).run())
        return super().run(gibbs=Job("sample", self.formula).run())


def on(response: str, count: int, more: str = "") -> str:
    """A formula of the first so many columns of the study."""
    return f"{response} ~ " + " + ".join(f"x{number}" for number in range(1, count + 1)) + more


def normal_jobs() -> dict[str, Job]:
    plain = on("y", 14)
    small = on("y", 8)
    factors = on("y", 8, " + f + h")
    products = "y ~ x1*x2 + x1*f + x3 + I(x3^2)"
    weather = "wind,humidity,temp_sandburg,inversion_height,visibility"
    ozone = {"data": "la-ozone", "response": "ozone", "columns": weather, "quadratic": True}
    few_rows = {"data": functools.partial(genotypes, 60, 30), "model_prior": "beta-binomial"}
    jobs = {
        "exact-plain": Job("exact", plain),
        "exact-ozone": Job("exact", **ozone),
        "exact-g": Job("exact", small, g=50, model_prior="bernoulli:0.2", term_prior="x3=0.9"),
        "exact-beta-binomial": Job("exact", plain, model_prior="beta-binomial", max_size=5),
        "exact-factors": Job("exact", factors),
        "exact-heredity": Job("exact", products, heredity=True),
        "exact-transforms": Job("exact", "y ~ poly(x1, 2) + bs(x2, df=4) + log(w) + scale(x3)"),
        "exact-groups": Job("exact", small, group="pair=x2,x3"),
        "exact-always": Job("exact", factors, always="x1,f"),
        "exact-weights": Job("exact", small, weights="w"),
        "exact-frequency": Job("exact", small, frequency="copies"),
        "exact-subset": Job("exact", small, subset="x9 > -0.5"),
        "exact-untidy": Job("exact", small, untidy),
        "exact-tolerance": Job("exact", **ozone, tolerance=0.01),
        "exact-tolerance-factors": Job("exact", factors, tolerance=0.05, prior="robust"),
        "exact-shards": Sharded("exact", plain),
        "exact-one-shard": Job("exact", plain, shard=(1, 3), out="part.nc"),
        "exact-no-coefficients": Job("exact", plain, coefficients=False),
        "exact-dry-run": Job("exact", plain, dry_run=True),
        "best-ozone": Job("best", **ozone),
        "best-factors": Job("best", factors, prior="robust"),
        "best-heredity": Job("best", products, heredity=True),
        "best-gibbs": Referring("best", small),
        "sample-tempered": Job("sample", **ozone),
        "sample-two-ranks": Job("sample", plain, ranks=2),  # of `exact`, the last bits depend on the ranks' pace
        "sample-untempered": Job("sample", plain, tempering=False, thin=2),
        "sample-no-swaps": Job("sample", plain, tempering=False, swaps=False, start="full"),
        "sample-factors": Job("sample", factors, prior="robust"),
        "sample-heredity": Job("sample", products, heredity=True),
        "sample-collinear": Job("sample", small, untidy),
        "sample-draw-g": Job("sample", small, prior="hyper-g", draw_g=True),
        "sample-excluded-sizes": Job("sample", small, model_prior="size:1,0,1,0,0,1,0,0,1"),
        "sample-few-rows": Job("sample", "y ~ .", **few_rows),
        "sample-target-se": Job("sample", plain, target_se=0.005),
        "sample-bas": Job("sample", plain, method="bas"),
        "sample-bas-factors": Job("sample", factors, method="bas", burn_in=100),
        "sample-ssbm": Job("sample", plain, method="ssbm"),
        "sample-dry-run": Job("sample", plain, dry_run=True),
        "compare-plain": Job("compare", plain),
        "compare-exact": Referring("compare", small, iterations=60),
    }
    for prior in ("zellner-siow", "hyper-g", "hyper-g-n", "robust", "intrinsic", "beta-prime", "eb-local", "bic"):
        jobs[f"exact-prior-{prior}"] = Job("exact", on("y", 10), prior=prior)
    return jobs


def likelihood_jobs() -> dict[str, Job]:
    binomial = {"family": "binomial"}
    poisson = {"family": "poisson"}
    cases = {
        "binomial-binary": (on("answer", 6, " + f"), binomial | {"event": "yes"}),
        "binomial-trials": (on("successes", 6), binomial | {"trials": "total", "prior": "robust"}),
        "binomial-separated": (on("case", 5, " + marker"), binomial),
        "binomial-frequency": (on("case", 6), binomial | {"frequency": "copies", "always": "x1"}),
        "poisson-offset": (on("events", 6, " + f"), poisson | {"offset": "log(w)"}),
        "poisson-dispersion": (on("bursts", 6), poisson | {"dispersion": "auto"}),
    }
    jobs = {}
    for name, (formula, settings) in cases.items():
        jobs[f"{name}-exact"] = Job("exact", formula, **settings)
        jobs[f"{name}-sample"] = Job("sample", formula, **settings)
        jobs[f"{name}-best"] = Job("best", formula, **settings | {"prior": "bic"})
    jobs["binomial-divided-exact"] = Job("exact", on("divided", 4), prior="bic", **binomial)
    jobs["binomial-bas"] = Job("sample", on("case", 10), method="bas", burn_in=100, **binomial)
    jobs["poisson-shards"] = Sharded("exact", on("events", 8), **poisson)
    return jobs


def wide_jobs() -> dict[str, Job]:
    """Up to 10,000 candidates a wide result has arrays over them all. Past that, it has them over its held terms."""
    jobs = {}
    for family in ("gaussian", "binomial"):
        settings = {"response": "y", "family": family, "iterations": 100}
        narrower = functools.partial(genotypes, 5100, family=family)
        wider = functools.partial(genotypes, 10_500, family=family)
        jobs[f"wide-5100-{family}"] = Job("sample", None, narrower, model_prior="bernoulli:0.0005", **settings)
        jobs[f"wide-10500-{family}"] = Job("sample", None, wider, **settings)
    trait = {"phenotype": "people.csv", "response": "trait", "always": "age"}
    jobs["wide-plink"] = Job("sample", None, functools.partial(plink, 10_500), iterations=100, **trait)
    jobs["exact-plink"] = Job("exact", None, functools.partial(plink, 10), **trait)
    return jobs


def refusals() -> dict[str, Job]:
    """Settings that do not go together, and responses that do not suit their family."""
    normal = on("y", 5)
    binary = on("case", 5)
    counts = on("events", 5)
    wide = {"data": functools.partial(genotypes, 10_500), "response": "y"}
    jobs = {
        "shard-tolerance": Job("exact", normal, shard=(0, 2), out="no.nc", tolerance=0.1),
        "shard-range": Job("exact", normal, shard=(2, 2), out="no.nc"),
        "time-limit": Job("exact", normal, time_limit=100),
        "formula-response": Job("exact", normal, response="y"),
        "no-response": Job("exact"),
        "unknown-column": Job("exact", "y ~ x1 + x99"),
        "unknown-keyword": Job("exact", normal, priors="g"),
        "unknown-prior": Job("exact", normal, prior="robsut"),
        "unknown-family": Job("exact", normal, family="gamma"),
        "g-robust": Job("exact", normal, prior="robust", g=5),
        "term-prior": Job("exact", normal, model_prior="beta-binomial", term_prior="x1=0.5"),
        "size-weights": Job("exact", normal, model_prior="size:1,1"),
        "too-many-models": Job("exact", "y ~ .", functools.partial(genotypes, 70)),
        "normal-trials": Job("exact", normal, trials="total"),
        "normal-offset": Job("exact", normal, offset="w"),
        "normal-event": Job("exact", normal, event="1"),
        "normal-dispersion": Job("exact", normal, dispersion="auto"),
        "normal-text": Job("exact", on("h", 5)),
        "negative-weights": Job("exact", normal, weights="x9"),
        "fractional-frequency": Job("exact", normal, frequency="w"),
        "empty-subset": Job("exact", normal, subset="x1 > 100"),
        "draw-fixed-g": Job("sample", normal, draw_g=True),
        "bas-target-se": Job("sample", normal, method="bas", target_se=0.01),
        "bas-tempering": Job("sample", normal, method="bas", tempering=True),
        "ssbm-thin": Job("sample", normal, method="ssbm", thin=2),
        "ssbm-draw-g": Job("sample", normal, method="ssbm", prior="hyper-g", draw_g=True),
        "few-iterations": Job("sample", normal, iterations=3),
        "unknown-method": Job("compare", normal, methods="gibbs,nuts"),
        "binomial-weights": Job("exact", binary, family="binomial", weights="w"),
        "binomial-tolerance": Job("exact", binary, family="binomial", tolerance=0.1),
        "binomial-draw-g": Job("sample", binary, family="binomial", prior="hyper-g", draw_g=True),
        "binomial-continuous": Job("exact", normal, family="binomial"),
        "binomial-levels": Job("exact", on("h", 5), family="binomial"),
        "binomial-event": Job("exact", on("answer", 5), family="binomial", event="maybe"),
        "binomial-few-trials": Job("exact", on("successes", 5), family="binomial", trials=2),
        "binomial-no-trials": Job("exact", on("successes", 5), family="binomial"),
        "binomial-best": Job("best", binary, family="binomial"),
        "poisson-compare": Job("compare", counts, family="poisson"),
        "binomial-divided": Job("exact", on("divided", 4), family="binomial"),
        "binomial-constant": Job("exact", binary, family="binomial", subset="case == 1"),
        "poisson-negative": Job("exact", normal, family="poisson"),
        "poisson-fractions": Job("exact", on("w", 5), family="poisson"),
        "poisson-trials": Job("exact", counts, family="poisson", trials="total"),
        "poisson-event": Job("exact", counts, family="poisson", event="1"),
        "wide-exact": Job("exact", **wide),
        "wide-best": Job("best", **wide),
        "wide-compare": Job("compare", **wide),
        "wide-bas": Job("sample", **wide, method="bas"),
        "wide-uniform": Job("sample", **wide, model_prior="uniform"),
        "wide-group": Job("sample", **wide, group="pair=v1,v2"),
        "wide-heredity": Job("sample", **wide, heredity=True),
        "wide-term-prior": Job("sample", **wide, term_prior="v1=0.5"),
        "wide-draw-g": Job("sample", **wide, prior="hyper-g", draw_g=True),
    }
    return {f"refusal-{name}": job for name, job in jobs.items()}


# These run in order, in one folder that holds the study.
COMMAND_LINES = (
    "exact study.csv --response y --columns x1,...,x8,f --ranks 1 --out fit.nc",
    "exact la-ozone --response ozone --ranks 1 --json --model hpm --level 0.9",
    "sample study.csv --response case --columns x1,...,x6 --family binomial --iterations 200 --seed 1 --ranks 1",
    "best study.csv --response y --columns x1,...,x8 --ranks 1 --top 5 --json",
    "exact study.csv --response y --columns x1,...,x8 --ranks 1 --shard 0/2 --out first.nc",
    "exact study.csv --response y --columns x1,...,x8 --ranks 1 --shard 1/2 --out second.nc",
    "merge first.nc second.nc --json",
    "merge first.nc",
    "show fit.nc --model x1,f",
    "predict fit.nc study.csv --interval mean",
    "draws fit.nc --count 5 --seed 1",
    "export fit.nc --table coefficients --out table.tex",
    "exact study.csv --response y --shard 0/2",
    "exact absent.csv --response y",
    "show study.csv",
)


# What is looked at

MEMBERS = (
    *("terms", "held_terms", "n_obs", "notes", "cautions", "settings", "input_columns", "arrays", "held_arrays"),
    *("facts", "hpm", "mpm", "top", "residuals", "inclusion", "prior_inclusion", "dimension", "inclusion_log10_bf"),
    *("inclusion_bf_bound", "log10_evidence", "log10_sum_bf", "credible_sets", "coefficients", "covariance"),
    *("joint_inclusion", "skipped_mass", "proven", "inclusion_bounds", "dimension_bounds", "renormalised_inclusion"),
    *("inclusion_se", "diagnostics", "methods", "certified"),
)
TABLES = (
    *("comparison", "counts", "methods", "accuracy", "inclusion", "sets", "top", "dimension", "joint"),
    *("coefficients", "ratios", "model", "residuals", "diagnostics"),
)
TIMES = {"seconds", "rate", "expected_seconds"}
TIME_IN_TEXT = re.compile(r"(under )?\b[\d.,]+(e[+-]\d+)? (s\b|min\b|(\w+ )?a second)")
FIGURE = re.compile(r"\d+(?:[.,]\d+)*(?:e[+-]?\d+)?")
MANY_KEYS = 40  # a longer mapping is over terms, and is compared as one array
MANY_CELLS = 10**6  # of a larger array, which is mostly zeros, only the other cells are kept


def flatten_array(path: str, array: np.ndarray) -> Iterator[tuple[str, Any]]:
    if array.dtype.kind not in "biuf":
        cells = array.ravel().tolist()
        yield path, [repr(cell) for cell in cells]
    elif array.size > MANY_CELLS:
        places = np.flatnonzero(array)
        yield f"{path}/shape", np.array(array.shape)
        yield f"{path}/places", places
        yield path, array.ravel()[places]
    else:
        yield path, np.array(array)


def flatten_text(path: str, text: str) -> Iterator[tuple[str, Any]]:
    """JSON is opened. A single word is a name, which must not change, and the rest is prose."""
    if text.startswith(("{", "[")):
        with contextlib.suppress(ValueError):
            yield from flatten(path, json.loads(text))
            return
    if len(text.split()) > 1:
        yield path, TIME_IN_TEXT.sub("TIME", text)
    else:
        yield path, [str(text)]


def flatten(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The leaves of a value with their paths, in types that need no mpibvs to unpickle."""
    if isinstance(value, str):
        yield from flatten_text(path, value)
    elif isinstance(value, np.ndarray | np.generic | numbers.Number):
        yield from flatten_array(path, np.asarray(value))
    elif isinstance(value, pd.Series):
        yield from flatten(path, value.to_frame())
    elif isinstance(value, pd.DataFrame):
        yield f"{path}/index", [str(label) for label in (*value.index.names, *value.index.tolist())]
        yield f"{path}/columns", [str(label) for label in value.columns.tolist()]
        if value.shape[1] > MANY_KEYS:
            yield from flatten_array(path, value.to_numpy())
        else:
            for name, column in value.items():
                yield from flatten_array(f"{path}/{name}", column.to_numpy())
    elif isinstance(value, Mapping):
        if len(value) > MANY_KEYS and all(isinstance(part, numbers.Number) for part in value.values()):
            yield from flatten(path, pd.Series(value))
            return
        for key, part in value.items():
            yield from flatten(f"{path}/{key}", "TIME" if key in TIMES else part)
    elif hasattr(value, "_asdict"):
        yield from flatten(path, value._asdict())
    elif isinstance(value, list | tuple):
        if all(isinstance(part, numbers.Number) for part in value):
            yield from flatten_array(path, np.array(value))
        elif all(isinstance(part, str) and " " not in part for part in value):
            yield path, [str(part) for part in value]
        else:
            for place, part in enumerate(value):
                yield from flatten(f"{path}/{place}", part)
    else:
        yield path, [repr(value)]


def attempt(outputs: Outputs, path: str, call: Callable[[], Any], keep: bool = True) -> Any:
    """Record what the call gives, or its error, and what it warns of. Returns None after an error."""
    import mpibvs

    value = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", mpibvs.MpibvsWarning)
        try:
            value = call()
            if keep:
                outputs.update(flatten(path, value))
        except mpibvs.MpibvsError as error:
            outputs[f"{path}/error"] = ["InputError" if isinstance(error, mpibvs.InputError) else "MpibvsError"]
            outputs[f"{path}/message"] = str(error)
        except Exception as error:  # a fault, which should not hide the other differences
            outputs[f"{path}/fault"] = [f"{type(error).__name__}: {error}"]
    for place, warning in enumerate(caught):
        outputs.update(flatten(f"{path}/warning/{place}", str(warning.message)))
    return value


def look_at_result(result: Any, job: Job) -> Outputs:
    """Everything that a user can ask of a result."""
    named = result.held_terms[1:4]
    calls = {
        "class": lambda: type(result).__name__,
        "to_json": result.to_json,
        "summary": result.summary,
        "coefficient_table": result.coefficient_table,
        "coefficient_table(hpm)": lambda: result.coefficient_table("hpm"),
        "coefficient_table(named)": lambda: result.coefficient_table(named, level=0.8),
        "showing": lambda: result.showing(level=0.9, model=named).to_json(),
        "predict": lambda: job.predict(result),
        "predict(hpm)": lambda: job.predict(result, model="hpm", interval="mean"),
    }
    if not_held := sorted(set(result.terms) - set(result.held_terms)):
        calls["coefficient_table(not held)"] = lambda: result.coefficient_table(not_held[:2])
        calls["showing(not held)"] = lambda: result.showing(model=not_held[:2]).to_json()
    for name in MEMBERS:
        if name in dir(result):
            calls[name] = functools.partial(getattr, result, name)
    for name in TABLES:
        calls[f"table({name})"] = functools.partial(result.table, name)
    if "draws" in dir(result):
        calls["draws"] = lambda: result.draws(20, seed=1)
        calls["probability"] = lambda: result.probability(result.hpm.terms)
        calls["expectation"] = lambda: result.expectation(len)
    outputs: Outputs = {}
    for name, call in calls.items():
        attempt(outputs, name, call)
    return outputs


def stored_content(path: Path) -> dict[str, Any]:
    """A result file as any netCDF reader sees it."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        content = {"attributes": vars(file)}
        for name, variable in file.variables.items():
            content[name] = {"values": variable[...], "dimensions": variable.dimensions, "attributes": vars(variable)}
    return content


def holds_the_same(first: Path, second: Path) -> bool:
    """Whether two result files are alike but for their times, so that there is no need to load both."""
    if not second.exists():
        return False
    one, other = (dict(flatten("", stored_content(path))) for path in (first, second))
    return one.keys() == other.keys() and not any(difference(one[path], other[path]) for path in one)


def under(prefix: str, outputs: Outputs) -> Outputs:
    return {f"{prefix}/{path}": value for path, value in outputs.items()}


def look_at_file(path: Path, job: Job) -> Outputs:
    import mpibvs

    outputs: Outputs = {}
    loaded = attempt(outputs, "load", lambda: mpibvs.load(path), keep=False)
    if loaded is not None:
        outputs |= look_at_result(loaded, job)
    return outputs


def look_at_job(name: str, job: Job, saved: Path, others_file: Path | None) -> Outputs:
    """Run the job and save its result. The other checkout, which is given no file of another, opens its own."""
    outputs: Outputs = {}
    result = attempt(outputs, "run", job.run, keep=False)
    if result is None:
        return outputs
    if name.startswith("refusal"):
        return outputs | {"run/error": ["none"]}
    outputs |= under("result", look_at_result(result, job))
    attempt(outputs, "save", lambda: result.save(saved))
    if not saved.exists():
        return outputs
    attempt(outputs, "file", lambda: stored_content(saved))
    loaded = look_at_file(saved, job)
    outputs |= under("loaded", loaded)
    if others_file is not None and not holds_the_same(saved, others_file):
        loaded = look_at_file(others_file, job)
    return outputs | under("loaded-from-other", loaded)


def look_at_command_line() -> Outputs:
    from mpibvs.cli import main

    study().to_csv("study.csv", index=False)
    outputs: Outputs = {}
    for place, line in enumerate(COMMAND_LINES):
        command = line.split()[0]
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()) as said:
            status = main(line.split())
        output = printed.getvalue()
        if status == 0 and command in ("predict", "draws"):
            output = pd.read_csv(io.StringIO(output), float_precision="round_trip")
        outputs.update(flatten(f"{place}-{command}", {"status": status, "stdout": output}))
        outputs[f"{place}-{command}/stderr"] = TIME_IN_TEXT.sub("TIME", said.getvalue())
    attempt(outputs, "table.tex", Path("table.tex").read_text)
    return outputs


def all_jobs() -> dict[str, Job]:
    return normal_jobs() | likelihood_jobs() | wide_jobs() | refusals()


def record(checkout: Path, folder: Path, others_folder: Path | None, names: list[str]) -> None:
    """In the process of one checkout, write each job's outputs and result file into the folder."""
    import mpibvs

    if not Path(mpibvs.__file__).is_relative_to(checkout):
        raise SystemExit(f"mpibvs was imported from {mpibvs.__file__}, and not from {checkout}.")
    jobs = all_jobs()
    for name in names:
        saved = folder / f"{name}.nc"
        saved.unlink(missing_ok=True)
        others_file = None if others_folder is None else others_folder / saved.name
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            if name == "command-line":
                outputs = look_at_command_line()
            else:
                outputs = look_at_job(name, jobs[name], saved, others_file)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(outputs))


def record_in(checkout: Path, folder: Path, others_folder: Path | None, names: list[str]) -> None:
    """Call `record` in a new process, which imports mpibvs from the checkout."""
    folder.mkdir(parents=True, exist_ok=True)
    code = "import pickle, sys, compare_results; compare_results.record(*pickle.load(sys.stdin.buffer))"
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(checkout), str(HERE / "tools")]),
        "PYTHONHASHSEED": "0",
        "OPENBLAS_NUM_THREADS": "1",
        "COLUMNS": "100",
    }
    arguments = pickle.dumps((checkout, folder, others_folder, names))
    if subprocess.run([sys.executable, "-P", "-c", code], input=arguments, env=environment).returncode:
        raise SystemExit(f"The jobs could not be run in {checkout}.")


# The report


def array_difference(there: np.ndarray, here: np.ndarray) -> str | None:
    if (there.shape, there.dtype) != (here.shape, here.dtype):
        return f"{there.dtype}{list(there.shape)} became {here.dtype}{list(here.shape)}"
    if there.tobytes() == here.tobytes():
        return None
    old = there.astype(float).ravel()
    new = here.astype(float).ravel()
    unequal = (there != here).ravel() | (np.signbit(old) != np.signbit(new))
    unequal &= ~(np.isnan(old) & np.isnan(new))
    if not unequal.any():
        return None
    old, new = old[unequal], new[unequal]
    with np.errstate(all="ignore"):
        relative = np.abs(new - old) / np.maximum(np.abs(old), np.abs(new))
    relative = np.where(old == new, 0, np.nan_to_num(relative, nan=np.inf))
    worst = relative.argmax()
    return f"{len(old)} of {there.size} differ, relatively by up to {relative[worst]:.2g}: {old[worst]} to {new[worst]}"


def difference(there: Any, here: Any) -> str | None:
    """How two leaves differ, if they do."""
    if there is None:
        return f"new: {here!s:.150}" if isinstance(here, list) else "new"
    if here is None:
        return "missing"
    if type(there) is not type(here):
        return f"{there!r:.80} became {here!r:.80}"
    if isinstance(there, np.ndarray):
        return array_difference(there, here)
    if there == here:
        return None
    if len(there) != len(here):
        return f"{len(there)} entries became {len(here)}: {there!s:.100} to {here!s:.100}"
    changed = [f"{old} became {new}" for old, new in zip(there, here, strict=True) if old != new]
    return f"{len(changed)} of {len(there)} differ: {changed[0]}"


def text_changes(there: str, here: str, context: int = 4) -> Iterator[str]:
    """Each run of changed words, as `[-old-] {+new+}` among a few of its neighbours."""
    old, new = there.split(), here.split()
    if old == new:
        yield "(only the spacing differs)"
        return
    for group in difflib.SequenceMatcher(None, old, new).get_grouped_opcodes(context):
        pieces = []
        figures_before = []
        figures_after = []
        for kind, old_start, old_end, new_start, new_end in group:
            before = " ".join(old[old_start:old_end])
            after = " ".join(new[new_start:new_end])
            pieces.append(before if kind == "equal" else f"[-{before}-] {{+{after}+}}")
            figures_before += FIGURE.findall(before)
            figures_after += FIGURE.findall(after)
        mark = "" if sorted(figures_before) == sorted(figures_after) else "FIGURES: "
        yield mark + " ".join(pieces)


def report(names: list[str], others_folder: Path, own_folder: Path, limit: int, new_keys: list[str]) -> int:
    """Print what differs. Returns the number of differences, prose aside."""
    places_of_text = defaultdict(list)
    n_compared = 0
    n_differences = 0
    for name in names:
        there = pickle.loads((others_folder / f"{name}.pickle").read_bytes())
        here = pickle.loads((own_folder / f"{name}.pickle").read_bytes())
        lines = []
        for path in here | there:
            n_compared += 1
            old, new = there.get(path), here.get(path)
            if old is None and not set(new_keys).isdisjoint(path.split("/")):
                continue
            if isinstance(old, str) and isinstance(new, str):
                if old != new:
                    for change in text_changes(old, new):
                        places_of_text[change].append(f"{name}/{path}")
            elif found := difference(old, new):
                lines.append(f"  {path}: {found}")
        if lines:
            lines.sort(key=lambda line: "/fault: " not in line)  # a fault explains the rest
            print(f"{name}: {len(lines)} differences", *lines[:limit], sep="\n")
        n_differences += len(lines)
    if places_of_text:
        print("\nTexts that differ")
    for change, places in places_of_text.items():
        print(f"  {places[0]} ({len(places)} in all)\n    {change:.600}")
    print(f"\n{len(names)} jobs, {n_compared:,} values: {n_differences:,} differences, {len(places_of_text)} in texts.")
    return n_differences


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path, metavar="OTHER_CHECKOUT")
    parser.add_argument("words", nargs="*", metavar="WORD", help="run only the jobs with one of these in their names")
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="for the other's outputs; empty it if a job changes"
    )
    parser.add_argument("--limit", type=int, default=12, metavar="N", help="differences shown for each job (12)")
    parser.add_argument("--new", action="append", default=[], metavar="KEY", help="a key that is new on purpose")
    options = parser.parse_intermixed_args()
    known = [*all_jobs(), "command-line"]
    names = [name for name in known if any(word in name for word in options.words or [""])]
    if not names:
        parser.error(f"no job has such a name; they are {', '.join(known)}")
    with tempfile.TemporaryDirectory() as scratch:
        others_folder = (options.keep or Path(scratch, "there")).resolve()
        own_folder = Path(scratch, "here")
        if lacking := [name for name in names if not (others_folder / f"{name}.pickle").exists()]:
            record_in(options.other.resolve(), others_folder, None, lacking)
        record_in(HERE, own_folder, others_folder, names)
        return 1 if report(names, others_folder, own_folder, options.limit, options.new) else 0


if __name__ == "__main__":
    sys.exit(main())
