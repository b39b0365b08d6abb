"""The advice on reading a table, followed as typed. Each file holds the study, so each must end in its answer."""

import importlib
import io
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyreadstat
import pytest
import rdata
from advice.following import advised, flags_in, run
from advice.study import (
    EXACT,
    STUDY,
    assert_gives,
    copied,
    in_a_folder_with_the_study,  # noqa: F401
    refusal_of,
    truth_of,
)
from bed_reader import to_bed
from numpy.testing import assert_allclose
from oracle import solve

import mpibvs
from mpibvs.errors import InputError

pytestmark = pytest.mark.slow

TEXT = STUDY.to_csv(index=False)
BODY = STUDY.to_csv(index=False, header=False)
NOTED = STUDY.assign(note="x").to_csv(index=False)
ABC = "--columns a,b,c"


def analysed(content, flags="", *more):
    Path("table").write_bytes(content.encode() if isinstance(content, str) else content)
    return run(f"exact table --response y {flags}", *more)


def with_cells(*cells):
    """The first rows have these in column `a`."""
    return STUDY.assign(a=[*cells, *STUDY.a[len(cells) :]]).to_csv(index=False)


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def workbook(**sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, index=False)
    return content.getvalue()


def array_file(array):
    content = io.BytesIO()
    np.save(content, array)
    return content.getvalue()


@pytest.mark.parametrize("word", ["unknown", "not done", "don't know", "$?", '"it\'s"'])
def test_a_word_that_marks_a_missing_value(word):
    refusal = analysed(with_cells(word)).error()
    assert_gives(analysed(with_cells(word), "", *advised(refusal, "--missing")), truth_of(STUDY[1:]))


def test_a_second_word_for_a_missing_value_keeps_the_first():
    content = with_cells("-999", "refused")
    refusal = analysed(content, "--missing -999").error()
    assert_gives(analysed(content, "", *advised(refusal, "--missing")), truth_of(STUDY[2:]))


@pytest.mark.parametrize("word", ["lost, no sample", "--x"])
def test_a_word_that_no_flag_can_name_is_emptied(word):
    assert "or empty it if it marks a missing value" in analysed(with_cells(STUDY.a[0], word)).error()
    assert_gives(analysed(with_cells(STUDY.a[0], "")), truth_of(STUDY.drop(1)))


@pytest.mark.parametrize("limit", ["<0.01", "> 5", "<LOD"])
def test_a_detection_limit_is_not_called_missing(limit):
    refusal = analysed(with_cells(STUDY.a[0], limit)).error()
    assert "Write a number for it" in refusal and "--missing" not in refusal


@pytest.mark.parametrize("mark", [",", "."])
@pytest.mark.parametrize(("flag", "scale"), [("--decimal", 1000), ("--thousands", 1)])
def test_a_mark_that_may_part_thousands(mark, flag, scale):
    whole = (100 * STUDY).round().astype(int)
    is_marked = whole.a > 0
    cells = [f"1{mark}{value:03}" if value > 0 else str(value) for value in whole.a]
    content = whole.assign(a=cells).to_csv(index=False, sep=";")
    answer = analysed(content, "", *advised(analysed(content).error(), flag))
    assert_gives(answer, truth_of(whole.assign(a=np.where(is_marked, (1000 + whole.a) / scale, whole.a))))


# A file, words of its refusal, and the file and flags that those words ask for.
MENDED = {
    "a decimal comma": (with_cells(str(STUDY.a[0]).replace(".", ",")), "the same decimal mark", TEXT, "--decimal ."),
    "a short line": (TEXT.replace(",", "", 4).replace("abcy", "a,b,c,y"), "Mend that line", TEXT, ""),
    "NUL bytes": (b"\0\1\2" + TEXT.encode(), "Save it as CSV or xlsx", workbook(data=STUDY), ""),
    "JSON": (STUDY.to_json(orient="records"), "Save the table as CSV, xlsx or Parquet", STUDY.to_parquet(), ""),
    "Zstandard": (pyarrow.compress(TEXT.encode(), "zstd", asbytes=True), "Unpack it with unzstd", TEXT, ""),
    "LFS": ("version https://git-lfs.github.com/spec/v1\n", "`git lfs pull`", TEXT, ""),
    "OpenDocument": (zipped(mimetype="ods", content=""), "Save the table as xlsx or CSV", TEXT, ""),
    "an archive": (zipped(table=TEXT, notes="none"), "Unpack the table first", TEXT, ""),
    "quotation marks": (NOTED.replace(",x", ',"x', 1).replace(",x", ',x"', 1), "Remove the marks", NOTED, ABC),
}


@pytest.mark.parametrize("name", MENDED)
def test_a_file_mended_as_told(name):
    content, words, mended, flags = MENDED[name]
    assert words in analysed(content).error()
    assert_gives(analysed(mended, flags), truth_of())


