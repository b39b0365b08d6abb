"""The design against plain NumPy on the whole table, and against exact arithmetic where digits are at stake."""

import json
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from designs import read_design
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mpibvs.data.tables import complete_rows
from mpibvs.data.tables import table as raw
from mpibvs.data.tables.opening import BUNDLED
from mpibvs.data.tables.options import ReadOptions
from mpibvs.errors import InputError


@pytest.fixture
def frame():
    random = np.random.default_rng(1)
    table = pd.DataFrame(random.normal(size=(40, 4)), columns=["y", "a", "b", "c"])
    return table.assign(w=random.uniform(0.5, 2, 40), f=list("pqrs") * 10, on=[0, 1, 1, 0, 1] * 8)


def assert_summarises(design, matrix, weights=None):
    matrix = np.asarray(matrix, dtype=float)
    weights = np.ones(len(matrix)) if weights is None else np.asarray(weights)
    means = np.average(matrix, axis=0, weights=weights)
    products = (matrix - means).T * weights @ (matrix - means)
    scale = np.sqrt(np.diag(products))
    assert design.n_obs == len(matrix)
    assert design.weight_sum == pytest.approx(weights.sum(), rel=1e-13)
    assert_allclose(design.means / scale, means / scale, rtol=1e-12, atol=1e-12)
    assert_allclose(design.root.T @ design.root / np.outer(scale, scale), products / np.outer(scale, scale), atol=1e-12)


def test_bundled_table_drops_only_rows_with_a_missing_value_in_a_used_column():
    table = pd.read_csv(BUNDLED["la-ozone"])[["wind", "humidity", "ozone"]].dropna()
    design = read_design("la-ozone", response="ozone", columns="wind,humidity")
    assert_summarises(design, table)
    assert design.n_dropped == 366 - len(table)
    assert design.notes[-1].startswith(f"{366 - len(table)} of 366 rows have a missing value")


def test_quadratic_expansion_is_the_published_ozone35(shared):
    design = read_design(shared / "data/ozone178.csv", response="y", columns="x4,...,x10", quadratic=True)
    published = pd.read_csv(shared / "data/ozone35.csv")
    assert design.term_names == list(json.loads((shared / "reference/ozone35.json").read_text())["inclusion"])
    assert_summarises(design, published[[*published.columns[1:], "y"]])
    from_r = read_design(shared / "data/Ozone35.rda", response="y")
    assert_array_equal(from_r.root, design.root)
    assert from_r.notes == ()


def test_quadratic_squares_neither_factors_nor_two_valued_columns(frame):
    design = read_design(frame.assign(k=3), response="y", columns="a,on,k,f", quadratic=True)
    assert design.term_names == ["a", "on", "f", "a^2", "a:on", "a:f", "on:f"]
    assert [term.parents for term in design.terms] == [(), (), (), (0,), (0, 1), (0, 2), (1, 2)]
    assert "Left out as constant: 'k'." in design.notes


def test_values_are_counted_in_the_rows_that_are_used(frame):
    frame.loc[0, ["y", "on"]] = [np.nan, 2]
    assert read_design(frame, response="y", columns="a,on", quadratic=True).term_names == ["a", "on", "a^2", "a:on"]


@given(st.integers(4, 60), st.integers(1, 70), st.integers(1, 20), st.booleans(), st.integers(0, 99))
def test_root_is_right_for_any_shape_block_size_and_weights(n_rows, n_columns, block_rows, weighted, seed):
    random = np.random.default_rng(seed)
    table = random.normal(3, 1, (n_rows, n_columns + 1)) * 10.0 ** random.integers(-12, 13, n_columns + 1)
    weights = random.uniform(0.01, 100, n_rows) if weighted else None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(complete_rows, "BLOCK_ROWS", block_rows)
        design = read_design(table[:, :-1], table[:, -1], weights=weights)
    assert design.columns == [f"x{j + 1}" for j in range(n_columns)]
    assert_summarises(design, table, weights)


def test_residual_is_accurate_for_a_million_offset_rows_and_a_nearly_exact_fit():
    random = np.random.default_rng(2)
    x = random.integers(-170_000, 170_000, 10**6)
    y = x + random.integers(-1, 2, 10**6)
    n, sum_x, sum_y = len(x), int(x.sum()), int(y.sum())
    xx, xy, yy = (
        int(x @ x) - Fraction(sum_x**2, n),
        int(x @ y) - Fraction(sum_x * sum_y, n),
        int(y @ y) - Fraction(sum_y**2, n),
    )
    residual = yy - xy**2 / xx
    assert residual / yy < 1e-10
    design = read_design((x[:, None] / 2**20 + 1e9) * 2.0**40, (y + 1e9) * 2.0**-40)
    assert (design.root[1, 1] * 2.0**40) ** 2 == pytest.approx(float(residual), rel=1e-10)


