import io
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from mpibvs.report import numerals, terminal, text


def cells(summary, title, label):
    """The words of the row with that label, in the table with that title."""
    block = next(block for block in summary.split("\n\n") if block.startswith(title))
    return next(line.split() for line in block.splitlines() if line.split()[0] == label)[1:]


def prose(result):
    return " ".join(terminal.render(result).split())


def test_every_summary_fits_the_screen_and_keeps_its_notes(made, any_name):
    result = made(any_name)
    lines = terminal.render(result).splitlines()
    assert max(map(text.width, lines)) <= 100
    assert len(lines) < 200
    assert all(map(str.isprintable, lines))
    assert not re.search(r"\b(nan|None)\b", "\n".join(lines))
    assert all(prose(result).count(" ".join(note.split())) == 1 for note in result.facts["notes"])


def test_exact_summary_has_the_results_numbers(made):
    result = made("exact")
    summary, chance, best = terminal.render(result), result.inclusion["b"], result.hpm
    assert "my data.csv; response y; 59 rows used, 1 dropped" in summary
    assert "g = 59; on models: uniform" in summary
    prior, posterior, bar, factor = cells(summary, "Inclusion", "b")
    assert factor == f"{np.log10(chance / (1 - chance)):.2f}" and "Model      linear with normal errors" in summary
    assert (prior, posterior) == ("0.500", f"{chance:.3f}" + "*" * ("b" in best.terms) + "†" * int(chance > 0.5))
    assert bar.count("█") == round(160 * chance) // 8
    assert cells(summary, "Top models", "1")[:2] == [f"{best.probability:#.3g}", f"{best.log10_bf:.3f}"]
    assert cells(summary, "Model size", "2")[:2] == ["0.375", f"{result.dimension[2]:.3f}"]
    shown = result.coefficients.loc[
        "c", ["inclusion", "mean", "sd", "lower", "upper", "conditional_mean", "conditional_sd"]
    ]
    assert list(map(float, cells(summary, "Coefficients", "c"))) == pytest.approx(shown.tolist(), 5e-4)
    assert f"log10 evidence {result.log10_evidence:.3f}" in summary


def test_changes_from_the_best_model_rebuild_each_model(made):
    result = made("twelve")
    summary = terminal.render(result, rows=15)
    for rank, model in enumerate(result.top_models(15)[1:], 2):
        added, _, dropped = " ".join(cells(summary, "Top models", str(rank))[4:]).partition("drop")
        terms = set(result.hpm.terms) - set(re.findall(r"x\d+", dropped)) | set(re.findall(r"x\d+", added))
        assert terms == set(model.terms)
    assert "The first 15 of 1,000 rows" in " ".join(summary.split())


def test_an_mpm_of_its_own_has_its_probability_and_place(made):
    result = made("twelve")
    fifth = result.top_models(5)[-1]
    mpm = {"log10_bf": fifth.log10_bf, "probability": fifth.probability, "models_above": 4}
    arrays = result.held_arrays | {"mpm_included": result.mask(fifth.terms)}
    expected = f"{', '.join(fifth.terms)} probability {fifth.probability:#.3g}; log10 Bayes factor {fifth.log10_bf:.3f}"
    assert f"MPM {expected}; R2 {fifth.r_squared:.3f}; 4 models above it" in prose(
        replace(result, held_arrays=arrays, facts=result.facts | {"mpm": mpm})
    )


def test_missing_coefficients_are_mentioned(made):
    assert "Coefficients were left out" in prose(made("twelve"))
    assert "left out" not in prose(made("exact"))


def test_gibbs_shows_errors_mixing_seed_and_g(made):
    result = made("gibbs")
    row, g = result.diagnostics.loc["b"], result.facts["g"]
    expected = [
        f"{result.inclusion_se['b']:.4f}",
        f"{result.inclusion_log10_bf['b']:.2f}",
        f"{row.ess:,.0f}",
        f"{row.r_hat:.3f}",
    ]
    assert cells(terminal.render(result), "Inclusion", "b")[-4:] == expected
    assert f"acceptance rate {g['acceptance_rate']:.1%}" in prose(result)
    assert "Seed 7" in prose(result)
    assert "HPM" not in prose(result)


@pytest.mark.parametrize("name, doubt", [("bas", "(renormalised, biased)"), ("unmixed", "(chains not mixed)")])
def test_every_table_carries_the_doubt(made, name, doubt):
    titles = [block.splitlines()[0] for block in terminal.render(made(name)).split("\n\n")[:5]]
    assert all(title.endswith(doubt) for title in titles)


