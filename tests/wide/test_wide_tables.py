"""Wide tables from every source, PLINK files, and what a wide result can do."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from designs import read_wide_table
from genotypes import linked, trait
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mpibvs
from mpibvs.data.tables.cells import CellReader
from mpibvs.data.tables.matrix import as_floats, read_matrix
from mpibvs.data.tables.options import ReadOptions
from mpibvs.data.tables.table import RawTable, Tile
from mpibvs.errors import InputError
from mpibvs.report import figures

QUIET = {"ranks": 1, "progress": False}
ROWS, COLUMNS = 40, 10_050


def wide_of(data, *response, options=None, **request):
    return read_wide_table(data, *response, options=ReadOptions(**options or {}), **request)


def write_plink(stem, x, samples=None, swapped=False):
    n_rows, n_columns = x.shape
    about = {
        "iid": samples or [f"p{row}" for row in range(n_rows)],
        "sid": [f"x{j + 1}" for j in range(n_columns)],
        "chromosome": [str(1 + 11 * j // n_columns) for j in range(n_columns)],
        "bp_position": 1000 * np.arange(n_columns),
        "allele_1": ["G" if swapped else "A"] * n_columns,
        "allele_2": ["A" if swapped else "G"] * n_columns,
    }
    to_bed(stem.with_suffix(".bed"), np.array(2 - x if swapped else x, float), about)
    return stem.with_suffix(".bed")


@pytest.fixture(scope="module")
def incomplete():
    x = linked(ROWS, COLUMNS, 1, block=1).astype(float)
    y = trait(x, {5: 1}, 2)
    x[np.random.default_rng(3).random(x.shape) < 0.01], x[:, 77], y[4] = np.nan, 1, np.nan
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(COLUMNS)]), y


@pytest.mark.parametrize(
    "form", ["csv", "bed", *(pytest.param(one, marks=pytest.mark.slow) for one in ("frame", "coded", "parquet", "npy"))]
)
@pytest.mark.slow
@pytest.mark.slow
def test_every_source_gives_the_same_bytes_with_missing_values_filled(incomplete, tmp_path, form):
    (x, y), path, options = incomplete, tmp_path / f"t.{form}", {}
    frame, phenotypes = (
        pd.concat([pd.DataFrame({"id": [f"p{row}" for row in range(ROWS)], "y": y}), x], axis=1),
        tmp_path / "p",
    )
    if form == "frame":
        path = frame
    elif form == "coded":
        path = pd.concat([frame.y, pd.DataFrame(np.nan_to_num(x, nan=-127).astype(np.int8), columns=x.columns)], axis=1)
        assert "--missing '-127'" in wide_of(path, response="y").head.cautions["strays"]
        options = {"missing": ("-127",)}
    elif form == "csv":
        frame.to_csv(path, index=False, float_format="%.17g")
    elif form == "parquet":
        frame.to_parquet(path)
    elif form == "npy":
        np.save(path, np.ascontiguousarray(x, np.float32))
        frame[["y", "id"]].to_csv(options.setdefault("phenotype", phenotypes), index=False)
    else:
        write_plink(path, x.to_numpy())
        frame[["id", "y"]][::-1].to_csv(options.setdefault("phenotype", phenotypes), index=False)
    table, used = wide_of(path, response="y", options=options), x.drop(index=4, columns="x78")
    assert table.names == list(used) and table.columns.values.array.dtype == np.int8
    assert_allclose(table.columns.centred(slice(None)).T, (used - used.mean()).fillna(0), atol=1e-14)
    assert f"{used.isna().sum().sum():,} missing values in {used.isna().any().sum():,} columns" in " ".join(
        table.head.notes
    )
    assert table.head.fingerprint == wide_of(x.to_numpy(), y).head.fingerprint


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0, 2, -127, 127, 128, -32767, 40000, 0.5, 0.1, 2**24 + 1, 1e300, np.nan]), min_size=1))
def test_the_matrix_holds_any_values_exactly(values):
    tiles = [Tile(place, np.arange(2), np.array([[value, 1]])) for place, value in enumerate(values)]
    table = RawTable("t", [], lambda wanted, verbatim: iter(()), tiles=lambda places: iter(tiles))
    matrix = read_matrix(CellReader(table, ReadOptions()), np.arange(len(values)), np.arange(2))
    assert_array_equal(as_floats(matrix.values.array, matrix.missing_code)[:, 0], values)


@pytest.mark.parametrize(("order", "kind"), [("F", np.int8), ("C", np.int8), ("F", np.int64), ("C", np.uint8)])
def test_an_integer_array_is_never_copied_as_doubles(order, kind):
    x = np.array(np.random.default_rng(0).integers(0, 3, (600, 10_001), np.int8), kind, order=order)
    tracemalloc.start()
    stored = wide_of(x, np.arange(600.0)).columns.values.array
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * x.size and stored.dtype == np.int8
    assert np.shares_memory(stored, x) == (order == "F" and kind == np.int8)


def test_words_in_a_wide_table_are_named(incomplete):
    frame = incomplete[0].copy()
    frame["y"], frame["x5000"] = incomplete[1], list("abcd") * 10
    table = wide_of(frame, "y ~ . - x3", always="x9")
    assert len(table.names) == COLUMNS - 4 and "not numbers" in " ".join(table.head.notes)
    frame["x6000"] = [*range(ROWS - 1), "7?"]
    with pytest.raises(InputError, match=r"'x6000' holds numbers, but row 40 .* has '7\?'"):
        wide_of(frame, response="y")
    frame["x6000"] = [*range(ROWS - 1), np.inf]
    with pytest.raises(InputError, match=r"'x6000'.*infinite"):
        wide_of(frame, response="y")


@pytest.fixture
def study(tmp_path):
    x = linked(60, 6, 5, block=3).astype(float)
    frame = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(6)])
    frame = frame.assign(y=trait(x, {1: 1}, 6), sex=["f", "m", "m"] * 20, IID=[f"p{row}" for row in range(60)])
    frame.loc[[3, 9], "x2"] = x[[3, 9], 1] = np.nan
    return frame, write_plink(tmp_path / "g", x)


@pytest.mark.parametrize("header", ["FID IID y sex", "#FID\tIID\ty\tsex"])
def test_phenotypes_are_matched_by_sample(study, tmp_path, header):
    (frame, bed), path, mark = study, tmp_path / "p.txt", header[-4]
    rows = [("0", row.IID, "-9" if row.Index == 7 else repr(row.y), row.sex) for row in frame[2:].itertuples()]
    path.write_text("\n".join([header, *map(mark.join, rows[::-1]), mark.join(["0", "other", "1", "f"])]) + "\n")
    fit, used = mpibvs.exact(bed, response="y", always="sex", phenotype=path, **QUIET), frame.drop(index=[0, 1, 7])
    used = used.drop(columns="IID").fillna({"x2": used.x2.mean()})
    same = mpibvs.exact(used, response="y", always="sex", **QUIET)
    assert_allclose(fit.inclusion, same.inclusion, rtol=1e-9)
    notes = " ".join(fit.notes)
    assert "58 samples are in both" in notes and "2 missing values in 1 column" in notes and "-9 in 'y'" in notes
    swapped = write_plink(tmp_path / "new", frame.iloc[:, :6].to_numpy(), swapped=True)
    predicted = fit.predict(swapped, phenotype=frame[["IID", "sex"]])
    assert_allclose(predicted["mean"][used.index], same.predict(used)["mean"], rtol=1e-9)
    bim = swapped.with_suffix(".bim")
    bim.write_text(bim.read_text().replace("G", "T"))
    with pytest.raises(InputError, match="alleles T/A"):
        fit.predict(swapped, phenotype=frame[["IID", "sex"]])


def test_zero_among_cases_and_controls_is_missing_in_the_response_alone(study):
    frame, bed = study
    phenotypes = frame[["IID"]].assign(y=np.where(frame.index < 4, 0, 1 + (frame.y > 0)), smoking=[0, 1, 2] * 20)
    settings = {"response": "y", "always": "smoking", "phenotype": phenotypes, **QUIET}
    fit = mpibvs.exact(bed, family="binomial", **settings)
    assert (fit.n_obs, fit.to_json()["event"]) == (56, "2")
    assert mpibvs.exact(bed, not_missing="0", **settings).n_obs == 60
    with pytest.warns(mpibvs.MpibvsWarning, match="missing value in 'smoking' get no prediction"):
        assert fit.predict(bed, phenotype=phenotypes[1:])["mean"].isna().tolist() == [True] + [False] * 59


def test_faults_of_a_study_are_named(study, tmp_path):
    frame, bed = study
    faults = {
        "No sample of g.bed": frame[["IID", "y"]].assign(IID=range(60)),
        "'p0' more than once": frame[["IID", "y"]].iloc[[0, *range(60)]],
        "both have 'x1'": frame,
    }
    for told, phenotypes in faults.items():
        with pytest.raises(InputError, match=told):
            mpibvs.exact(bed, response="y", phenotype=phenotypes, **QUIET)
    bed.write_bytes(bed.read_bytes()[:-2])
    with pytest.raises(InputError, match="cut short"):
        mpibvs.exact(bed, response="phenotype", **QUIET)
    bed.with_suffix(".bim").unlink()
    with pytest.raises(InputError, match=r"needs g\.bim"):
        mpibvs.exact(bed, response="phenotype", **QUIET)


def test_a_wide_result_is_saved_shown_and_predicts(tmp_path):
    x = linked(260, 11_000, 7)
    y = trait(x, {300: 1.2, 9000: 1.0}, 8)
    phenotypes = pd.DataFrame({"IID": [f"p{row}" for row in range(200)], "y": y[:200]})
    bed = write_plink(tmp_path / "g", x[:200])
    made = mpibvs.sample(bed, response="y", phenotype=phenotypes, model="x5", iterations=500, seed=1, **QUIET)
    made.save(tmp_path / "r.nc")
    fit = mpibvs.load(tmp_path / "r.nc")
    assert fit.to_json() == made.to_json() and len(json.loads(json.dumps(fit.to_json()))["inclusion"]) == 11_000
    assert max(array.size for array in fit.arrays.values()) < 11_000**2 / 20
    assert len(str(fit.showing(model="average")).splitlines()) <= 50
    assert [{"x301", "x9001"} & set(one.terms) != set() for one in fit.credible_sets] == [True, True]
    assert list(fit.table().index) == list(fit.coefficients.index[1:]) == fit.input_columns == fit.terms
    assert fit.table().loc["x9001", ["chromosome", "position"]].tolist() == ["10", 9_000_000]
    predicted = fit.predict(x[200:])
    assert_allclose(predicted["mean"], fit.coefficients["mean"] @ np.vstack([np.ones(60), x[200:].T]))
    assert_allclose(fit.predict(write_plink(tmp_path / "new", x[200:])), predicted)
    assert np.corrcoef(predicted["mean"], y[200:])[0, 1] > 0.7
    axes = figures.figure(fit, "sets").axes[0]
    assert axes.get_xlabel() == "Chromosome" and [text.get_text() for text in axes.texts] == ["1", "2"]
    with pytest.raises(InputError, match="does not hold the column"):
        fit.coefficient_table(next(iter(set(fit.terms) - set(fit.held_terms))))
