"""The checks on the data: they name what misleads, and keep quiet on clean tables."""

import numpy as np
import oracle
import pandas as pd
import pytest
from faults import OF_ASSUMPTIONS
from numpy.testing import assert_allclose
from scipy import stats

import mpibvs
from mpibvs.cli import main
from mpibvs.commands.analysis import Analysis
from mpibvs.data.tables import cells
from mpibvs.report.findings import findings


def table(n=100, p=5, seed=0):
    return oracle.frame_of(*oracle.regression(seed, n, p, 0.8))


@pytest.mark.parametrize(
    ("n", "column", "rows", "value", "words"),
    [
        (100, "y", [4], -999, "'y' is -999 in row 5, and"),
        (100, "x2", [4, 50], 1234.5, "'x2' is 1234.5 in rows 5, 51, and"),
        (100, "x1", range(30), 99, " and 25 more, and"),
        (10_000, "x3", range(0, 10_000, 20), -9999, " and 495 more, and"),
    ],
)
def test_outliers_are_named_and_the_cure_works(n, column, rows, value, words):
    frame = table(n)
    frame.loc[rows, column] = value
    result = mpibvs.exact(frame, "y ~ .")
    assert words in result.cautions["strays"] and words in findings(result)[0] and words in result.notes[0]
    assert "no sampling error" not in " ".join(findings(result))
    assert "strays" not in mpibvs.exact(frame, "y ~ .", missing=str(value)).cautions


def test_outliers_that_are_only_a_few_ranges_out():
    frame, generator = table(), np.random.default_rng(1)
    frame = frame.assign(
        height=170 + 8 * frame.x1, income=generator.lognormal(10, 1, 100), w=generator.uniform(1, 2, 100)
    )
    frame.loc[3, "height"], frame.loc[[5, 6], "income"], frame.loc[9, "w"] = 1.7, -999, 9999
    frame.loc[20, "y"] += 12
    found = mpibvs.exact(frame, "y ~ height + income + x4", weights="w", missing="88").cautions
    for words in ("'height' is 1.7 in row 4,", "'income' is -999 in rows 6, 7,", "'w' is 9999", "'88,-999,9999'"):
        assert words in found["strays"]


def test_the_advice_can_be_typed_as_it_stands(tmp_path, capsys):
    frame = table().astype("float32")
    frame.loc[1, "x1"], frame.loc[2, "x2"] = -999.9, -99
    frame.to_parquet(path := tmp_path / "d.parquet")
    assert main(line := ["exact", str(path), "--response", "y"]) == 0
    assert "--missing '-99,-999.9'" in " ".join(capsys.readouterr().out.split())
    assert main([*line, "--missing", "-99,-999.9"]) == 0
    assert "98 rows used" in (out := capsys.readouterr().out) and "Caution" not in out


def test_rows_that_are_far_only_from_the_fit_are_named():
    frame = table(400)
    frame["y"] += 20 * frame.x1
    frame.loc[7:18, "y"] += 25
    frame.loc[50, "x2"] = 999
    assert (
        " in rows 8, 9, 10, 11, 12 and 7 more, where the fit is " in mpibvs.exact(frame, "y ~ .").cautions["residuals"]
    )


@pytest.mark.slow
def test_clean_tables_get_no_caution_about_their_values():
    """The checks of the assumptions are tests of significance, and tests/checks has their rates."""
    for seed in range(40):
        generator = np.random.default_rng(seed)
        frame = table(n := int(generator.choice([12, 40, 300])), 4, seed)
        frame = frame.assign(rare=np.arange(n) < 2, skewed=generator.exponential(size=n), dose=3 ** (np.arange(n) % 3))
        assert mpibvs.exact(frame, "y ~ . + x1:x2").cautions.keys() <= set(OF_ASSUMPTIONS)


def test_missing_values_lead_the_findings_with_what_would_be_won_back():
    frame = table(200, 6)
    for column, rows in {"x1": range(60), "x2": range(50, 80), "y": range(75, 90)}.items():
        frame.loc[rows, column] = np.nan
    result = mpibvs.exact(frame, "y ~ .")
    wins = [len(frame.drop(columns=names).dropna()) - result.n_obs for names in ("x1", "x2", ["x1", "x2"])]
    assert "only 110 of 200 rows" in (first := findings(result)[0]) and "no sampling error" not in str(findings(result))
    assert "{} for 'x1', {} for 'x2'. Leaving out all of those would win back {}.".format(*wins) in first
    assert result.summary().splitlines()[1].startswith("Caution    Missing values")
    assert not mpibvs.exact(frame, "y ~ x3").cautions


def test_columns_with_the_same_missing_values_are_named_together():
    frame = table()
    frame.loc[:39, ["x1", "x2"]] = np.nan
    assert "Leaving out 'x1', 'x2' would win back 40." in mpibvs.exact(frame, "y ~ .").cautions["gaps"]
    frame.loc[10:60, "y"] = np.nan
    assert "51 rows lack 'y'" in mpibvs.exact(frame, "y ~ .").cautions["gaps"]


def test_a_response_of_few_values_gets_a_note():
    frame, generator = table(), np.random.default_rng(0)
    responses = {"two values, 3 and 7": 3 + 4 * (frame.y > 1), "small counts": generator.poisson(2, 100)}
    for words, values in responses.items():
        assert words in mpibvs.exact(frame.assign(y=values), "y ~ .").cautions["response"]
    assert not mpibvs.exact(frame.assign(y=generator.poisson(60, 100)), "y ~ .").cautions


@pytest.mark.parametrize(("n", "run"), [(300, mpibvs.exact), (9000, mpibvs.best)])
def test_residuals_are_those_of_predict(n, run):
    frame = table(n).assign(w=np.arange(n) % 3 + 1, f=np.array(list("ab"))[np.arange(n) % 2], same=1)
    frame.loc[3, "x1"] = np.nan
    result = run(frame, "y ~ x1 + same + x4*f", weights="w")
    fitted = result.predict(frame, model="hpm" if run is mpibvs.best else "average")["mean"]
    wanted = pd.DataFrame({"fitted": fitted, "residual": (frame.y - fitted) * frame.w**0.5}).dropna()
    found, scores = result.residuals, stats.norm.ppf((wanted.residual.rank() - 0.5) / (n - 1))
    assert len(found) == min(n - 1, 2000) and found.residual.max() == pytest.approx(wanted.residual.max())
    assert_allclose(found[["fitted", "residual"]], wanted.loc[found.index], atol=1e-10)
    assert_allclose(found.normal_score, pd.Series(scores, wanted.index)[found.index], atol=0.1 if n > 300 else 1e-9)


@pytest.mark.parametrize(
    "spoil", [lambda path: table(20_000, seed=1).to_csv(path, index=False), lambda path: path.unlink()]
)
def test_a_file_that_changes_during_the_run_costs_only_the_residuals(tmp_path, monkeypatch, spoil):
    monkeypatch.setattr(cells, "CACHE_CELLS", 0)
    table(20_000).to_csv(path := tmp_path / "d.csv", index=False)
    wanted, execute = mpibvs.exact(path, "y ~ ."), Analysis.execute
    monkeypatch.setattr(Analysis, "execute", lambda *arguments: (spoil(path), execute(*arguments))[1])
    result = mpibvs.exact(path, "y ~ .")
    assert "residuals are left out" in result.notes[0] and "residual" not in result.arrays
    assert result.inclusion.equals(wanted.inclusion)
