"""Binary formats, written by other programs, against the frame that was saved."""

import gzip
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_array_equal
from whole_table import read_table

from mpibvs.design.build import read_design
from mpibvs.errors import InputError
from mpibvs.tables import table as raw
from mpibvs.tables.formats import excel
from mpibvs.tables.options import ReadOptions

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


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
def test_files_saved_by_r(tmp_path):
    FRAME.assign(on=FRAME.on.astype(int)).to_csv(tmp_path / "frame.csv", index=False)
    script = """
        d <- read.csv("frame.csv", encoding = "UTF-8"); d$on <- d$on == 1; d$day <- as.Date(d$day)
        saveRDS(d, "text.rds")
        d$f <- factor(d$f); d$day <- as.POSIXct(d$day); rownames(d) <- paste0("r", 1:50); note <- "no table"
        save(d, note, file = "one.rda", compress = "xz")
        class(d) <- c("tbl_df", "tbl", "data.frame"); saveRDS(d, "tibble.rds", version = 2)
        m <- cbind(y = c(1.5, 2), a = c(NA, 4)); save(d, m, file = "two.rda")
        saveRDS(data.frame(i = c(1L, NA), l = c(NA, TRUE), s = c("a", NA), f = factor(c(NA, "b"))), "gaps.rds")
    """
    subprocess.run(["Rscript", "-e", script.strip()], cwd=tmp_path, check=True)
    for name in ["text.rds", "one.rda", "tibble.rds"]:
        assert_is_the_frame(tmp_path / name)
    assert_is_the_frame(tmp_path / "two.rda", sheet="d")
    assert_array_equal(read_table(tmp_path / "two.rda", ReadOptions(sheet="m"))[["y", "a"]], [[1.5, np.nan], [2, 4]])
    assert_array_equal(read_table(tmp_path / "gaps.rds").isna(), [[0, 1, 0, 1], [1, 0, 1, 0]])


def test_an_r_workspace_needs_exactly_one_table_or_its_name(tmp_path):
    table = FRAME[["y", "count"]]
    rdata.write_rda(tmp_path / "two.rda", {"train": table, "test": table.head(5)})
    rdata.write_rds(tmp_path / "vector.rds", np.arange(3.0))
    assert_array_equal(read_table(tmp_path / "two.rda", ReadOptions(sheet="test")), table.head(5))
    with pytest.raises(InputError, match="--sheet with one of 'train', 'test'"):
        read_table(tmp_path / "two.rda")
    with pytest.raises(InputError, match="no data frame"):
        read_table(tmp_path / "vector.rds")


def test_stata_labels_for_some_values_do_not_make_a_factor(tmp_path):
    table = FRAME[["y"]].assign(age=[99, *range(20, 69)])
    table.to_stata(tmp_path / "survey.dta", write_index=False, value_labels={"age": {99: "refused"}})
    with pytest.raises(InputError, match=r"row 1 of survey\.dta has 'refused'"):
        read_design(tmp_path / "survey.dta", response="y")
    design = read_design(tmp_path / "survey.dta", response="y", options=ReadOptions(missing=("refused",)))
    assert design.means[0] == pytest.approx(44, rel=1e-14)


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
