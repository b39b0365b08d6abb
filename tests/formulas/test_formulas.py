"""Formulas against formulaic's own model matrices and against NumPy, and new rows against the training rows."""

import json
import shutil
import subprocess
from dataclasses import replace

import formulaic
import numpy as np
import pandas as pd
import pytest
from designs import read_design
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mpibvs
from mpibvs.data.design.new_rows import encode
from mpibvs.data.tables import complete_rows
from mpibvs.data.tables.options import ReadOptions
from mpibvs.errors import InputError, suggestion

_random = np.random.default_rng(4)
TABLE = pd.DataFrame(_random.uniform(1, 3, (60, 5)), columns=["y", "a", "b", "c", "w"]).assign(
    f=np.repeat(["mid", "low", "top"], 20), g=["u", "v"] * 30, dose=[5, 10, 20] * 20
)


def matrix(formula, table=TABLE, **settings):
    """The design columns, checked to be the ones that the design summarises."""
    design = read_design(table, formula, **settings)
    values = encode(design, table).matrix
    centred = values - values.mean(axis=0)
    root = design.root[:, :-1]
    assert_allclose(root.T @ root, centred.T @ centred, rtol=1e-11, atol=1e-10)
    return design, values


@pytest.mark.parametrize(
    "terms",
    [
        "a * b * c - a:b",
        "(a + b + c)**2",
        "a / b + c %in% a",
        "np.log(a) + I(b**2) + {a / c} + exp(b):c",
        "f + C(dose) + a",
        "C(f, contr.treatment(base='top')) + C(g, contr.sum)",
        "C(f, levels=['top', 'mid', 'low'])",
        "center(a) + scale(b) + poly(c, 3) + poly(a, 2, raw=True)",
        "scale(np.log(center(a) + 5))",
    ],
)
def test_columns_are_formulaics_when_read_in_blocks(terms, monkeypatch):
    monkeypatch.setattr(complete_rows, "BLOCK_ROWS", 7)
    expected = formulaic.model_matrix(terms, TABLE, context={}).to_numpy(float)[:, 1:]
    assert_allclose(matrix(f"y ~ {terms}")[1], expected, rtol=1e-12, atol=1e-13)


_sums = st.recursive(
    st.sampled_from(["a", "b", "c", "w"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+*:-"), inner)
        | st.builds("({} + {})**{}".format, inner, inner, st.integers(1, 3)).map("({})".format)
    ),
    max_leaves=6,
)


@given(_sums)
def test_terms_are_those_that_formulaic_expands(terms):
    expected = {frozenset(map(str, term.factors)) for term in formulaic.Formula(f"0 + dose + {terms}")}
    design = read_design(TABLE, f"y ~ dose + {terms}")
    assert {frozenset(name.split(":")) for name in design.term_names} == expected


def test_notation_from_r_and_awkward_names():
    table = TABLE.rename(columns={"a": "M.F", "b": "wind speed", "c": "lambda", "w": "wind_speed"})
    formula = "log(y) ~ I(1 + M.F^2) + log(`wind speed` / wind_speed, 2) + sqrt(lambda) + `wind speed` + I(lambda > 2)"
    design, values = matrix(formula, table)
    a, b, c, w = TABLE.a, TABLE.b, TABLE.c, TABLE.w
    assert_allclose(values, np.column_stack([1 + a**2, np.log2(b / w), np.sqrt(c), b, c > 2]), atol=1e-15)
    assert (design.response, design.term_names[3]) == ("log(y)", "wind speed")
    assert design.means[-1] == pytest.approx(np.log(TABLE.y).mean(), rel=1e-14)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y~.", "a b c f g dose"),
        ("log(y) ~ . - b - f", "a c g dose"),
        ("y ~ . + C(dose)", "a b c f g C(dose)"),
        ("y ~ (. - f - g - dose)^2", "a b c a:b a:c b:c"),
        ("y~.:a-a:f-a:g-a:dose", "a b:a c:a"),
        ("y ~ b:a + 1 + a:b + a", "a b:a"),
    ],
)
def test_dot_is_every_column_but_the_response_and_the_weights(formula, names):
    assert read_design(TABLE, formula, weights="w").term_names == names.split()


def test_two_thousand_names_in_one_formula():
    table = pd.DataFrame(np.random.default_rng(5).normal(size=(6, 2001))).add_prefix("x")
    design = read_design(table, "x0 ~ " + " + ".join(table.columns[1:]))
    assert design.term_names == list(table.columns[1:])
    assert design.root.shape == (5, 2001)


