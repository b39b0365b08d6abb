"""--subset gives what the table gives when the other rows are deleted."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from advice.following import run
from bed_reader import to_bed
from designs import open_reading, read_wide_table
from numpy.testing import assert_allclose, assert_array_equal

import mpibvs
from mpibvs.data.tables.complete_rows import BLOCK_ROWS
from mpibvs.data.tables.options import ReadOptions

QUIET = {"ranks": 1, "progress": False}


def make_table(n_rows=90):
    random = np.random.default_rng(4)
    table = pd.DataFrame(random.normal(size=(n_rows, 4)).round(3), columns=["a", "b", "m", "y"])
    table["y"] += 0.4 * table.a
    table["g"] = random.choice(list("uvw"), n_rows)
    table["k"] = random.integers(0, 4, n_rows)
    table["ok"] = random.random(n_rows) < 0.6
    table[".imp"] = np.arange(n_rows) % 3
    table.loc[::4, "m"] = np.nan
    table.loc[1::7, "g"] = None
    return table


TABLE = make_table()
CONDITIONS = {
    "a > -0.5": lambda t: t.a > -0.5,
    'g == "u"': lambda t: t.g == "u",
    'g != "u"': lambda t: t.g.isin(["v", "w"]),
    'g %in% c("u", "w") & k > 0': lambda t: t.g.isin(["u", "w"]) & (t.k > 0),
    '!g %in% c("u")': lambda t: ~t.g.isin(["u"]),
    "k %in% c(0, 2, 3)": lambda t: t.k != 1,
    "ok": lambda t: t.ok,
    "!ok | a > 1": lambda t: ~t.ok | (t.a > 1),
    "m > 0 | a > 0": lambda t: (t.m > 0) | (t.a > 0),
    "!(m > 0 & a > 0)": lambda t: (t.m <= 0) | (t.a <= 0),
    "is.na(m) | m < 0": lambda t: t.m.isna() | (t.m < 0),
    ".imp == 1": lambda t: t[".imp"] == 1,
    "abs(y) < 1": lambda t: t.y.abs() < 1,
}


def rows_used(data, subset):
    with open_reading(data, "y ~ a + b", subset=subset) as reading:
        return np.concatenate([block.rows for block in reading.blocks()])


@pytest.mark.parametrize("condition", CONDITIONS)
def test_the_rows_are_those_of_pandas_and_keep_their_numbers(condition):
    assert_array_equal(rows_used(TABLE, condition), 1 + np.flatnonzero(CONDITIONS[condition](TABLE)))


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_and_those_of_r(tmp_path):
    TABLE.assign(ok=np.where(TABLE.ok, "TRUE", "FALSE")).to_csv(path := tmp_path / "t.csv", index=False, na_rep="NA")
    script = [f"t <- read.csv('{path}')", *(f"cat(rownames(subset(t, {one})), '\\n')" for one in CONDITIONS)]
    printed = subprocess.run(["Rscript", "-"], input="\n".join(script), capture_output=True, text=True, check=True)
    for condition, line in zip(CONDITIONS, printed.stdout.splitlines(), strict=True):
        assert (rows_used(path, condition) - 1).tolist() == list(map(int, line.split())), condition


@pytest.mark.parametrize(
    ("command", "formula", "keywords"),
    [
        ("exact", "y ~ ns(a, df=3) + scale(b) + poly(m, 2) + g", {}),
        ("exact", "y ~ a + g", {"frequency": "k"}),
        ("exact", "ok ~ a + cut(b, 3) + g", {"family": "binomial"}),
        ("exact", "k ~ a + b + g", {"family": "poisson"}),
        ("best", "y ~ a + b + g", {}),
        ("sample", "y ~ a + b + g", {"iterations": 100, "seed": 1}),
    ],
)
def test_everything_is_learnt_from_the_subset(command, formula, keywords):
    analyse, kept = getattr(mpibvs, command), TABLE[(TABLE.a > -0.8) & TABLE.g.isin(["v", "w"])]
    found = analyse(TABLE, formula, subset='a > -0.8 & g != "u"', **keywords, **QUIET).to_json()
    expected = analyse(kept, formula, **keywords, **QUIET).to_json()
    for key in ("fingerprint", "n_obs", "n_dropped", "hpm", "inclusion", "coefficients"):
        assert found.get(key) == expected.get(key)
    assert found["subset"] == 'a > -0.8 & g != "u"'
    assert any(f"holds in {len(kept)} of the table's 90 rows" in note for note in found["notes"])


def test_faults_outside_the_subset_do_no_harm():
    inside = TABLE.a > 0
    table = TABLE.assign(b=TABLE.b.astype(object).where(inside, "refused"), w=np.where(inside, 1.0, -1.0))
    found = mpibvs.exact(table, "y ~ log(a) + b", weights="w", subset="a > 0", **QUIET)
    assert_allclose(found.inclusion, mpibvs.exact(TABLE[inside], "y ~ log(a) + b", **QUIET).inclusion)


def test_a_column_that_the_subset_makes_constant_is_left_out():
    result = mpibvs.exact(TABLE[["a", "g", "y"]], response="y", subset="g == 'u'", **QUIET)
    assert result.terms == ["a"]
    assert "Left out as constant: 'g'." in result.notes


def test_a_factor_is_compared_by_its_labels():
    assert_array_equal(rows_used(TABLE.astype({"k": "category"}), "k == 2"), rows_used(TABLE, "k == 2"))


def test_a_row_of_totals_is_still_skipped(tmp_path):
    table = TABLE[["a", "b", "y", "k"]].abs()
    pd.concat([table, table.sum().to_frame().T]).to_csv(path := tmp_path / "t.csv", index=False)
    assert len(rows_used(path, "k > 0")) == (table.k > 0).sum()


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_subset_that_begins_late_in_a_long_file(ending, tmp_path):
    table, path = make_table(3 * BLOCK_ROWS).assign(place=np.arange(3 * BLOCK_ROWS)), tmp_path / f"t.{ending}"
    getattr(table, f"to_{ending}")(path, index=False)
    kept = table[(table.place > 7000) & (table.k > 0)]
    with (
        open_reading(path, "y ~ a + k", subset="place > 7000 & k > 0") as found,
        open_reading(kept, "y ~ a + k") as truth,
    ):
        assert_allclose(found.design.root, truth.design.root)


def test_a_wide_table(tmp_path):
    random = np.random.default_rng(1)
    x, samples = random.integers(0, 3, (30, 10_020)), [f"p{row}" for row in range(30)]
    to_bed(tmp_path / "g.bed", x.astype(float), {"iid": samples})
    people = pd.DataFrame({"IID": samples, "y": random.normal(size=30), "age": np.arange(30) % 7})
    people.to_csv(tmp_path / "people.csv", index=False)
    options = ReadOptions(phenotype=tmp_path / "people.csv")
    wide = read_wide_table(tmp_path / "g.bed", response="y", subset="age > 1", options=options)
    kept = x[people.age > 1]
    assert_allclose(wide.columns.centred(slice(None)), (kept - kept.mean(axis=0)).T, atol=1e-12)
    assert_allclose(wide.rows.values[-1], people.y[people.age > 1])


def test_predictions_are_for_every_new_row_and_the_summary_names_the_subset(tmp_path):
    TABLE.to_csv(path := tmp_path / "t.csv", index=False)
    assert run(f"exact {path} --formula 'y ~ a' --subset 'k > 0' --out {tmp_path}/fit.nc").status == 0
    assert run(f"predict {tmp_path}/fit.nc {path}").csv()["mean"].notna().sum() == len(TABLE)
    assert "subset k > 0" in " ".join(mpibvs.load(tmp_path / "fit.nc").summary().split())


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("a > 100", "holds in none of the 90 rows"),
        (f"a == {TABLE.a[0]}", "Too few rows"),
        ("k", "not true or false"),
        ("C(k)", "not true or false"),
        ("k = 1", "== for equality"),
        ("a > 0 and b > 0", "& for and"),
        ("g == u", "no column 'u'.*words in quotes"),
        ('g == "x"', "never 'x'"),
        ("g > 1", "must be numeric"),
        ("m != NA", r"compares with NA.*is\.na\(x\)"),
        ("k == 1 | 2", "plain number.*%in%"),
        ("scale(a) > 0", "learnt from the rows"),
        (TABLE.a > 0, "as text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "values",
)
def test_what_is_no_condition_is_refused(subset, message):
    with pytest.raises(mpibvs.InputError, match=message):
        mpibvs.exact(TABLE, "y ~ a", subset=subset, **QUIET)
