"""Text files as people save them, each against the values that were written."""

import bz2
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from designs import read_design
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from whole_table import read_table

from mpibvs.data.tables import cells, decoding
from mpibvs.data.tables.formats import arrow_csv
from mpibvs.data.tables.options import ReadOptions
from mpibvs.data.tables.spellings import parse_number
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import NoteCode

EXPECTED = {
    "y": [1.5, -2.25, 3.0, 0.125, 7.5, 4.0],
    "größe": [1200.0, 850.0, 13400.0, 2.0, 5480.0, 17.0],
    "site": ["north end", "süd", "north end", "süd", "süd", "north end"],
}
ROWS = list(zip(*EXPECTED.values(), strict=True))


def written(separator=",", number="{:g}".format, word=str):
    lines = [map(word, EXPECTED), *([number(y), number(size), word(site)] for y, size, site in ROWS)]
    return "".join(separator.join(line) + "\n" for line in lines)


def each_line(template, text, header=None):
    first, *rest = text.splitlines()
    lines = [(header or template).format(first), *(template.format(line, i) for i, line in enumerate(rest, 1))]
    return "\n".join(lines) + "\n"


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("table.csv", content)
    return buffer.getvalue()


def german(value):
    return f"{value:,g}".translate(str.maketrans(",.", ".,"))


CLEAN = written()
QUOTED = '"{}"'.format
FORMS = {
    "clean": CLEAN,
    "no last line end": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]},
    "decomposed accents": CLEAN.replace("ü", "u\N{COMBINING DIAERESIS}"),
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "zip": zipped(CLEAN),
    "tabs": written("\t"),
    "pipes": written("|"),
    "aligned": written("  ", "{:8g}".format, QUOTED),
    "spaces round cells": written(" , "),
    "spaces round quotes": written(" , ", word=QUOTED),
    "german": written(";", german),
    "german with tabs": written("\t", german),
    "german in quotes": written(",", lambda value: QUOTED(german(value))),
    "thousands": written(",", '"{:,g}"'.format),
    "thousands with spaces": written(";", lambda value: german(value).replace(".", "\N{NO-BREAK SPACE}")),
    "money": written("\t", lambda value: f"${value:,g}" if value > 0 else f"(${-value:g})"),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "declared separator": "sep=;\n" + written(";"),
    "title": "Survey of 2024, final\n\n" + CLEAN,
    "title as wide as the table": "Survey of size, site, and yield\n\n" + CLEAN,
    "fortran": written(number=lambda value: f"{value:.4E}".replace("E", "D")),
    "padded title": "Survey,,\nYear,2024,\n,,\n" + CLEAN,
    "comments": "# one, two, three\n" + CLEAN.replace("\n3,", "\n# checked\n3,"),
    "names in a comment": "# " + CLEAN,
    "spaced names in a comment": "# " + written(" ", word=lambda text: QUOTED(text) if " " in text else text),
    "footer": CLEAN + "\nSource: our survey\n",
    "total": each_line("r{1},{0}", CLEAN, ",{}") + "Total,13.875,20949,\n",
    "total with its label last": CLEAN + "13.875,20949,Total\n",
    "total with a remark": CLEAN + "13.875,-,Total (n=6)\n",
    "total without a label": CLEAN + "13.875,20949,\n",
    "rounded total under any label": CLEAN + "13.9,20949,Yhteensä\n",
    "mean and sd": CLEAN + "2.3,3491.5,Mean\n3.3,5250,Std. dev.\n",
    "empty rows": "\n" + CLEAN.replace("\n3,", "\n\n,,\n3,") + ",,\n\n",
    "empty columns": each_line(",{},,", CLEAN),
    "separator ends the rows": each_line("{},", CLEAN, "{}"),
    "header again": CLEAN.replace("\n3,", "\ny,größe,site\n3,"),
    "write.csv": each_line('"{1}",{0}', CLEAN, '"",{}'),
    "write.table": each_line('"{1}" {0}', written(" ", word=QUOTED), "{}"),
}