def test_parents_are_the_marginal_candidates():
    design = read_design(TABLE, "y ~ a*b*f + I(a^2) + I(a**3) + I(a * c) + log(b)", always="b")
    parents = {term.name: {design.term_names[j] for j in term.parents} for term in design.terms}
    assert parents == {
        "a": set(),
        "f": set(),
        "I(a^2)": {"a"},
        "I(a**3)": {"a", "I(a^2)"},
        "I(a * c)": {"a"},
        "log(b)": set(),
        "a:b": {"a"},
        "a:f": {"a", "f"},
        "b:f": {"f"},
        "a:b:f": {"a", "f", "a:b", "a:f", "b:f"},
    }


@given(st.permutations(["low", "mid", "top"]), st.permutations(["u", "v"]))
def test_no_term_depends_on_the_order_of_levels(f_levels, g_levels):
    def projections(table):
        design, values = matrix("y ~ f * g * a", table)
        for block in np.split(values, np.cumsum([len(term.columns) for term in design.terms])[:-1], axis=1):
            basis = np.linalg.qr(np.column_stack([np.ones(len(block)), block]))[0]
            yield basis @ basis.T

    reordered = TABLE.assign(f=pd.Categorical(TABLE.f, f_levels), g=pd.Categorical(TABLE.g, g_levels))
    assert read_design(reordered, "y ~ f").columns == [f"f[T.{level}]" for level in f_levels[1:]]
    assert_allclose(list(projections(reordered)), list(projections(TABLE)), atol=1e-12)


def projection(columns):
    left, lengths, _ = np.linalg.svd(np.column_stack([np.ones(len(columns)), columns]), full_matrices=False)
    basis = left[:, lengths > 1e-9]
    return basis @ basis.T


@pytest.mark.parametrize("terms", ["f / a", "f:a", "f / g", "f:g", "f:a + g:a", "f / g / a", "a %in% f + b", "f:g:a"])
def test_a_product_without_its_margin_has_a_column_a_level(terms):
    design, values = matrix(f"y ~ {terms}")
    expected = formulaic.model_matrix(terms, TABLE).to_numpy(float)[:, 1:]
    assert (values.shape, design.notes) == (expected.shape, ())
    assert_allclose(projection(values), projection(expected), atol=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("dose & a > 2", lambda t: t.a > 2),
        ("a > 2 & b > 2 | dose == 5", lambda t: ((t.a > 2) & (t.b > 2)) | (t.dose == 5)),
        ("dose == 5 || a > 2 && b != 2", lambda t: (t.dose == 5) | (t.a > 2)),
        ("!a > 2 & !(b > 2)", lambda t: (t.a <= 2) & (t.b <= 2)),
        ("(a > 2) & (b > 2) & c > 2", lambda t: (t.a > 2) & (t.b > 2) & (t.c > 2)),
        (
            "ifelse(f == 'top', a, ifelse(g != 'u', 1, -b))",
            lambda t: t.a.where(t.f == "top", (-t.b).where(t.g == "u", 1)),
        ),
    ],
)
def test_logic_binds_as_in_r(text, expected):
    assert_array_equal(matrix(f"y ~ I({text})")[1][:, 0], expected(TABLE))


AS_IN_R = [
    *("bs(a)", "bs(a, df = 6)", "bs(a, knots = c(1.5, 2), degree = 2)", "bs(log(a), 5, Boundary.knots = c(0.1, 1))"),
    *("ns(a, 1)", "ns(a, df = 4)", "ns(a, knots = 2, Boundary.knots = c(1.2, 2.8))"),
    *("cut(a, 3)", "cut(dose, c(-Inf, 5, 10, Inf))", "cut(dose, c(5, 10, 20), right = FALSE, include.lowest = TRUE)"),
    *("cut(a, c(0, 2, 9), labels = c('lo', 'hi'))", "ifelse(a > 2, 'big', ifelse(b > 2, 'mid', 'low'))"),
]


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
def test_splines_and_intervals_are_rs(tmp_path):
    new = TABLE.head(3).assign(a=[0.5, 2.0, 4.0])
    TABLE.to_csv(tmp_path / "d.csv")
    new.to_csv(tmp_path / "new.csv")
    lines = ["library(splines); d <- read.csv('d.csv'); new <- read.csv('new.csv')"]
    for index, term in enumerate(AS_IN_R):
        lines.append(f"fit <- lm(y ~ {term}, d); x <- model.matrix(fit)")
        lines.append("x <- rbind(x, model.matrix(delete.response(terms(fit)), new))" * ("s(" in term))
        lines.append(f"write.csv(x[, -1, drop = FALSE], '{index}.csv', row.names = FALSE)")
    (tmp_path / "script.R").write_text("\n".join(lines))
    subprocess.run(["Rscript", "script.R"], cwd=tmp_path, check=True, capture_output=True)
    for index, term in enumerate(AS_IN_R):
        (design, values), expected = matrix(f"y ~ {term}"), pd.read_csv(tmp_path / f"{index}.csv")
        values = np.vstack([values, encode(design, new).matrix]) if "s(" in term else values
        assert design.term_names == [term]
        assert_allclose(values, expected, atol=1e-11, err_msg=term)
        if design.columns[0].startswith(f"{term}[T."):
            for ours, theirs in zip(design.columns, expected, strict=True):
                assert theirs.replace(", Inf]", ",Inf]").endswith(ours[len(term) + 3 : -1]), ours