def test_the_design_does_not_depend_on_the_size_of_pieces(frame, monkeypatch):
    formula = "y ~ scale(a) * f + poly(b, 2)"
    whole = read_design(frame, formula, weights="w")
    monkeypatch.setattr(raw, "PIECE_CELLS", 24)
    cut = read_design(frame, formula, weights="w")
    assert (cut.fingerprint, cut.recipe) == (whole.fingerprint, whole.recipe)
    assert_array_equal(cut.root, whole.root)


def test_fingerprint_follows_the_numbers_used(frame):
    def fingerprint(table, formula="y ~ a + f", **settings):
        return read_design(table, formula, **settings).fingerprint

    nudged = frame.copy()
    nudged.loc[7, "a"] = np.nextafter(nudged.loc[7, "a"], 9)
    assert fingerprint(frame) == fingerprint(frame.assign(b=0).iloc[:, ::-1])
    assert fingerprint(frame) == fingerprint(frame, None, response="y", columns=["a", "f"])
    others = [
        fingerprint(frame),
        fingerprint(nudged),
        fingerprint(frame.assign(f=list("pqsr") * 10)),
        fingerprint(frame, "y ~ exp(a) + f"),
        fingerprint(frame, weights="w"),
        fingerprint(frame, always="a"),
    ]
    assert len(set(others)) == len(others)


def test_always_takes_terms_out_of_the_candidates_or_adds_them(frame):
    design = read_design(frame, response="y", columns="a,b", quadratic=True, always="c,b:a,a", weights="w")
    assert [term.name for term in design.always] == ["c", "a:b", "a"]
    assert [(term.name, term.parents) for term in design.terms] == [("b", ()), ("a^2", ()), ("b^2", (0,))]
    a, b = frame.a, frame.b
    assert_summarises(design, np.column_stack([frame.c, a * b, a, b, a * a, b * b, frame.y]), frame.w)


def test_always_finds_a_factor_by_either_name(frame):
    for always in ["on", "C(on, Sum)", ["C(on,Sum)"]]:
        design = read_design(frame, "y ~ a + C(on, Sum)", always=always)
        assert (design.always_columns, design.term_names) == (["C(on, Sum)[S.0]"], ["a"])


def test_lists_take_commas_in_names_ranges_and_transforms(frame):
    table = frame.rename(columns={"b": "height, m"})
    for columns in ["height, m,c", "`height, m`, c", ["height, m", "c"], pd.Index(["height, m", "c"])]:
        assert read_design(table, response="y", columns=columns).term_names == ["height, m", "c"]
    design = read_design(table, response="y", columns="a,...,c,C(f, ref='q'),I(a * (c + 1))")
    assert design.term_names == ["a", "height, m", "c", "C(f, ref='q')", "I(a * (c + 1))"]


def test_arrays_series_and_dictionaries_agree(frame):
    predictors = frame[["a", "b"]]
    expected = read_design(frame, "y ~ a + b", weights="w").fingerprint
    for data, y, weights in [
        (predictors, frame.y, frame.w),
        (predictors.to_numpy(), frame.y.to_numpy()[:, None], frame.w.tolist()),
        (predictors.to_dict("list"), frame.y.tolist(), frame.w.to_numpy()),
        (frame[["a", "y", "b", "w"]], frame.y, "w"),
    ]:
        design = read_design(data, y, weights=weights)
        assert (design.fingerprint, design.response, design.source) == (expected, "y", "data frame")


def test_masked_and_nullable_values_are_missing(frame):
    masked = np.ma.masked_greater(frame[["a", "b"]].to_numpy(), 1)
    assert read_design(masked, frame.y).n_obs == (frame[["a", "b"]] <= 1).all(axis=1).sum()
    assert read_design(frame.assign(on=frame.on.astype("Int64").mask(frame.index < 3)), "y ~ on").n_dropped == 3


def test_unfit_columns_are_left_out_unless_named(frame):
    table = frame[["y", "a"]].assign(
        id=np.arange(40)[::-1],
        who=[f"person {i}" for i in range(40)],
        when=pd.date_range("2024-01-01", periods=40),
        date=45_000 + np.arange(40),
        same=7,
        rare=frame.b.where(frame.index < 9),
        void=np.nan,
    )
    design = read_design(table, "y ~ .")
    assert (design.term_names, design.n_obs) == (["a"], 40)
    assert all(any(f"'{name}'" in note for note in design.notes) for name in table.columns[2:])
    named = read_design(table, response="y", columns="id,rare")
    assert (named.term_names, named.n_obs) == (["id", "rare"], 9)


