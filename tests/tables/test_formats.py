"""Binary formats, written by other programs, against the frame that was saved."""

import gzip
import shutil
import subprocess

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from designs import read_design
from numpy.testing import assert_allclose, assert_array_equal
from whole_table import read_table

import mpibvs
from mpibvs.data.tables import table as raw
from mpibvs.data.tables.formats import excel
from mpibvs.data.tables.options import ReadOptions
from mpibvs.errors import InputError

needs_r = pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
_random = np.random.default_rng(8)
FRAME = pd.DataFrame(
    {
        "y": _random.normal(size=50).round(6),
        "a": np.where(np.arange(50) % 9 == 4, np.nan, _random.normal(size=50).round(6)),
        "count": _random.integers(0, 20, 50),
        "f": np.array(["low"] * 25 + ["mid"] * 20 + ["süd"] * 5, dtype=object),
        "on": _random.random(50) < 0.5,
        "day": pd.date_range("2024-01-01", periods=50),
    }
)
WRITERS = {
    "xlsx": lambda path: FRAME.to_excel(path, index=False),
    "offset.xlsx": lambda path: FRAME.to_excel(path, startrow=3, startcol=2, na_rep="NA"),
    "parquet": lambda path: FRAME.to_parquet(path, row_group_size=16),
    "indexed.parquet": lambda path: FRAME.astype({"f": "category"}).set_axis(np.arange(50) ** 2).to_parquet(path),
    "parquet.gz": lambda path: path.write_bytes(gzip.compress(FRAME.to_parquet())),
    "nc": lambda path: FRAME.to_xarray().to_netcdf(path, engine="netcdf4"),
    "classic.nc": lambda path: FRAME.to_xarray().to_netcdf(path, engine="netcdf4", format="NETCDF3_CLASSIC"),
    "dta": lambda path: FRAME.to_stata(path, write_index=False),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path, row_compress=True),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "labelled.dta": lambda path: FRAME.astype({"f": "category"}).to_stata(path, version=118),
}


def assert_is_the_frame(path, **options):
    design = read_design(path, response="y", options=ReadOptions(**options))
    expected = read_design(FRAME.drop(columns="day"), response="y")
    assert design.columns == ["a", "count", "f[T.mid]", "f[T.süd]", "on"]
    assert (design.fingerprint, design.n_dropped) == (expected.fingerprint, 6)
    assert_array_equal(design.root, expected.root)
    assert any(note.startswith("Left out as dates") and "'day'" in note for note in design.notes)
    assert not any("stored as text" in note for note in design.notes)


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_design_in_pieces(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(raw, "PIECE_CELLS", 100)
    monkeypatch.setattr(excel, "HEAD_ROWS", 12)
    path = tmp_path / f"table.{suffix}"
    WRITERS[suffix](path)
    assert_is_the_frame(path)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "nc", "dta", "labelled.dta"])
def test_a_truncated_file_is_an_input_error(suffix, tmp_path):
    path = tmp_path / f"table.{suffix}"
    WRITERS[suffix](path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="Cannot read table"):
        read_table(path)


@needs_r
def test_files_saved_by_r(tmp_path):
    FRAME.assign(on=FRAME.on.astype(int)).to_csv(tmp_path / "frame.csv", index=False)
    script = """
        d <- read.csv("frame.csv", encoding = "UTF-8"); d$on <- d$on == 1; d$day <- as.Date(d$day)
        saveRDS(d, "text.rds")
        d$f <- factor(d$f); d$day <- as.POSIXct(d$day); rownames(d) <- paste0("r", 1:50); note <- "no table"
        save(d, note, file = "one.rda", compress = "xz")
        class(d) <- c("tbl_df", "tbl", "data.frame"); saveRDS(d, "tibble.rds", version = 2)
        m <- cbind(y = c(1.5, 2), a = c(NA, 4)); save(d, m, file = "two.rda")
        saveRDS(data.frame(i = c(1L, NA), l = c(NA, TRUE), s = c("a", NA), f = factor(c(NA, "b"))), "missing.rds")
    """
    subprocess.run(["Rscript", "-e", script.strip()], cwd=tmp_path, check=True)
    for name in ["text.rds", "one.rda", "tibble.rds"]:
        assert_is_the_frame(tmp_path / name)
    assert_is_the_frame(tmp_path / "two.rda", sheet="d")
    assert_array_equal(read_table(tmp_path / "two.rda", ReadOptions(sheet="m"))[["y", "a"]], [[1.5, np.nan], [2, 4]])
    assert_array_equal(read_table(tmp_path / "missing.rds").isna(), [[0, 1, 0, 1], [1, 0, 1, 0]])