def test_a_spline_spans_the_truncated_powers():
    knots = np.quantile(TABLE.a, [1 / 3, 2 / 3])
    powers = np.column_stack([TABLE.a, TABLE.a**2, TABLE.a**3, *(np.maximum(TABLE.a - knot, 0) ** 3 for knot in knots)])
    assert_allclose(projection(matrix("y ~ bs(a, df=5)")[1]), projection(powers), atol=1e-9)


def test_a_product_with_an_empty_cell_keeps_its_independent_columns():
    empty = (TABLE.f == "top") & (TABLE.g == "v")
    table = TABLE[~empty]
    design, values = matrix("y ~ f * g", table)
    assert values.shape[1] == 4 and "'f:g' keeps 1 of its 2 columns" in design.notes[0]
    assert_allclose(projection(values), projection(pd.get_dummies(table.f + table.g)), atol=1e-12)
    assert not encode(design, table).notes and "10 of the new rows" in encode(design, TABLE).notes[0]


def test_weights_may_be_an_expression():
    fit, expected = (mpibvs.exact(TABLE.assign(v=1 / TABLE.w**2), "y ~ a + f", weights=w) for w in ("1/w^2", "v"))
    assert_allclose(fit.inclusion, expected.inclusion, rtol=1e-12)
    assert_allclose(fit.predict(TABLE), expected.predict(TABLE.assign(v=1 / TABLE.w**2)), rtol=1e-9)
    assert "w" not in read_design(TABLE, response="y", weights="1/w^2").term_names


def test_names_in_another_case_and_lists_as_formulas():
    design = read_design(TABLE, "Y ~ A + log(B) + C(DOSE)", weights="W", always="~ c + F")
    assert design.fingerprint == read_design(TABLE, "y ~ a + log(b) + C(dose)", weights="w", always="c,f").fingerprint
    assert_array_equal(encode(design, TABLE.rename(columns=str.upper)).matrix, encode(design, TABLE).matrix)
    with pytest.raises(InputError, match="no column 'Dose'"):
        read_design(TABLE.assign(DOSE=TABLE.a), "y ~ Dose")


@pytest.mark.parametrize(
    ("typed", "known"),
    [("1/sdev^2", "sdev"), ("x11", "x1"), ("lag", "log"), ("log_dose", "dose"), ("female", "male"), ("min", "max")],
)
def test_a_name_that_means_something_else_is_not_suggested(typed, known):
    assert not suggestion(typed, [known])


def test_habits_from_r():
    assert mpibvs.exact(TABLE, "y ~ a", prior="JZS").study.prior.name == "zellner-siow"
    with pytest.raises(InputError, match="None here is the same"):
        mpibvs.exact(TABLE, "y ~ a", prior="AIC")
    years = TABLE.assign(year=1990 + np.arange(60) / 2)
    assert "write poly(x, 3)" in " ".join(mpibvs.exact(years, "y ~ year + I(year^2) + I(year^3) + I(year^4)").notes)