@pytest.fixture
def save(tmp_path):
    def write(content):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return write


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table_and_design(form, save):
    path = save(FORMS[form])
    assert read_table(path).to_dict("list") == EXPECTED
    assert read_design(path, response="y").fingerprint == read_design(EXPECTED, response="y").fingerprint


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    assert read_table("-").to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a\n1\nNA\nn/a\n.\n-\nnull\n#N/A\nNone\n2\n", {}, [1, *[np.nan] * 7, 2]),
        ("a\n1\n-999\n-999.0\nlost\n", {"missing": ("-999", "lost")}, [1, np.nan, np.nan, np.nan]),
        ("a\nTRUE\nfalse\nYes\nno\nT\n", {}, [1, 0, 1, 0, 1]),
        ("a\nNone\nSome\nNA\n", {"not_missing": ("NA",)}, ["None", "Some", "NA"]),
        ("a\nT\nN\nT\n", {}, ["T", "N", "T"]),
        ("a\n1.10\n1.1\nV01\nV01\n", {}, ["1.10", "1.1", "V01", "V01"]),
        ("a\n7%\n0.7 %\n", {}, [0.07, 0.007]),
        ("a,b\n1.234,1\n", {}, [1.234]),
        ("a;b\n1.234;1\n", {"decimal": "."}, [1.234]),
        ("a;b\n1.234;1\n", {"thousands": "."}, [1234]),
        ("a;b\n1,234;1\n", {"decimal": ","}, [1.234]),
        ('a,b\n"one\ntwo, three",1\n5" nail,2\n', {}, ["one\ntwo, three", '5" nail']),
        ("a:b\n1:2\n", {"separator": ":"}, [1]),
        ("p,q\na,b\n1,2\n", {"header_row": 2}, [1]),
        ("a,b\nМосква,1\n".encode("koi8-r"), {"encoding": "koi8-r"}, ["Москва"]),  # noqa: RUF001
    ],
)
def test_cells(content, options, expected, save):
    assert_array_equal(read_table(save(content), ReadOptions(**options))["a"].tolist(), expected)


def test_a_table_without_names_or_with_repeated_ones(save):
    assert read_table(save("1 2\n3 4\n"), ReadOptions(header_row=0)).to_dict("list") == {"x1": [1, 3], "x2": [2, 4]}
    repeated = read_table(save("a,a,a.1\n1,2,3\n"))
    assert repeated.to_dict("list") == {"a": [1], "a.2": [2], "a.1": [3]}
    assert "'a.2'" in repeated.attrs["notes"][0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "--header-row 0"),
        ("a;b\n1;2\n1.234;1\n", "'1.234' in column 'a', line 3.*--decimal '.' or --thousands '.'"),
        ('a,b\n"1,234",1\n', "--decimal ',' or --thousands ','"),
        ("a\tb\n5.480\t1\n850\t2\n", "--thousands '.'"),
        ('a,b\n1.234,0.5\n"1,5",0.25\n', "both marks"),
        ("a;b\n1,5;1\n2,5;1\n3.5;1\n", "line 4 of table has '3.5'.*--decimal"),
        (CLEAN.replace("850", "85O"), "'größe' holds numbers, but line 3 of table has '85O'"),
        ("a,b\n" + "0,1\n1,2\n" * 9 + "l,3\n", "line 20 of table has 'l'"),
        ("a,b\n" + "".join(f"{i} kg,1\n" for i in range(20)), "text attached, such as '0 kg' in line 2"),
        (CLEAN.replace("site\n", "site\nkg,m,\n"), "line 2 of table has 'kg'.*holds units, delete it"),
        (CLEAN.replace("7.5", "7,5"), "Line 6 of table has 4 cells"),
        (CLEAN[:-14] + "\n", "Line 7 of table has 1 cells"),
        (CLEAN.replace("7.5", '"7.5'), "Line 6 .* never closed"),
        (FORMS["gzip"][:-20], "damaged or cut short"),
        (bytes(range(256)), "no known format"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Excel workbook"),
        ('[{"a": 1}]', "is JSON"),
    ],
)
def test_doubts_and_damage_are_named(content, message, save):
    with pytest.raises(InputError, match=message):
        read_table(save(content))


