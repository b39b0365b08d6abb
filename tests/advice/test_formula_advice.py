"""The advice on formulas and lists of terms, followed as typed."""

import numpy as np
import pandas as pd
import pytest
from advice.following import advised, call_in, flags_in, run
from advice.study import (
    STUDY,
    assert_gives,
    copied,
    in_a_folder_with_the_study,  # noqa: F401
    indicators,
    refusal_of,
)
from numpy.testing import assert_allclose
from oracle import solve, solve_fitted
from scipy.interpolate import CubicSpline
from scipy.special import expit

import mpibvs
from mpibvs.errors import InputError

pytestmark = pytest.mark.slow


def make_table():
    random = np.random.default_rng(3)
    table = STUDY.assign(f=np.resize(["a", "b", "c"], 60), h=np.resize(["u", "v"], 60), t=random.uniform(1, 3, 60))
    table["wind speed"] = random.normal(size=60)
    table["2"] = random.normal(size=60)
    table["x"] = table.c.mask(np.arange(60) % 5 == 0)
    table["count"] = random.poisson(table.t * np.exp(0.2 * table.a))
    table["won"] = random.binomial(5, expit(0.3 * table.a))
    return table.assign(lost=5 - table.won + np.arange(60) % 3)


T = make_table()


def analysed(formula, *flags, table=T):
    table.to_csv("table.csv", index=False)
    return run("exact table.csv --formula", formula, *flags)


def natural_spline(x):
    """A basis for the natural cubic splines with knots at the quartiles, less the constant."""
    knots = np.quantile(x, np.linspace(0, 1, 5))
    return CubicSpline(knots, np.eye(5), bc_type="natural")(x)[:, 1:]


# A formula, words of its refusal, the formula as those words mend it, and the columns of each term.
REWRITTEN = [
    ("y ~ a + wind speed", "in `backticks`", "y ~ a + `wind speed`", [T.a, T["wind speed"]]),
    ("y ~ a + abs(wind speed)", "in `backticks`", "y ~ a + abs(`wind speed`)", [T.a, T["wind speed"].abs()]),
    ("y ~ a + 2", "Put a name in `backticks`", "y ~ a + `2`", [T.a, T["2"]]),
    ("y ~ a + b/2", "a calculation inside I()", "y ~ a + I(b/2)", [T.a, T.b]),
    ("y ~ b + a > 0", "as in I(a > 0)", "y ~ b + I(a > 0)", [T.b, T.a > 0]),
    ("y ~ c + (a > 0 | b > 0)", "inside I()", "y ~ c + I(a > 0 | b > 0)", [T.c, (T.a > 0) | (T.b > 0)]),
    ("a + b", "as in 'y ~ a + b'", "y ~ a + b", [T.a, T.b]),
    ("y ~ a + cut(b, c(-9, 'a', 9))", "must be numbers", "y ~ a + cut(b, c(-9, 0, 9))", [T.a, T.b > 0]),
    ("y ~ a + b - 1", "Remove the '- 1'", "y ~ a + b", [T.a, T.b]),
    ("y ~ 0 + a + b", "or '+ 0'", "y ~ a + b", [T.a, T.b]),
    ("y ~ b + ns(a, 4, intercept=TRUE)", "Leave out that argument", "y ~ b + ns(a, 4)", [T.b, natural_spline(T.a)]),
    ("y ~ a + C(f, contr.helmert)", "Treatment and Sum", "y ~ a + C(f, Sum)", [T.a, np.transpose(indicators(T.f))]),
    (
        "y ~ a + I(f %in% c('a', 'b'))",
        "I(f == 'a' | f == 'b')",
        "y ~ a + I(f == 'a' | f == 'b')",
        [T.a, T.f.isin(["a", "b"])],
    ),
    (
        "y ~ a + I(is.na(x) | center(x) > 0)",
        "Compare the column itself",
        f"y ~ a + I(is.na(x) | x > {T.x.mean()})",
        [T.a, ~(T.x <= T.x.mean())],
    ),
    ("y ~ a + log(count)", "Change the transform", "y ~ a + log1p(count)", [T.a, np.log1p(T["count"])]),
    ("y ~ a + cut(b, c(-1, 0, 1))", "such as -Inf or Inf", "y ~ a + cut(b, c(-Inf, 0, Inf))", [T.a, T.b > 0]),
    (
        "y ~ a + cut(count, c(0, 1, 99))",
        "with include.lowest=TRUE in cut()",
        "y ~ a + cut(count, c(0, 1, 99), include.lowest=TRUE)",
        [T.a, T["count"] > 1],
    ),
    ("y ~ a + I(b * 1e90):I(c * 1e90)", "Rescale its columns", "y ~ a + b:c", [T.a, T.b * T.c]),
]