def test_the_shared_cases(shared):
    def inclusion(name, formula, **settings):
        return pytest.approx(mpibvs.exact(shared / name, formula, **settings).inclusion.tolist(), abs=5e-5)

    assert inclusion("cases/clinic.csv", "y ~ visits + I(smoker & dose > 5)") == [0.8784, 0.9898]
    assert inclusion("cases/clinic.csv", "y ~ visits + I(dose > 5 & smoker == 1)") == [0.8784, 0.9898]
    assert inclusion("cases/empty_cell.csv", "y ~ soil*crop", heredity=True) == [0.9934, 0.9910, 0.9897]
    assert mpibvs.exact(shared / "data/whiteside.csv", "Gas ~ Insul/Temp").hpm.log10_bf == pytest.approx(26.312044)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a - 1", "intercept"),
        ("y ~ 0 + a", "intercept"),
        ("y ~ -1 + a", "intercept"),
        ("y ~ 1", "no candidate"),
        ("a + b", "needs a response"),
        ("", "needs a response"),
        ("y + a ~ b", "one response"),
        ("C(y) ~ b", "one column of numbers"),
        ("y ~ a +", "Cannot use the formula"),
        ("y ~ (a", "Cannot use the formula"),
        ("y ~ [)a * b", "Cannot use the formula"),
        ("y ~ a | b", "no meaning"),
        ("y ~ a + (1|f)", "no random effects"),
        ("y ~ lag(a)", "no order here"),
        ("y ~ cut(a, c(1, 2))", "no interval for"),
        ("y ~ bs(dose, df=9)", "must be distinct"),
        ("y ~ I(f == 'tops')", "Did you mean 'top'"),
        ("y ~ ifelse(a > 2, 'big', b)", "all numbers or all quoted"),
        ("y ~ 2:a", "not a term"),
        ("y ~ a^2", r"write I\(a\^2\)"),
        ("y ~ . - dosis", "Did you mean 'dose'"),
        ("y ~ log(dose - 5)", "infinite in row 1 .*dose is 5"),
        ("y ~ I(log(a - 2) > 0)", "undefined"),
        ("y ~ I(a * 9**9**9)", "infinite"),
        ("y ~ log(f)", "must be numeric"),
        ("y ~ lgo(a)", "Did you mean 'log'"),
        ("y ~ I(3)", "uses no column"),
        ("y ~ poly(dose, 3)", "too few distinct values"),
        ("y ~ poly(a, 99)", "degree"),
        ("y ~ C(f, ref='Top')", "Did you mean 'top'"),
        ("y ~ C(f, levels=['low', 'mid'])", "lack 'top'"),
        ("y ~ print(a)", "not among the allowed transforms"),
        ("y ~ np.load('a')", "not among the allowed transforms"),
        ("y ~ I(a[0])", "only columns"),
        ("y ~ I((a).real)", "only columns"),
        ("y ~ I([x for x in a])", "not a valid expression"),
        ("y ~ I(" + "-" * 200 + "a)", "nested too deeply"),
    ],
)
def test_bad_formulas_are_explained(formula, message):
    with pytest.raises(InputError, match=message):
        read_design(TABLE, formula)


@given(st.lists(st.sampled_from([*"ab f.+-*:/^()[]{}`'~,012|%", "log(", "C(", "poly(", "scale(", "I("]), max_size=9))
def test_any_text_is_a_formula_or_an_input_error(parts):
    try:
        assert read_design(TABLE, "y ~ c + " + "".join(parts)).n_obs == 60
    except InputError:
        pass


@pytest.mark.parametrize("terms", ["(.)**12", "*".join(f"x{j}" for j in range(1, 27)), "(.)^999999999"])
def test_expansion_stops_at_the_limit(terms):
    with pytest.raises(InputError, match="limit"):
        read_design(pd.DataFrame(np.eye(27)).add_prefix("x"), f"x0 ~ {terms}")


@pytest.fixture(scope="module")
def fitted():
    design = read_design(TABLE, "y ~ scale(a) * f + poly(b, 2) + C(dose)", always="c", weights="w")
    return replace(design, recipe=json.loads(json.dumps(design.recipe))), encode(design, TABLE).matrix


def test_new_rows_use_the_training_levels_and_states(fitted, tmp_path):
    design, training = fitted
    new = TABLE.iloc[[44, 41], ::-1].drop(columns="y").assign(extra="?")
    new.to_csv(tmp_path / "new.csv", index=False)
    for source in [new, tmp_path / "new.csv", new.to_dict("records")]:
        encoded = encode(design, source)
        assert_allclose(encoded.matrix, training[[44, 41]], rtol=1e-14)
        assert_array_equal(encoded.weights, new.w)
    assert list(encode(design, new).index) == [44, 41]
    assert encode(design, new.drop(columns="w")).weights is None
    assert encode(design, new.iloc[:0]).matrix.shape == (0, training.shape[1])
    for one_row in [TABLE.loc[3], TABLE.loc[3].to_dict(), TABLE.loc[3, ["a", "b", "c", "f", "dose"]].tolist()]:
        assert_allclose(encode(design, one_row).matrix, training[[3]], rtol=1e-14)


