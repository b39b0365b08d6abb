import csv
import errno
import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mpibvs.errors import InputError, MpibvsError
from mpibvs.report import catalogue
from mpibvs.report.tables import export, latex


@pytest.mark.slow
@pytest.mark.slow
def test_every_table_survives_csv(made, any_name, tmp_path):
    result = made(any_name)
    for name in catalogue.offered(result, catalogue.TABLES):
        if (any_name, name) != ("wide", "joint"):
            result.export(tmp_path / "table.csv", name)
            frame, read = (
                result.table(name),
                pd.read_csv(tmp_path / "table.csv", index_col=0, float_precision="round_trip"),
            )
            assert (read.shape, read.index.name) == (frame.shape, frame.index.name)
            numeric = [pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes]
            assert_array_equal(read.loc[:, numeric].to_numpy(float), frame.loc[:, numeric].to_numpy(float))


def test_tables_hold_the_results_numbers(made):
    result = made("factor")
    table = result.table()
    assert table["inclusion"].to_dict() == result.inclusion.to_dict()
    assert (tuple(table.index[table["hpm"]]), tuple(table.index[table["mpm"]])) == (result.hpm.terms, result.mpm.terms)
    assert result.table("top")["terms"].tolist() == [" + ".join(terms) or "(none)" for terms in result.top["terms"]]
    assert_array_equal(result.table("top")["probability"], result.top["probability"])
    assert_array_equal(result.table("dimension")["prior"], result.arrays["prior_dimension"])
    assert_array_equal(result.table("joint"), result.joint_inclusion)
    pd.testing.assert_frame_equal(result.table("coefficients"), result.coefficients)
    pd.testing.assert_frame_equal(made("gibbs").table("diagnostics"), made("gibbs").diagnostics)


def test_changing_a_table_leaves_the_result(made):
    table = made("exact").table()
    table.iloc[0, 1] = 0.0
    assert made("exact").inclusion.iloc[0] > 0.99


def test_only_true_probabilities_are_called_so(made):
    assert list(made("best").table()) == ["log10_bf", "log10_odds", "size", "terms", "r_squared"]
    for name in ("inclusion", "top", "dimension"):
        assert {"inclusion", "probability", "renormalised_biased"} & {*made("bas").table(name)} == {
            "renormalised_biased"
        }


def test_comparison_tables_follow_from_the_replicates(made):
    result, exact = made("compare"), made("twelve")
    for index, method in enumerate(("gibbs", "bas", "ssbm")):
        runs, hpms, sums = (
            result.arrays[f"replicate_{name}"][index] for name in ("inclusion", "hpm", "log10_top_sum_bf")
        )
        misses = runs - exact.inclusion.to_numpy()
        assert_allclose(result.table()[f"{method}_estimate"], runs[0])
        assert_allclose(result.table()[f"{method}_observed_sd"], runs.std(axis=0, ddof=1))
        assert_array_equal(result.table()[f"{method}_hpm"], hpms[0])
        assert_array_equal(result.table()[f"{method}_mpm"], runs[0] > 0.5)
        assert_allclose(result.table("accuracy")[f"{method}_bias"], misses.mean(axis=0))
        assert_allclose(result.table("accuracy")[f"{method}_rmse"], np.sqrt((misses**2).mean(axis=0)))
        assert result.table("methods").loc[method].to_dict() == pytest.approx(
            {
                "hpm_found": sum(result.names(model) == exact.hpm.terms for model in hpms),
                "mpm_found": sum(result.names(run > 0.5) == exact.mpm.terms for run in runs),
                "log10_top_sum_bf_mean": sums.mean(),
                "log10_top_sum_bf_sd": sums.std(ddof=1),
                "log10_top_sum_bf_exact": np.log10((10 ** exact.top["log10_bf"][:20]).sum()),
                "hpm_different_terms": hpms.any(axis=0).sum(),
                "mpm_different_terms": (runs > 0.5).any(axis=0).sum(),
                "mean_absolute_bias": np.abs(misses.mean(axis=0)).mean(),
                "rmse": np.sqrt((misses**2).mean()),
            }
        )