def test_no_flag_is_named_where_the_columns_use_both_marks():
    content = 'y,a\n1.234,0.5\n"1,5",0.25\n2,1\n3,0\n5,2\n'
    refusal = analysed(content).error()
    assert "Write every number with the same one" in refusal and not flags_in(refusal)
    assert_gives(analysed(content.replace('"1,5"', "1.5")), solve([1.234, 1.5, 2, 3, 5], [[0.5, 0.25, 1, 0, 2]]))


@pytest.mark.parametrize(
    ("content", "flags", "words", "mended"),
    [
        (TEXT.encode("utf-16"), "--encoding unicode", "utf-16", "--encoding utf-16"),
        (TEXT.replace("a", "ä").encode("cp1252"), "--encoding utf-8", "with --encoding", "--encoding cp1252"),
        (TEXT.replace(",", "\t"), "--separator tabs", "'tab' or 'space'", "--separator tab"),
        (TEXT, "--decimal point", "must be '.' or ','", "--decimal ."),
        (TEXT, "--thousands space", "Spaces need no flag", ""),
        (TEXT, "--decimal . --thousands .", "must differ", "--decimal . --thousands ,"),
        (TEXT, "--header-row -1", "the number of a line", "--header-row 1"),
        (TEXT, "--header-row 99", "has no names on that line", "--header-row 1"),
        ("dose,age,mass,score\n" + TEXT, "", "if the names are there, give --header-row", "--header-row 2"),
        (workbook(pilot=STUDY[:9], main=STUDY), "--sheet all", "--sheet with one of 'pilot', 'main'", "--sheet main"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_the_flags_are_mended_as_told(content, flags, words, mended):
    assert words in analysed(content, flags).error()
    assert_gives(analysed(content, mended), truth_of())


def test_a_table_without_names():
    flags = advised(analysed(BODY).error(), "--header-row", 0)
    assert_gives(run("exact table --response x4", *flags), truth_of())
    assert "Delete the lines above them and give --header-row 0" in analysed("A study\n" + BODY).error()


@pytest.mark.parametrize("title", ["", "A study\n"])
def test_names_that_are_numbers(title):
    flags = advised(analysed(f"{title}1,2,3,4\n{BODY}").error(), "--header-row")
    assert_gives(run("exact table --response 4", *flags), truth_of())


def test_another_sheet():
    content = workbook(pilot=STUDY[:9], main=STUDY)
    sheet = copied("Give --sheet for another: '(.*)'", analysed(content).saying("The sheet 'pilot'"))
    assert_gives(analysed(content, "--sheet", sheet), truth_of())


def test_names_that_look_wrong():
    content = TEXT.replace("a", "věk").encode("cp1250")
    assert analysed(content).saying("If names look wrong, give --encoding")
    answer = analysed(content, "--encoding cp1250")
    assert_gives(answer, truth_of())
    assert answer.json()["terms"][0] == "věk"


def test_words_that_look_wrong_in_a_stata_file():
    pyreadstat.write_dta(STUDY.assign(c=np.where(STUDY.c > 0, "vXk", "a")), "study.dta")
    content = Path("study.dta").read_bytes().replace(b"vXk", "věk".encode("cp1250"))
    assert analysed(content).saying("If its words look wrong, give --encoding")
    answer = analysed(content, "--encoding cp1250")
    assert_gives(answer, truth_of(STUDY.assign(c=STUDY.c > 0)))
    assert "c[T.věk]" in answer.json()["coefficients"]


def test_a_transport_file_is_copied_again():
    pyreadstat.write_xport(STUDY, "study.xpt")
    content = Path("study.xpt").read_bytes()
    assert "Copy or export it again" in analysed(content[:-7]).error()
    assert_gives(analysed(content), truth_of())


def test_an_r_file_without_a_table():
    rdata.write_rds("vector.rds", STUDY.y.to_numpy())
    assert "Save one with saveRDS()" in refusal_of("exact vector.rds --response y")
    rdata.write_rds("study.rds", STUDY)
    assert_gives(run("exact study.rds --response y"), truth_of())


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_objects_that_cannot_be_read(monkeypatch):
    monkeypatch.setattr("mpibvs.data.tables.formats.r_parser._DEEPEST", 1000)
    script = """d <- read.csv("study.csv"); saveRDS(d, "alone.rds")
        deep <- list(); for (i in 1:2000) deep <- list(deep); save(d, deep, file = "deep.rda")
        d$c <- as.list(d$c); saveRDS(d, "list.rds"); d$c <- unlist(d$c); saveRDS(d, "converted.rds")"""
    subprocess.run(["Rscript", "-e", script], check=True)
    assert "Save the table alone with saveRDS()" in refusal_of("exact deep.rda --response y")
    assert "Convert it first" in refusal_of(f"exact list.rds --response y {ABC}")
    for name in ("alone", "converted"):
        assert_gives(run(f"exact {name}.rds --response y"), truth_of())


def test_a_folder_and_an_address():
    assert "Name a file in it" in refusal_of("exact . --response y")
    assert "Download it first" in refusal_of(f"exact {Path('study.csv').resolve().as_uri()} --response y")
    assert_gives(run(EXACT), truth_of())


def test_a_response_in_another_order():
    x = STUDY.drop(columns="y")
    y = STUDY.y[::-1]
    with pytest.raises(InputError, match="Sort both by the index"):
        mpibvs.exact(x, y, ranks=1)
    assert_allclose(mpibvs.exact(x.sort_index(), y.sort_index(), ranks=1).inclusion, truth_of().inclusion)


def test_an_array_and_its_phenotypes():
    assert "Save one of rows by columns" in analysed(array_file(STUDY.y.to_numpy())).error()
    content = array_file(STUDY[["a", "b", "c"]].to_numpy())
    STUDY[["y"]][1:].to_csv("y.csv", index=False)
    assert "must have its 60 rows, in the same order" in analysed(content, "--phenotype y.csv").error()
    STUDY[["y"]].to_csv("y.csv", index=False)
    assert_gives(analysed(content, "--phenotype y.csv"), truth_of())
    assert "Put its columns in table itself" in analysed(TEXT, "--phenotype y.csv").error()


def test_a_matrix_too_large_for_the_machine(monkeypatch):
    np.save("wide.npy", np.random.default_rng(1).normal(size=(60, 10_001)))
    STUDY[["y"]].to_csv("y.csv", index=False)
    sysconf = os.sysconf
    monkeypatch.setattr(os, "sysconf", lambda name: 100 if name == "SC_PHYS_PAGES" else sysconf(name))
    assert "or fewer columns" in refusal_of("sample wide.npy --phenotype y.csv --response y")
    answer = run("exact wide.npy --phenotype y.csv --response y --columns x1,x2")
    assert_gives(answer, solve(STUDY.y, np.load("wide.npy").T[:2]))


GENOTYPES = np.digitize(STUDY[["a", "b", "c"]], [-0.5, 0.5]).astype(float)
PEOPLE = pd.DataFrame({"FID": [f"f{row}" for row in range(60)], "IID": [f"p{row}" for row in range(60)], "y": STUDY.y})


def with_genotypes(phenotypes, *flags, people=PEOPLE, header=True):
    to_bed("study.bed", GENOTYPES, {"fid": people.FID, "iid": people.IID, "sid": ["a", "b", "c"]})
    phenotypes[::-1].to_csv("people.txt", sep=" ", index=False, header=header, na_rep="NA")
    return run("exact study.bed --phenotype people.txt --response y", *flags)


@pytest.mark.parametrize(
    ("phenotypes", "words"),
    [
        (PEOPLE.assign(IID=PEOPLE.IID.str.upper()), "spell them as the .fam does"),
        (pd.concat([PEOPLE, PEOPLE[:1]]), "Keep one row of each."),
        (PEOPLE.assign(a=1.5), "Rename them in the second"),
    ],
    ids=["spelling", "repeated", "clash"],
)
def test_phenotypes_mended_as_told(phenotypes, words):
    assert words in with_genotypes(phenotypes).error()
    assert_gives(with_genotypes(PEOPLE.assign(age=1.5)), solve(STUDY.y, GENOTYPES.T))


def test_phenotypes_without_names():
    names = copied("such as '(.*) trait'", with_genotypes(PEOPLE, header=False).error()).split()
    assert_gives(with_genotypes(PEOPLE.set_axis([*names, "y"], axis=1)), solve(STUDY.y, GENOTYPES.T))


def test_one_name_in_two_families():
    people = PEOPLE.assign(IID=[f"p{row // 2}" for row in range(60)])
    assert "give people.txt a column FID" in with_genotypes(people.drop(columns="FID"), people=people).error()
    assert_gives(with_genotypes(people, people=people), solve(STUDY.y, GENOTYPES.T))


def test_minus_nine_as_a_value():
    phenotypes = PEOPLE.assign(y=[-9, *STUDY.y[1:]])
    flags = advised(with_genotypes(phenotypes).saying("-9 in 'y' is a missing value"), "--not-missing")
    assert_gives(with_genotypes(phenotypes, *flags), solve(phenotypes.y, GENOTYPES.T))


def test_another_layout_of_genotypes_names_its_converter():
    assert "plink2 --make-bed" in analysed(b"\x6c\x1b\x10" + bytes(20)).error()


def test_a_missing_package_names_an_extra_that_holds_it(monkeypatch):
    requirements = importlib.metadata.requires("mpibvs")
    fit = mpibvs.exact(STUDY, response="y", ranks=1)
    for module in ("bed_reader", "xarray", "sklearn.base"):
        monkeypatch.setitem(sys.modules, module, None)
    for module in ("mpibvs.data.tables.formats.plink", "mpibvs.sklearn"):
        monkeypatch.delitem(sys.modules, module, raising=False)
    with pytest.raises(InputError) as xarray:
        fit.to_xarray()
    with pytest.raises(ImportError) as sklearn:
        importlib.import_module("mpibvs.sklearn")
    said = {"bed-reader": with_genotypes(PEOPLE).error(), "xarray": xarray.value, "scikit-learn": sklearn.value}
    for package, message in said.items():
        extra = copied(r"the extra \[(\w+)\]", str(message))
        assert any(line.startswith(package) and extra in line.partition(";")[2] for line in requirements)