@pytest.mark.parametrize(
    "options",
    [{"separator": "ab"}, {"decimal": ";"}, {"decimal": ",", "thousands": ","}, {"encoding": "x"}, {"header_row": 99}],
)
def test_a_bad_option_is_named(options, save):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        read_table(save(CLEAN), ReadOptions(**options))


def test_a_missing_file_gets_the_nearest_name(save):
    with pytest.raises(InputError, match=r"does not exist\. Did you mean 'table'"):
        read_table(save(CLEAN).with_name("tabel"))


def test_a_name_found_under_the_header_points_to_the_option(save):
    with pytest.raises(InputError, match=r"no column 'y'.*--header-row"):
        read_design(save("Survey of size, site, and yield\n" + CLEAN), response="y")


def test_a_word_among_numbers_matters_only_in_a_used_column(save):
    assert read_design(save(CLEAN.replace("850", "oops")), "y ~ site").n_obs == 6


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_are_rounded_correctly_in_either_convention(value):
    assert parse_number(repr(value), ".") == value
    assert parse_number(f"{value:,}", ".") == value
    assert parse_number(f"{value:,}".translate(str.maketrans(",.", ".,")), ",") == value


@given(st.text(alphabet='ya10,;."\t\n #-e', max_size=40))
def test_any_text_is_a_table_or_an_input_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(text)
    try:
        assert len(read_table(path)) <= text.count("\n")
    except InputError:
        pass


@pytest.fixture
def long_table(monkeypatch):
    """A table that takes many blocks, none of them kept between passes."""
    for name, size in {"HEAD_CHARACTERS": 2000, "BLOCK_CHARACTERS": 5000, "TAIL_CHARACTERS": 200}.items():
        monkeypatch.setattr(decoding, name, size)
    monkeypatch.setattr(cells, "CACHE_CELLS", 0)
    random = np.random.default_rng(6)
    return pd.DataFrame(
        {
            "y": random.normal(size=1000) * 10.0 ** random.integers(-20, 20, 1000),
            "a": np.where(random.random(1000) < 0.1, np.nan, random.normal(size=1000)),
            "count": random.integers(0, 5000, 1000),
            "f": ["01"] * 300 + ["x y", "z"] * 300 + ["late"] * 100,
        }
    )


@pytest.mark.parametrize(
    "settings",
    [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "na_rep": "-"}, {"sep": " ", "na_rep": "NA"}, {"quoting": 1}],
)
def test_a_long_file_is_read_exactly_and_mostly_by_arrow(long_table, settings, save, monkeypatch):
    parse = arrow_csv.RegularBlocks.parse
    parsed = []
    monkeypatch.setattr(arrow_csv.RegularBlocks, "parse", lambda *given: parsed.append(parse(*given)) or parsed[-1])
    design = read_design(save(long_table.to_csv(index=False, **settings)), response="y")
    expected = read_design(long_table, response="y")
    assert design.columns == ["a", "count", "f[T.late]", "f[T.x y]", "f[T.z]"]
    assert (design.fingerprint, design.n_dropped) == (expected.fingerprint, long_table.a.isna().sum())
    assert_array_equal(design.root, expected.root)
    assert len(parsed) > 10
    assert all(piece and isinstance(piece.columns["a"], np.ndarray) for piece in parsed)


def test_irregular_lines_far_down_a_long_file(long_table, save):
    long_table.loc[500:700, "f"] = "two\nlines"
    long_table.loc[990, "f"] = "süd"
    lines = [long_table.iloc[[i]].to_csv(index=False, header=i == 0) for i in range(1000)]
    for position, extra in {200: "\n", 350: ",,,\n", 800: "y,a,count,f\n", 900: "# checked\n"}.items():
        lines[position] += extra
    content = "".join(lines) + "Source: our survey\n"
    pd.testing.assert_frame_equal(read_table(save(content.encode("cp1252"))), long_table, False, check_exact=True)
    line = "".join(lines[:950]).count("\n") + 1
    with pytest.raises(InputError, match=f"line {line} of table has 'oops'"):
        read_table(save(content.replace(lines[950], "oops,1,2,z\n")))