def test_an_r_workspace_needs_exactly_one_table_or_its_name(tmp_path):
    table = FRAME[["y", "count"]]
    rdata.write_rda(tmp_path / "two.rda", {"train": table, "test": table.head(5)})
    rdata.write_rds(tmp_path / "vector.rds", np.arange(3.0))
    assert_array_equal(read_table(tmp_path / "two.rda", ReadOptions(sheet="test")), table.head(5))
    with pytest.raises(InputError, match="--sheet with one of 'train', 'test'"):
        read_table(tmp_path / "two.rda")
    with pytest.raises(InputError, match="no data frame"):
        read_table(tmp_path / "vector.rds")


SURVEY = FRAME[["y"]].assign(age=[99.0, 0, *range(21, 69)], region=[1.0, 2, 3, 4, 4] * 10, yes=[0.0, 1] * 25)
LABELS = {"age": {0: "None", 99: "99 or more"}, "region": {1: "N", 2: "S", 3: "S", 4: "NA"}, "yes": {0: "no", 1: "yes"}}


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_never_change_a_number(write, tmp_path, monkeypatch):
    monkeypatch.setattr(raw, "PIECE_CELLS", 8)  # so that some pieces hold only labelled values
    path = tmp_path / "survey"
    write(SURVEY.astype({"age": int, "region": int, "yes": int}), path, variable_value_labels=LABELS)
    design = read_design(path, response="y")
    assert design.columns == ["age", "region[T.S (2)]", "region[T.S (3)]", "region[T.NA]", "yes[T.yes]"]
    assert_array_equal(design.root, read_design(SURVEY, "y ~ age + C(region) + yes").root)
    for formula, weights in (("yes ~ age + y", "region"), ("age ~ log(region) + y", None)):
        assert (
            read_design(path, formula, weights=weights).fingerprint
            == read_design(SURVEY, formula, weights=weights).fingerprint
        )
    assert read_design(path, response="y", options=ReadOptions(missing=("99 or more",))).n_dropped == 1


def test_declared_missing_values_are_missing(tmp_path):
    ranges = {"age": [{"lo": 90, "hi": 99}], "region": [4]}
    pyreadstat.write_sav(
        SURVEY, tmp_path / "survey.sav", variable_value_labels=LABELS, missing_ranges=ranges, compress=True
    )
    design = read_design(tmp_path / "survey.sav", response="y")
    assert (design.n_dropped, design.columns[1:3]) == (21, ["region[T.S (2)]", "region[T.S (3)]"])


@needs_r
@pytest.mark.parametrize("as_text", ["FALSE", "TRUE"])
@pytest.mark.slow
def test_whatever_else_an_r_file_holds(tmp_path, as_text):
    FRAME[["y", "a", "count"]].to_csv(tmp_path / "frame.csv", index=False)
    script = """
        d <- read.csv("frame.csv"); d$s <- scale(d$count); d$m <- I(cbind(u = d$y^2, v = d$y^3)); d$l <- as.list(1:50)
        d$f <- addNA(factor(c(rep("p", 25), rep(NA, 25)))); d$r <- as.raw(1:50); d$z <- complex(50); d$k <- 1:50 * 2L
        d$t <- as.POSIXlt("2024-01-01") + 1:50; d$inner <- data.frame(w = sqrt(1:50))
        f <- function(x) x; g <- compiler::cmpfun(function(x) sum(x)); h <- sd; b <- Reduce; e <- new.env()
        e$bytes <- raw(3); k <- stats::lm; m <- nls(y ~ u * count, d, list(u = 1)); s4 <- getClass("numeric")
        fit <- glm(count ~ a, poisson, d); line <- lm(y ~ poly(count, 2), d); p <- as.environment("package:stats")
        delayedAssign("later", 1, assign.env = e); for (i in 1:3000) assign(paste0("v", i), i)
        save.image("all.rda", ascii = ASCII)
    """.replace("ASCII", as_text)
    subprocess.run(
        ["Rscript", "-e", " ".join(line + ";" for line in script.strip().splitlines())], cwd=tmp_path, check=True
    )
    table = read_table(tmp_path / "all.rda")
    assert list(table) == ["y", "a", "count", "s", "m.u", "m.v", "f", "k", "t", "inner.w"]
    assert_allclose(
        table[["s", "m.v"]].T, [(FRAME["count"] - FRAME["count"].mean()) / FRAME["count"].std(), FRAME.y**3]
    )
    assert table.f.tolist() == ["p"] * 25 + ["<NA>"] * 25
    with pytest.raises(InputError, match=r"'l' of all\.rda holds neither"):
        read_design(tmp_path / "all.rda", "y ~ l")