def test_a_row_with_a_missing_value_keeps_its_place(fitted, tmp_path):
    design, training = fitted
    new = TABLE.iloc[:5].copy()
    new.loc[0, "f"] = new.loc[1, "y"] = new.loc[3, "b"] = None
    new.loc[2] = None
    new.to_csv(tmp_path / "new.csv", index=False)
    new.to_excel(tmp_path / "new.xlsx", index=False)
    expected = training[:5].copy()
    expected[[0, 2, 3]] = np.nan
    for source in [new, tmp_path / "new.csv", tmp_path / "new.xlsx"]:
        assert_allclose(encode(design, source).matrix, expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("formula", "text", "expected"),
    [
        ("y ~ a", "a\n1.5\n\n-9\n2\n", [[1.5], [np.nan], [np.nan], [2]]),
        ("y ~ a", "a\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("y ~ kids", "kids\n2\n01\n2.0\n", [[1, 0], [0, 0], [1, 0]]),
        ("y ~ sex", "sex\nF\n", [[0]]),
        ("y ~ city", "city\nNew York\nSan Jose\n", [[0], [1]]),
        ("y ~ on", "on\nTRUE\nno\n1\n", [[1], [0], [1]]),
    ],
)
def test_one_column_of_new_rows(formula, text, expected, tmp_path):
    table = TABLE.assign(
        kids=["1", "2", "3+"] * 20, sex=["M", "F"] * 30, on=[True, False] * 30, city=["New York", "San Jose"] * 30
    )
    (tmp_path / "new.csv").write_text(text)
    design = read_design(table, formula, options=ReadOptions(missing=("-9",)))
    assert_array_equal(encode(design, tmp_path / "new.csv").matrix, expected)


def test_an_array_of_new_rows_has_the_columns_of_the_training_array():
    predictors = np.column_stack([TABLE.a, np.ones(60), TABLE.b])
    design = read_design(predictors, TABLE.y)
    assert_array_equal(encode(design, predictors[:2]).matrix, predictors[:2, [0, 2]])
    with pytest.raises(InputError, match="needs the 3 columns"):
        encode(design, predictors[:, :2])


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (TABLE.drop(columns="b"), "no column 'b'"),
        (TABLE.assign(f="Mid"), "'f' has the level 'Mid' in row 1.*Did you mean 'mid'"),
        (TABLE.assign(dose=7), "level '7'"),
        (TABLE.assign(a="high"), "has 'high'"),
        (TABLE.assign(w=-1), "must be positive"),
    ],
)
def test_bad_new_rows_are_named(fitted, new, message):
    with pytest.raises(InputError, match=message):
        encode(fitted[0], new)


@pytest.mark.parametrize(
    "change",
    [
        {"version": 3},
        {"inputs": None},
        {"inputs": {"a": "text"}},
        {"terms": [[5]]},
        {"terms": [[0], [0]]},
        {"variables": [{"name": "a", "tree": "print(a)"}]},
        {"variables": [{"name": "a", "tree": ["load", ["column", "a"]]}]},
        {"variables": [{"name": "a", "tree": ["log", ["column", "a"], ["column", "a"]]}]},
        {"variables": [{"name": "a", "tree": ["number", 1]}]},
        {"variables": [{"name": "a", "tree": ["column", "a"], "degree": 10**9}]},
    ],
)
def test_a_recipe_is_checked_before_use(change):
    design = read_design(TABLE, "y ~ log(a)")
    with pytest.raises(InputError, match="recipe"):
        encode(replace(design, recipe=design.recipe | change), TABLE)


@pytest.mark.parametrize("words", [("No", "Yes"), ("TRUE", "FALSE")])
def test_words_of_truth_get_a_slope_each(shared, words):
    table = pd.read_csv(shared / "data" / "whiteside.csv")
    result = mpibvs.exact(table.assign(Insul=np.where(table.Insul == "Before", *words)), "Gas ~ Insul/Temp")
    assert result.arrays["top_log10_bf"][0] == pytest.approx(26.312044, abs=1e-6)


def test_a_number_that_is_a_truth_says_that_it_has_one_slope():
    assert "write C(I(a > 2))" in " ".join(read_design(TABLE, "y ~ I(a > 2)/b").notes)


@pytest.mark.parametrize(
    ("text", "meant"),
    [("a * dose %% 3", "a * (dose % 3)"), ("(a * dose) %% 3", "(a * dose) % 3"), ("a / 9 %% 7 %% 5 * b", "a / 2 * b")],
)
def test_modulo_binds_as_in_r(text, meant):
    assert_array_equal(matrix(f"y ~ I({text})")[1], matrix(f"y ~ I({meant})")[1])


@pytest.mark.parametrize("call", ["logit(a)", "expit(a)", "rank(a)", "min(a)", "I(a %in% c(1, 2))"])
def test_no_other_function_is_suggested(call):
    with pytest.raises(InputError) as refusal:
        read_design(TABLE, f"y ~ {call}")
    assert "Did you mean" not in str(refusal.value)