@pytest.mark.parametrize("word", ["0x10", "1_0", "1d3", "oops"])
def test_a_late_word_among_whole_numbers_is_named(long_table, word, save):
    table = long_table[["count"]].assign(a=[*range(700), word, *range(299)])
    with pytest.raises(InputError, match=f"line 702 of table has '{word}'"):
        read_table(save(table.to_csv(sep="\t", index=False)))


@pytest.mark.parametrize("separator", ",\t")
@pytest.mark.parametrize("marks", [('"', '"'), ('"about ten', 'pipe 5"')])
@pytest.mark.parametrize(("first", "last"), [(3, 20), (3, 4), (600, 610)])
@pytest.mark.parametrize("position", [0, 2, 4])
def test_lone_quotation_marks_swallow_no_rows(long_table, separator, marks, first, last, position, save):
    remarks = ["ok"] * 1000
    remarks[last] = "~"
    remarks[first] = "@"
    long_table.insert(position, "note", remarks)
    content = long_table.to_csv(index=False, sep=separator).replace("@", marks[0]).replace("~", marks[1])
    with pytest.raises(InputError, match=f"lines {first + 2} to {last + 2} of table|Line {first + 2} .* never closed"):
        read_design(save(content), "y ~ count")


def test_a_cell_of_several_lines_is_noted(save):
    table = read_table(save('a,b,c\n1,2,"12 High St\nLeeds, LS1, UK"\n3,4,x\n'))
    assert table.a.tolist() == [1, 3]
    assert "lines 2 to 3" in table.attrs["notes"][0]


def test_totals_are_known_by_their_numbers(long_table, save):
    table = long_table[["a", "count"]].assign(y=np.arange(1000) % 7 - 2.5)
    summed = pd.concat([table, table.sum().to_frame().T])
    for source in (summed, save(summed.to_csv(index=False))):
        design = read_design(source, response="y")
        assert design.fingerprint == read_design(table, response="y").fingerprint
        assert any("skipped as a row of totals" in note for note in design.notes)
    summed.iloc[-1, 0] = 0.25
    doubtful = read_table(summed)
    assert len(doubtful) == 1001
    assert "delete it if it is a row of totals" in doubtful.attrs["notes"][0]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN + "1,2,Total Recall\n",
        CLEAN + "1,2,Max\n",
        CLEAN.replace("süd", "total") + "1,2,total\n",
        "a,b\n1,-1\n-1,1\n1,1\n1,1\n",
        "a,b\n1,10\n3,10\n1,30\n3,30\n2,20\n",
    ],
)
def test_a_last_row_that_resembles_totals_is_data(content, save):
    table = read_table(save(content))
    assert (len(table), table.attrs["notes"]) == (content.count("\n") - 1, ())


def test_a_lone_quotation_mark_in_a_long_file(long_table, save):
    content = long_table.assign(f=["@", *long_table.f[1:]]).to_csv(index=False).replace("@", '5" nail')
    table = read_table(save(content))
    assert table.f.tolist() == ['5" nail', *long_table.f[1:]]
    assert_array_equal(table.y, long_table.y)


def test_quoted_line_ends_in_a_file_of_megabytes(save):
    table = pd.DataFrame({"y": np.arange(60_000) / 8, "f": ["u"] * 30_000 + ["1.5,a\n2.5,b", "v, w"] * 15_000})
    assert read_table(save(table.to_csv(index=False))).to_dict("list") == table.to_dict("list")


def test_memory_does_not_grow_with_the_rows(save, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 2**18)
    monkeypatch.setattr(decoding, "HEAD_CHARACTERS", 2**12)
    monkeypatch.setattr(cells, "CACHE_CELLS", 10_000)
    body = pd.DataFrame(np.random.default_rng(7).normal(size=(1000, 3)).round(4)).to_csv(index=False, header=False)
    peaks = []
    for repeats in (50, 500):
        path = save("y,a,b\n" + body * repeats)
        tracemalloc.start()
        assert read_design(path, response="y").n_obs == 1000 * repeats
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