@pytest.mark.parametrize(
    "name",
    "label_on_zero.dta labels_on_ends.dta label_twice.dta integer64.rds scaled_column.rds matrix_column.rds "
    "with_function.rda index.parquet comment.txt clinic.sav".split(),
)
def test_the_shared_cases(shared, name):
    result = mpibvs.exact(shared / "cases" / name, "y ~ ." + " - region" * (name == "label_twice.dta"))
    assert result.inclusion.tolist() == pytest.approx([0.9957, 0.9953, 0.9909, 0.9223, 0.1213], abs=5e-5)


def test_a_stored_index_is_a_candidate_only_by_name(tmp_path):
    FRAME[["y", "a", "count"]].set_index("count").to_parquet(tmp_path / "table")
    assert read_design(tmp_path / "table", response="y").term_names == ["a"]
    assert read_design(tmp_path / "table", "y ~ . + count").term_names == ["a", "count"]


def test_a_byte_is_a_number_unless_declared_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "bytes.nc", "w") as dataset:
        dataset.createDimension("row", 3)
        for name, kind, fill in (("u", "u1", None), ("i", "i1", None), ("filled", "u1", 255), ("ranged", "u1", None)):
            dataset.createVariable(name, kind, ("row",), fill_value=fill)[:] = [1, 2, 255 if kind == "u1" else -127]
        dataset["ranged"].valid_max = 9
    assert_array_equal(read_table(tmp_path / "bytes.nc").iloc[2], [255, -127, np.nan, np.nan])


def test_sheets_and_numbers_typed_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("data")
    for row in [["Survey"], [], ["y", "a"], [1, 1.234], [2, "2,5"], [3, " 7 "], [4, 0.5], ["Total", 11.234]]:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    for choice in [None, "data", "2"]:
        table = read_table(tmp_path / "book.xlsx", ReadOptions(sheet=choice))
        assert table.to_dict("list") == {"y": [1, 2, 3, 4], "a": [1.234, 2.5, 7, 0.5]}
    assert "The sheet 'data'" in read_table(tmp_path / "book.xlsx").attrs["notes"][0]
    with pytest.raises(InputError, match="no sheet called 'Data'"):
        read_table(tmp_path / "book.xlsx", ReadOptions(sheet="Data"))


@needs_r
def test_a_sas_data_set(tmp_path):
    FRAME[["y", "a", "count"]].to_csv(tmp_path / "frame.csv", index=False)
    script = 'if (requireNamespace("haven")) haven::write_sas(read.csv("frame.csv"), "frame")'
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True, capture_output=True)
    if not (tmp_path / "frame").exists():
        pytest.skip("needs R's haven")
    assert_allclose(read_table(tmp_path / "frame")[["y", "count"]], FRAME[["y", "count"]], rtol=1e-14)


def test_odd_dates_and_bytes_do_not_stop_a_run(tmp_path):
    table = SURVEY.assign(when=20200101.0 + np.arange(50))
    path = tmp_path / "odd.dta"
    pyreadstat.write_dta(table, path, column_labels={"y": "Mass"}, variable_format={"when": "%td"})
    path.write_bytes(path.read_bytes().replace(b"Mass", b"Ma\xdf "))
    assert_array_equal(read_design(path, response="y").root, read_design(table, response="y").root)


def test_as_numeric_takes_the_numbers_of_a_labelled_scale(tmp_path):
    path = tmp_path / "survey"
    pyreadstat.write_sav(SURVEY, path, variable_value_labels=LABELS)
    assert_array_equal(read_design(path, "y ~ as.numeric(region)").root, read_design(SURVEY, "y ~ region").root)