@pytest.mark.parametrize(("typed", "note"), [("P", "look alike"), ("p.", "look alike"), ("pp", "misspelt")])
def test_a_mistyped_level_gets_a_note(frame, typed, note):
    frame.loc[0, "f"] = typed
    (found,) = read_design(frame, "y ~ f").notes
    assert note in found and f"'{typed}'" in found


def test_a_column_that_is_constant_in_the_rows_used_is_left_out(frame):
    table = frame.assign(y=frame.y.where(frame.f == "p"))
    design = read_design(table, "y ~ f + a * b + C(f):b")
    assert [(term.name, term.parents) for term in design.terms] == [("a", ()), ("b", ()), ("a:b", (0, 1))]
    assert_summarises(design, table.dropna().assign(ab=table.a * table.b)[["a", "b", "ab", "y"]])


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({}, {"response": "yy"}, "no column 'yy'"),
        ({}, {"response": None}, "Name the response"),
        ({}, {"response": "f"}, "response must be numeric.*'p' in row 1"),
        ({}, {"columns": "a,y"}, "cannot also be a term"),
        ({}, {"columns": []}, "no candidate"),
        ({}, {"columns": "a", "always": "a"}, "no candidate"),
        ({}, {"columns": "c,...,a"}, "must come before"),
        ({}, {"columns": "a,..."}, "on each side"),
        ({}, {"columns": 3}, "list of names"),
        ({}, {"formula": "y ~ a"}, "not both"),
        ({}, {"weights": "a"}, "must be positive"),
        ({}, {"weights": "on"}, "row 1 of the data frame has 0"),
        ({}, {"weights": "f"}, "weights must be numeric"),
        ({}, {"weights": [1, 2]}, "one value for each of 40 rows"),
        ({}, {"options": ReadOptions(factors=("g",))}, "no column 'g'"),
        ({"y": 0.1}, {}, "response 'y' is constant"),
        ({"a": [1, np.inf, *range(38)]}, {}, "'a' is infinite in row 2"),
        ({"a": [1e200, *range(39)]}, {}, "'a' is too large"),
        ({"a": [1e100, *range(39)]}, {"quadratic": True}, r"'a\^2' is too large"),
        ({"y": [1, 2, 3] + [np.nan] * 37}, {}, "Too few rows.*37 in 'y'"),
        ({"a": np.nan}, {"columns": "a,b"}, "'a' of the data frame is empty"),
        ({"a": [f"row {i}" for i in range(40)]}, {"columns": "a"}, "identifier.*--factors"),
        ({"a": pd.date_range("2024-01-01", periods=40)}, {"columns": "a"}, "dates"),
        ({"a:b": range(40)}, {"quadratic": True}, "both be called 'a:b'"),
    ],
)
def test_bad_input_is_named(frame, change, settings, message):
    with pytest.raises(InputError, match=message):
        read_design(frame.assign(**change), **{"response": "y", **settings})


@pytest.mark.parametrize("data", [None, 3, np.zeros(5), np.zeros((2, 2, 2)), {"y": [1, 2], "a": [1]}, pd.DataFrame()])
def test_what_is_no_table_is_refused(data):
    with pytest.raises(InputError):
        read_design(data, response="y")


def test_a_shuffled_response_is_not_matched_by_position(frame):
    with pytest.raises(InputError, match="different orders"):
        read_design(frame[["a"]], frame.y.sort_values())


def test_limits_on_columns_and_levels():
    random = np.random.default_rng(3)
    with pytest.raises(InputError, match="limit is 10,000"):
        read_design(random.normal(size=(5, 200)), random.normal(size=5), quadratic=True)
    table = pd.DataFrame({"y": random.normal(size=3000), "f": np.arange(3000) % 1001, "g": np.arange(3000) % 200})
    with pytest.raises(InputError, match="more levels than the limit of 1,000"):
        read_design(table, "y ~ C(f)")
    assert "limit of 1,000: 'f'" in read_design(table.assign(f=table.f.map("f{}".format)), "y ~ .").notes[0]
    with pytest.raises(InputError, match="40,000 columns"):
        read_design(table.assign(f=table.f % 200), "y ~ C(f):C(g)")


def test_a_small_csv_needs_no_heavy_library():
    code = (
        "import sys; from mpibvs.data.design.build import open_design;"
        "from mpibvs.data.design.request import Request; from mpibvs.data.design.response import ResponseReader;"
        "terms = dict(response='ozone', columns='wind,humidity', quadratic=True);"
        "open_design('la-ozone', Request(response_reader=ResponseReader(), **terms)).__enter__();"
        "print({'pandas', 'pyarrow', 'scipy', 'formulaic', 'rdata', 'openpyxl', 'netCDF4'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