ROWS = ["1.5 2 7", "2.5 1 3", "4.25 8 1", "0.5 3 9", "3.5 5 2"]


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
@pytest.mark.parametrize("comment", ["#Made by hand", "#wave 2, as sent", "#note", "#three more words"])
def test_prose_after_a_hash_is_a_comment(separator, comment, tmp_path):
    rows = [row.replace(" ", separator) for row in ["y a b", *ROWS]]
    (tmp_path / "table").write_text("\n".join([*[comment] * 7, *rows[:3], comment, *rows[3:]]))
    table = read_table(tmp_path / "table")
    assert (list(table), table.b.tolist()) == (["y", "a", "b"], [7, 3, 1, 9, 2])


@pytest.mark.parametrize(("header", "first"), [("#id", "#a"), ("colour", "#ff"), ("#id", ""), ("n", "#N/A,1,2,3\n")])
def test_a_hash_may_start_a_header_or_a_cell(header, first, tmp_path):
    rows = [f"{first * (n == 0 or len(first) < 5)}{n},{row.replace(' ', ',')}" for n, row in enumerate(ROWS)]
    (tmp_path / "table").write_text("\n".join([f"{header},y,a,b", *rows]))
    table = read_table(tmp_path / "table")
    assert (list(table), table.b.tolist()[-5:]) == ([header, "y", "a", "b"], [7, 3, 1, 9, 2])


def test_subtotals_get_a_note_and_clean_counts_get_none():
    random = np.random.default_rng(0)
    parts = np.split(random.uniform(1, 9, (12, 3)).round(2), 3)
    table = pd.DataFrame(
        np.vstack([row for part in parts for row in (*part, part.sum(axis=0))][:-1]), columns=list("yab")
    )
    assert "rows 5, 10 hold the sums" in read_design(table, response="y").notes[0]
    labelled = table.assign(y=random.normal(size=14), a=random.normal(size=14), f=["N", "N total"] * 7)
    assert "labelled 'N total'" in read_design(labelled, response="y").notes[0]
    tables = (pd.DataFrame(random.poisson(3, (30, 3)), columns=list("yab")) for _ in range(200))
    assert not any("subtotals" in note for table in tables for note in read_design(table, response="y").notes)


@pytest.mark.parametrize(
    "content",
    [
        "f,g,y\nb,u,1\nc,v,2\n#second batch, measured in, 2020\nb,v,4\n",
        "a b y\n1 2 1\n5 3 2\n#batch 2 starts\n2 9 4\n",
        "#Data from 2020, 2021, 2022\na b y\n1 2 1\n5 3 2\n2 9 4\n",
    ],
)
def test_prose_with_numbers_in_it_is_a_comment(content, save):
    assert read_table(save(content)).y.tolist() == [1, 2, 4]


@pytest.mark.parametrize("form", FORMS)
def test_every_note_on_a_file_has_a_code(form, save):
    notes = read_table(save(FORMS[form])).attrs["notes"]
    assert {note.code for note in notes} <= {NoteCode.READING, NoteCode.CODING}


def test_only_the_first_cell_of_several_lines_gets_a_note(save):
    (note,) = read_table(save('y,remark\n1,"a\nb"\n2,c\n4,"d\ne"\n')).attrs["notes"]
    assert note.code is NoteCode.READING
    assert "lines 2 to 3" in note


@pytest.mark.parametrize(
    ("content", "code"),
    [
        ("", ErrorCode.TABLE),
        ("y;a\n1;1,234\n2;5\n", ErrorCode.TABLE),
        ("y,a\n1,2\n2,3\n3,oops\n5,7\n", ErrorCode.VALUE),
        ("y,a\n", ErrorCode.TOO_FEW),
        ("%PDF-1.7", ErrorCode.DAMAGED),
    ],
)
def test_a_refusal_has_the_code_of_its_kind(content, code, save):
    with pytest.raises(InputError) as refusal:
        read_table(save(content))
    assert refusal.value.code is code
