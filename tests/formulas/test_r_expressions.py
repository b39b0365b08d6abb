"""round(), is.na() and comparisons as the response, against R where it is installed and against pandas."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from designs import read_design
from numpy.testing import assert_allclose, assert_array_equal
from oracle import solve, solve_fitted

import mpibvs
from mpibvs.data.design.new_rows import encode
from mpibvs.data.formulas.expressions import parse_variable
from mpibvs.data.formulas.transforms import evaluate
from mpibvs.data.tables import complete_rows
from mpibvs.errors import InputError

needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")


def make_table():
    random = np.random.default_rng(20)
    table = pd.DataFrame(random.normal(size=(80, 4)).round(3), columns=["y", "a", "x", "z"])
    table["status"] = random.integers(1, 4, 80)
    table["grade"] = random.choice(["low", "mid", "high"], 80)
    table["s"] = random.integers(0, 2, 80)
    table.loc[::4, "x"] = np.nan
    table.loc[::6, "z"] = np.nan
    table.loc[1::7, "grade"] = None
    return table


TABLE = make_table()

# A term, and its value in each row. NaN marks the rows that it costs.
TERMS = {
    "is.na(x)": lambda t: t.x.isna(),
    "is.na(grade)": lambda t: t.grade.isna(),
    "I(!is.na(x))": lambda t: t.x.notna(),
    "is.na(x + z)": lambda t: t.x.isna() | t.z.isna(),
    "is.na(grade == 'low')": lambda t: t.grade.isna(),
    "ifelse(is.na(x), 0, x)": lambda t: t.x.fillna(0),
    "ifelse(is.na(x), z, x)": lambda t: t.x.fillna(t.z),
    "ifelse(is.na(x), 0, scale(x))": lambda t: ((t.x - t.x.mean()) / t.x.std()).fillna(0),
    "I(is.na(x) | x > 0)": lambda t: ~(t.x <= 0),
    "I(!is.na(grade) & grade == 'high')": lambda t: t.grade.isin(["high"]),
    "I(is.na(x) & z > 0)": lambda t: (1.0 * (t.x.isna() & (t.z > 0))).mask(t.x.isna() & t.z.isna()),
    "I(is.na(x) * z)": lambda t: t.x.isna() * t.z,
    "I(a * !s)": lambda t: t.a * (1 - t.s),
    "I(a * !s - 1)": lambda t: t.a * t.s,  # R negates all of s - 1
    "round(3 * a)": lambda t: (3 * t.a).round(),
    "round(100 * a, digits = -2)": lambda t: 100 * t.a.round(),
}


@pytest.mark.parametrize("term", TERMS)
def test_a_row_is_dropped_only_where_the_value_of_a_term_is_missing(term, tmp_path, monkeypatch):
    monkeypatch.setattr(complete_rows, "BLOCK_ROWS", 7)
    path = tmp_path / "table.csv"
    TABLE.to_csv(path, index=False)
    expected = TERMS[term](TABLE).astype(float)
    for source in (TABLE, str(path)):
        design = read_design(source, f"y ~ {term}")
        assert design.n_obs == expected.notna().sum()
        assert design.means[0] == pytest.approx(expected.mean(), abs=1e-12)
        assert_allclose(encode(design, source).matrix[:, 0], expected, atol=1e-12)


def from_r(script, table):
    done = subprocess.run(
        ["Rscript", "-e", f"d <- read.csv('stdin', na.strings = ''); {script}"],
        input=table.to_csv(index=False),
        capture_output=True,
        text=True,
        check=True,
    )
    return pd.read_csv(io.StringIO(done.stdout))


@needs_r
def test_the_terms_are_those_of_model_matrix():
    formulas = ", ".join(f"~ {term}" for term in TERMS)
    column = "function(f) model.matrix(f, model.frame(f, d, na.action = na.pass))[, 2]"
    theirs = from_r(f"write.csv(sapply(list({formulas}), {column}), row.names = FALSE)", TABLE)
    for term, name in zip(TERMS, theirs, strict=True):
        ours = encode(read_design(TABLE, f"y ~ {term}"), TABLE).matrix[:, 0]
        assert_allclose(ours, theirs[name], atol=1e-12, err_msg=term)


def rounded(values, digits):
    return evaluate(parse_variable(f"round(x, {digits})", ["x"]).tree, {"x": np.asarray(values, float)})


def test_round_gives_the_examples_of_rs_help_page():
    assert_array_equal(rounded([-1.5, -0.5, 0.5, 1.5, 2.5], 0), [-2, 0, 0, 2, 2])
    assert_array_equal(rounded([0.15, 0.25, 0.35], 1), [0.1, 0.2, 0.3])
    assert_array_equal(rounded([1e300, np.nan, 0.1], 300), [1e300, np.nan, 0.1])


@needs_r
def test_round_settles_halves_as_r_does():
    values = np.arange(-20_000, 20_000, 5) / 1000
    table = pd.DataFrame({"x": np.append(values, 1000 * values)})
    script = "write.csv(sapply(-2:3, function(k) sprintf('%.17g', round(d$x, k))), row.names = FALSE)"
    theirs = from_r(script, table)
    for digits, name in zip(range(-2, 4), theirs, strict=True):
        assert_allclose(rounded(table.x, digits), theirs[name], rtol=1e-14)


def test_a_stored_result_predicts_rows_with_missing_values(tmp_path):
    fit = mpibvs.exact(TABLE, "y ~ is.na(x) + ifelse(is.na(x), 0, x) + is.na(grade) + z", ranks=1)
    fit.save(tmp_path / "fit.nc")
    columns = np.column_stack([TABLE.x.isna(), TABLE.x.fillna(0), TABLE.grade.isna(), TABLE.z])
    used = TABLE.z.notna()
    truth = solve(TABLE.y[used], list(columns[used].T))
    assert_allclose(fit.inclusion, truth.inclusion, atol=1e-10)
    predicted = mpibvs.load(tmp_path / "fit.nc").predict(TABLE)["mean"]
    assert_allclose(predicted, truth.mean[0] + columns @ truth.mean[1:], atol=1e-10)


def test_missing_values_are_part_of_the_fingerprint():
    def fingerprint(table):
        return read_design(table, "y ~ is.na(grade) + ifelse(is.na(x), 0, x)").fingerprint

    assert fingerprint(TABLE) != fingerprint(TABLE.assign(grade=TABLE.grade.shift()))
    assert fingerprint(TABLE) == fingerprint(TABLE.assign(x=TABLE.x.fillna(0).mask(TABLE.x.isna(), -np.nan)))


@pytest.mark.parametrize(
    ("response", "holds"),
    [
        ("status == 2", TABLE.status == 2),
        ("(status != 2)", TABLE.status != 2),
        ('grade == "high"', (TABLE.grade == "high").mask(TABLE.grade.isna())),
        ("y > -0.3", TABLE.y > -0.3),
        ("y > 0.5^2", TABLE.y > 0.25),
        ("abs(y) >= 1 | status == 1", (TABLE.y.abs() >= 1) | (TABLE.status == 1)),
        ("!is.na(x)", TABLE.x.notna()),
        ("is.na(grade)", TABLE.grade.isna()),
    ],
)
def test_a_comparison_is_a_response(response, holds):
    table = TABLE[["a", "s", *(name for name in ("status", "grade", "y", "x") if name in response)]]
    used = holds.notna()
    truth = solve_fitted(holds[used], [table.a[used], table.s[used]], "binomial")
    for request in ({"formula": f"{response} ~ ."}, {"response": response}):
        fit = mpibvs.exact(table, family="binomial", ranks=1, **request)
        assert list(fit.inclusion.index) == ["a", "s"]
        assert_allclose(fit.inclusion, truth.inclusion, atol=1e-6)
        assert_allclose(fit.coefficients["mean"].iloc[-2:], truth.mean[1:], atol=1e-6)


def test_a_package_may_be_named():
    expected = encode(read_design(TABLE, "y ~ ns(a, 3)"), TABLE).matrix
    assert_array_equal(encode(read_design(TABLE, "y ~ splines::ns(a, 3)"), TABLE).matrix, expected)
    assert_array_equal(encode(read_design(TABLE, response="y", columns="splines::ns(a, 3)"), TABLE).matrix, expected)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("grade == 'hihg' ~ a", "Did you mean 'high'"),
        ("0 < y < 1 ~ a", "single comparisons"),
        ("(y > 0) + s ~ a", "one response"),
        ("y | s ~ a", "no meaning"),
        ("y ~ round(a, 0.5)", "whole number"),
        ("y ~ ifelse(is.na(x) | scale(x) > 1, 0, x)", "Compare the column itself"),
    ],
)
def test_refusals(formula, words):
    with pytest.raises(InputError, match=words):
        read_design(TABLE, formula)