def test_best_has_odds_and_no_probabilities_without_gibbs(made):
    result = made("best")
    first, second = result.top["log10_bf"][:2]
    assert cells(terminal.render(result), "Top models\n", "2")[:4] == [
        f"{second:.3f}",
        "1",
        ":",
        f"{10 ** (first - second):#.3g}",
    ]
    assert not re.search(r"probability \d|Probability|Estimate", prose(result))
    assert f"estimated probability {made('estimated best').hpm.probability:#.3g}" in prose(made("estimated best"))


@pytest.mark.parametrize(
    "facts, verdict",
    [
        ({}, "rounding on these data is too large"),
        ({"log10_unseen_odds": 1.5, "proven_ranks": 0}, "up to 10^1.50 times"),
        ({"log10_unseen_odds": 0.0, "proven_ranks": 3}, "only the first 3 places"),
    ],
)
def test_an_unfinished_proof_is_not_claimed(made, facts, verdict):
    summary = prose(replace(made("best"), facts=made("best").facts | facts | {"certified": False}))
    assert summary.startswith("Best models found, not certified")
    assert verdict in summary
    assert ("HPM" in summary) == bool(facts.get("proven_ranks"))


def test_a_shard_and_a_dry_run_show_no_posterior(made):
    assert "Shard 0/2 of an enumeration: not a posterior" in prose(made("shard"))
    result = made("dry-run")
    forecast = prose(replace(result, facts=result.facts | {"expected_seconds": 7200.0, "ranks": 150, "rate": 2e9}))
    assert "2e+09 models a second on one rank Expected 2.0 hours on 150 ranks for 8 models" in forecast
    assert not re.search("Inclusion|HPM|Top models", forecast + prose(made("shard")))


def test_compare_prints_the_table_that_fits_what_is_known(made):
    result = made("compare")
    row = cells(terminal.render(result), "Inclusion probabilities by method", "x5")
    runs = result.arrays["replicate_inclusion"][0, :, 5]
    expected = [made("twelve").inclusion["x5"], runs[0], np.sqrt(runs[0] * (1 - runs[0]) / 399), runs.std(ddof=1)]
    assert [float(cell.rstrip("*†")) for cell in row[:4]] == pytest.approx(expected, abs=5.1e-4)
    assert "How often each term was chosen" in prose(made("counts"))
    assert "RMSE" not in prose(made("counts"))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [10, 35])
def test_of_many_terms_the_most_probable_are_shown(made, rows):
    table = terminal.render(made("wide"), rows).split("\n\n")[1]
    assert re.findall(r"^x\d+", table, re.MULTILINE) == made("wide").inclusion.nlargest(rows).index.tolist()
    assert f"{rows} of 2,000 rows" in " ".join(table.split())


def test_odd_names_stay_aligned_and_distinct(made):
    rows = terminal.render(made("odd")).split("\n\n")[1].splitlines()[2:10]
    names = [row[: row.index("0.500")] for row in rows]
    assert len({text.width(name) for name in names}) == 1
    assert len(set(names)) == 8
    assert names[4].strip() == r"\x1b[31mred"


@pytest.mark.parametrize("encoding, bar, mark", [("ascii", "#" * 20, "*+"), ("cp1252", "#" * 20, "*†")])
def test_a_narrow_encoding_gets_what_it_can_show(made, monkeypatch, encoding, bar, mark):
    result = made("odd")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    summary = terminal.render(result).encode(encoding).decode(encoding)
    assert bar in summary and mark in summary and r"\u6e29" in summary
    assert max(map(len, summary.splitlines())) <= 100


def test_printing_needs_neither_pandas_nor_matplotlib(made, tmp_path):
    made("compare").save(tmp_path / "fit.nc")
    code = "import sys, mpibvs; repr(mpibvs.load(sys.argv[1])); print({'pandas', 'matplotlib'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit.nc"], text=True) == "set()\n"


def test_numbers_at_the_extremes():
    assert [numerals.count(n) for n in (2**35, 2**65, 2**20000, 10**18 - 1)] == [
        "34,359,738,368",
        "3.69e19",
        "3.98e6020",
        "1.00e18",
    ]
    assert [numerals.probability(p) for p in (0, 1e-9, 0.25, 1 - 1e-9, 1)] == [
        "0.000",
        "<0.001",
        "0.250",
        ">0.999",
        "1.000",
    ]
    assert [numerals.odds(x) for x in (0, -2, -1e6)] == ["1 : 1.00", "1 : 100", "1 : 1.00e1000000"]


def test_no_standard_error_prints_as_zero():
    assert [numerals.error(x) for x in (0.0, 4e-5, 6e-5)] == ["<0.0001", "<0.0001", "0.0001"]