@pytest.mark.parametrize(("formula", "words", "mended", "terms"), REWRITTEN, ids=[case[0] for case in REWRITTEN])
def test_a_formula_mended_as_told(formula, words, mended, terms):
    assert words in analysed(formula).error()
    assert_gives(analysed(mended), solve(T.y, terms))


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("b^2", T.b**2),
        ("`wind speed`^3", T["wind speed"] ** 3),
        ("log(t)^2", np.log(T.t) ** 2),
        ("s(b)", natural_spline(T.b)),
        ("s(`wind speed`, k = 5)", natural_spline(T["wind speed"])),
        ("rms::rcs(log(t), 5)", natural_spline(np.log(T.t))),
        ("interaction(f, h)", np.transpose(indicators(T.f + T.h))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_term_is_replaced_by_the_one_that_is_spelt_out(term, columns):
    replacement = copied(r"write (.*)\.$", analysed(f"y ~ a + {term}").error())
    assert_gives(analysed(f"y ~ a + {replacement}"), solve(T.y, [T.a, columns]))


@pytest.mark.parametrize("term", ["s(b, by = c)", "te(b, c)"])
def test_a_smooth_keeps_its_second_variable(term):
    replacement = copied(r"write (.*)\.$", analysed(f"y ~ {term}").error())
    first = natural_spline(T.b)
    second = natural_spline(T.c) if term.startswith("te") else T[["c"]].to_numpy()
    product = (first[:, :, None] * second[:, None, :]).reshape(len(T), -1)
    # Only the model with every term is the same in any basis.
    full = next(model for model in analysed(f"y ~ {replacement}").json()["top"] if len(model["terms"]) == 3)
    assert full["log10_bf"] == pytest.approx(solve(T.y, [first, second, product]).log_bf[-1] / np.log(10))


def test_offset():
    refusal = analysed("count ~ a + b + offset(log(t))", "--family", "poisson").error()
    answer = analysed("count ~ a + b", "--family", "poisson", *advised(refusal, "--offset"))
    assert_gives(answer, solve_fitted(T["count"], [T.a, T.b], "poisson", offset=np.log(T.t)), 1e-6)
    response = call_in(analysed("y ~ a + b + offset(c - t)").error(), "I")
    assert_gives(analysed(f"{response} ~ a + b"), solve(T.y - T.c + T.t, [T.a, T.b]))


@pytest.mark.parametrize(("failures", "trials"), [("lost", T.won + T.lost), ("7 - won", 7)], ids=["column", "total"])
def test_cbind(failures, trials):
    refusal = analysed(f"cbind(won, {failures}) ~ a + b").error()
    flags = [*advised(refusal, "--family"), *advised(refusal, "--trials")]
    answer = analysed(f"{call_in(refusal, 'I')} ~ a + b", *flags)
    assert_gives(answer, solve_fitted(T.won, [T.a, T.b], "binomial", trials=trials), 1e-6)


def test_a_calculated_response():
    formula = copied(r"as in '(.*)'", analysed("a - b ~ c").error())
    assert_gives(analysed(formula), solve(T.a - T.b, [T.c]))


def test_a_lag_is_added_to_the_table():
    assert "Add that column to the table" in analysed("y ~ a + lag(b)").error()
    answer = analysed("y ~ a + before", table=T.assign(before=T.b.shift()))
    assert_gives(answer, solve(T.y[1:], [T.a[1:], T.b[:-1]]))


def test_an_infinite_cell_is_emptied():
    assert "leave the cell empty" in analysed("y ~ a + b", table=T.assign(b=T.b.mask(T.index == 0, np.inf))).error()
    answer = analysed("y ~ a + b", table=T.assign(b=T.b.mask(T.index == 0)))
    assert_gives(answer, solve(T.y[1:], [T.a[1:], T.b[1:]]))


@pytest.mark.parametrize(("term", "values"), [("x", T.x), ("exp(x)", np.exp(T.x))], ids=["column", "transform"])
def test_rows_are_kept_beside_is_na(term, values):
    note = analysed(f"y ~ a + is.na(x) + {term}").saying("is.na() never finds")
    answer = analysed(f"y ~ a + is.na(x) + {call_in(note, 'ifelse')}")
    assert_gives(answer, solve(T.y, [T.a, T.x.isna(), values.fillna(0)]))


def test_a_list_of_terms():
    command = "exact study.csv --response y --columns"
    refusal = refusal_of(command, "a + b")
    assert "with commas or start a formula with '~'" in refusal
    for columns in ("a,b", "~ a + b"):
        assert_gives(run(command, columns), solve(T.y, [T.a, T.b]))
    assert_gives(run(command, call_in(refusal, "I")), solve(T.y, [T.a + T.b]))
    assert "needs a column on each side" in refusal_of(command, "a,...")
    assert_gives(run(command, "a,...,c"), solve(T.y, [T.a, T.b, T.c]))
    assert "use '.' in --formula" in refusal_of(command, "~ . - c")
    assert_gives(run("exact study.csv --formula", "y ~ . - c"), solve(T.y, [T.a, T.b]))


def test_a_dot_shortens_a_formula(monkeypatch):
    monkeypatch.setattr("mpibvs.data.formulas.formula.MAX_CHARACTERS", 10)
    assert "Use '.' for every column" in refusal_of("exact study.csv --formula", "y ~ a + b + c")
    assert_gives(run("exact study.csv --formula", "y ~ ."), solve(T.y, [T.a, T.b, T.c]))


def test_fewer_interactions(monkeypatch):
    monkeypatch.setattr("mpibvs.data.formulas.variables.MAX_COLUMNS", 6)
    assert "Choose fewer candidates, interactions" in analysed("y ~ a*b*c").error()
    assert_gives(analysed("y ~ a*b + c"), solve(T.y, [T.a, T.b, T.c, T.a * T.b]))


def grouped(n_groups, size):
    """The groups' intercepts go with `a`, so leaving them out gives another answer. The slope of `a` is 0.5."""
    random = np.random.default_rng(4)
    group = np.repeat(np.arange(n_groups), size)
    n_rows = n_groups * size
    level = random.normal(scale=0.5, size=n_groups)[group]
    a = level + random.normal(size=n_rows)
    b = random.normal(size=n_rows)
    predictor = level + 0.5 * a
    responses = {
        "gaussian": predictor + random.normal(scale=2, size=n_rows),
        "poisson": random.poisson(np.exp(1.5 + predictor)),
        "binomial": random.binomial(1, expit(predictor)),
        "won": random.binomial(15, expit(predictor)),
    }
    names = {"g": group, "school": group // 2, "room": group % 2, "visit": np.arange(n_rows) % size}
    return pd.DataFrame({"a": a, "b": b, "n": 15, **responses, **names})


GROUP_TERMS = ["(1|g)", "(1 | g)", "(1||g)", "(1|factor(g))", "strata(g)", "cluster(g)", "frailty(g)", "s(g, bs='re')"]
NESTED_TERMS = ["(1|school/room)", "(1|school/g)", "(1|school) + (1|g)", "strata(school, room)"]


@pytest.mark.parametrize("term", GROUP_TERMS + NESTED_TERMS)
def test_small_groups_get_intercepts_in_a_normal_fit_and_never_in_a_logistic_one(term):
    table = grouped(20, 2)
    refusal = analysed(f"gaussian ~ a + b + {term}", table=table).error()
    answer = analysed("gaussian ~ a + b", *advised(refusal, "--always"), table=table)
    assert_gives(answer, solve(table.gaussian, [table.a, table.b], fixed=indicators(table.g)))
    refusal = analysed(f"binomial ~ a + b + {term}", "--family", "binomial", table=table).error()
    assert "No flag takes its place. These 20 groups have about 2 trials each" in refusal
    assert not flags_in(refusal)


@pytest.mark.parametrize(
    ("family", "response", "size", "trials"),
    [("poisson", "poisson", 2, None), ("binomial", "binomial", 40, None), ("binomial", "won", 2, "n")],
)
def test_intercepts_are_advised_where_they_leave_the_slope_right(family, response, size, trials):
    table = grouped(12, size)
    flags = ["--family", family, *(["--trials", trials] if trials else [])]
    refusal = analysed(f"{response} ~ a + b + (1|g)", *flags, table=table).error()
    answer = analysed(f"{response} ~ a + b", *flags, *advised(refusal, "--always"), table=table)
    fixed = indicators(table.g)
    truth = solve_fitted(table[response], [table.a, table.b], family, trials=15 if trials else 1, fixed=fixed)
    assert_gives(answer, truth, 1e-6)
    slope = answer.json()["conditional_coefficients"]["a"]
    assert abs(slope["mean"] - 0.5) < 3 * slope["sd"]


@pytest.mark.parametrize(
    ("flags", "is_advised"),
    [("--trials 15", True), ("--trials 2", False), ("--frequency n", True), ("--trials 2 --frequency n", True)],
)
def test_a_group_is_as_large_as_its_trials(flags, is_advised):
    refusal = analysed("binomial ~ a + (1|g)", "--family", "binomial", *flags.split(), table=grouped(12, 2)).error()
    assert flags_in(refusal) == (["--always"] if is_advised else [])


@pytest.mark.parametrize("formula", ["gaussian ~ a + b + (1|g) + (1|visit)", "gaussian ~ a + b | g + visit"])
def test_crossed_groups(formula):
    table = grouped(10, 4)
    answer = analysed("gaussian ~ a + b", *advised(analysed(formula, table=table).error(), "--always"), table=table)
    fixed = indicators(table.g) + indicators(table.visit)
    assert_gives(answer, solve(table.gaussian, [table.a, table.b], fixed=fixed))


def test_a_group_term_in_a_list():
    table = grouped(10, 4)
    refusal = analysed("gaussian ~ a + b", "--always", "(1|g)", table=table).error()
    answer = analysed("gaussian ~ a + b", *advised(refusal, "--always"), table=table)
    assert_gives(answer, solve(table.gaussian, [table.a, table.b], fixed=indicators(table.g)))


@pytest.mark.parametrize(
    ("term", "shape"),
    [("(a|g)", (5, 8)), ("(1 + a|g)", (5, 8)), ("s(g, a, bs='re')", (5, 8)), ("(1|g)", (30, 1)), ("(1|g)", (1001, 2))],
)
def test_where_no_flag_cures_none_is_named(term, shape):
    refusal = analysed(f"gaussian ~ a + {term}", table=grouped(*shape)).error()
    assert "No flag" in refusal and not flags_in(refusal)


@pytest.mark.parametrize("response", ["binomial", "label", "gaussian > 0", "I(gaussian > 0)"])
def test_a_response_of_two_values_counts_as_logistic_without_a_family(response):
    table = grouped(20, 2)
    table["label"] = table.binomial.map({0: "control", 1: "case"}).mask(table.index == 3)
    refusal = analysed(f"{response} ~ a + strata(g)", table=table).error()
    assert "exaggerate odds ratios" in refusal and not flags_in(refusal)


def test_the_trials_are_asked_for_before_the_groups_are_judged():
    refusal = analysed("cbind(won, n - won) ~ a + (1|g)", "--family", "binomial", table=grouped(12, 2)).error()
    assert "--trials" in refusal and "groups" not in refusal


def test_groups_that_are_not_in_the_table_get_no_advice():
    assert analysed("y ~ a + (1|clinic)").error().endswith("there are no random effects.")


def test_a_bar_may_be_a_logical_test():
    table = T.assign(u=T.a > 0, v=T.b > 0)
    for formula in ("y ~ c + (u | v)", "y ~ c + u | v"):
        assert "If it is a logical test, put it inside I()" in analysed(formula, table=table).error()
    assert_gives(analysed("y ~ c + I(u | v)", table=table), solve(T.y, [T.c, table.u | table.v]))


def test_the_matched_pairs(shared):
    path = shared / "cases/responses/pairs.csv"
    refusal = refusal_of(f"exact {path} --family binomial --formula", "y ~ a + b + c + d + (1|pair)")
    assert "exaggerate odds ratios" in refusal and not flags_in(refusal)


def test_python_is_given_the_keyword():
    table = grouped(10, 4)
    with pytest.raises(InputError) as refusal:
        mpibvs.exact(table, "gaussian ~ a + b + (1|g)", ranks=1)
    fit = mpibvs.exact(table, "gaussian ~ a + b", always=copied("always='(.*?)'", str(refusal.value)), ranks=1)
    truth = solve(table.gaussian, [table.a, table.b], fixed=indicators(table.g))
    assert_allclose(fit.inclusion, truth.inclusion, atol=1e-8)