def test_counts_cover_the_terms_ever_chosen(made):
    result = made("counts")
    table, chosen = result.table(), set()
    for method, summary in result.methods.items():
        for model in ("hpm", "mpm"):
            terms = [term for run in summary["replicates"] for term in run[model]["terms"]]
            assert table[f"{method}_{model}"].to_dict() == {term: terms.count(term) for term in table.index}
            chosen.update(terms)
    assert set(table.index) == chosen
    assert tuple(table.index[table["best_seen"]]) == result.names(result.arrays["best_seen"])


@pytest.mark.parametrize(
    "name, table, message",
    [
        (
            "exact",
            "tops",
            "Did you mean 'top'. Choose from inclusion, sets, top, dimension, joint, coefficients, model, residuals.$",
        ),
        ("twelve", "coefficients", "left out.*coefficients=True"),
        ("best", "inclusion", "Choose from top, model, residuals.$"),
        ("shard", None, "not a posterior.*merge"),
        ("dry-run", "top", "without dry_run=True"),
    ],
)
def test_a_table_that_is_not_there_is_explained(made, name, table, message):
    with pytest.raises(InputError, match=message):
        made(name).table(table)


def test_csv_keeps_names_as_text_and_numbers_as_numbers():
    names = ["=1+1", "-x", " @a", "+1", "a;=b", "\t=c", "007", "1e5", "1:2", "TRUE", 'a,"b"', "a-b", "x1"]
    safe = ["'=1+1", "'-x", "' @a", "'+1", "a;'=b", r"\t=c", "'007", "'1e5", "'1:2", "'TRUE", 'a,"b"', "a-b", "x1"]
    frame = pd.DataFrame({"=n": -1 / 3, "text": names}, pd.Index(names, name="@i"))
    header, *rows = csv.reader(io.StringIO(export.as_csv(frame)))
    assert header == ["'@i", "'=n", "text"]
    assert rows == [[name, repr(-1 / 3), name] for name in safe]
    assert frame["text"].tolist() == names


def test_latex_escapes_names_and_sets_numbers(made, tmp_path):
    assert (
        latex.escape(r"[a]_$%&#\x{~^}") == r"{[}a{]}\_\$\%\&\#\textbackslash{}x\{\textasciitilde{}\textasciicircum{}\}"
    )
    result = made("exact")
    result.export(tmp_path / "table.tex")
    assert r"a & $0.500$ & $>0.999$\rlap{$^{\ast\dagger}$} & $" in (tmp_path / "table.tex").read_text()
    result.export(tmp_path / "table.tex", "top")
    mantissa, exponent = f"{result.top['probability'][8]:.2e}".split("e")
    assert rf"$8$ & ${mantissa}\times10^{{{int(exponent)}}}$" in (tmp_path / "table.tex").read_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(made, tmp_path):
    parts = [
        latex.as_latex(catalogue.table(made(name), table)) + r"\clearpage"
        for name in ("odd compare", "best")
        for table in catalogue.offered(made(name), catalogue.TABLES)
    ]
    parts.append(latex.as_latex(catalogue.table(made("counts"), "comparison")))
    assert "longtable" in parts[-1]
    body = "\n".join(parts).encode("ascii", "ignore").decode()  # pdflatex has no Japanese
    start = r"\documentclass{article}\usepackage{longtable}\begin{document}"
    (tmp_path / "all.tex").write_text(f"{start}\n{body}\n\\end{{document}}")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, input="", capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout[-1000:]


@pytest.mark.parametrize(
    "name, file, table, message",
    [
        ("exact", "table.xlsx", None, "End it in .csv or .tex"),
        ("exact", "absent/table.csv", None, "Choose a folder that exists"),
        ("exact", "table.csv", "nothing", "no table 'nothing'"),
        ("counts", "table.tex", "joint", "66 columns.*csv"),
    ],
)
def test_a_refused_export_writes_nothing(made, tmp_path, name, file, table, message):
    with pytest.raises(InputError, match=message):
        made(name).export(tmp_path / file, table)
    assert not list(tmp_path.iterdir())


def test_a_full_disk_keeps_the_old_file(made, tmp_path, monkeypatch):
    def fill(path, content):
        path.write_text("part")
        raise OSError(errno.ENOSPC, "No space left on device")

    result, path = made("exact"), tmp_path / "table.csv"
    path.write_text("old")
    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(MpibvsError, match="No space left"):
        result.export(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
