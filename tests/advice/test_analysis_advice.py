"""The advice that every command shares, and that of summaries, followed as typed."""

import contextlib
import io
import shlex

import numpy as np
import pandas as pd
import pytest
from advice.following import advised, flags_in, run
from advice.study import (
    EXACT,
    SAMPLE,
    STUDY,
    assert_estimates,
    assert_gives,
    copied,
    in_a_folder_with_the_study,  # noqa: F401
    refusal_of,
    truth_of,
)
from numpy.testing import assert_allclose
from oracle import solve, solve_fitted

import mpibvs
from mpibvs import limits
from mpibvs.cli import main
from mpibvs.commands import analysis
from mpibvs.errors import InputError
from mpibvs.report import progress
from mpibvs.report.findings import findings

NEVER = 10**6  # seconds: a time limit that no run here meets, however slow the machine


def summary_of(line):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed):
        assert main([*shlex.split(line)]) == 0
    return " ".join(printed.getvalue().split())


def test_heredity_with_no_products_changes_nothing():
    ending = run(EXACT, "--heredity")
    assert ending.saying("--heredity changes nothing")
    assert_gives(ending, truth_of())


def test_the_parents_of_a_product_that_is_always_in():
    command = "exact study.csv --formula 'y ~ a + b + c' --heredity --always"
    assert "needs 'a', 'b'. Add them to --always" in refusal_of(f"{command} a:b")
    assert_gives(run(f"{command} a:b,a,b"), solve(STUDY.y, [STUDY.c], fixed=[STUDY.a, STUDY.b, STUDY.a * STUDY.b]))


def test_groups_that_need_each_other_become_one():
    command = "exact study.csv --formula 'y ~ a + b + c + I(a^2) + I(b^2)' --heredity"
    assert "Make them one --group" in refusal_of(f"{command} --group 'f=a,I(b^2)' --group 'g=b,I(a^2)'")
    both = np.column_stack([STUDY.a, STUDY.b, STUDY.a**2, STUDY.b**2])
    assert_gives(run(f"{command} --group 'f=a,I(b^2),b,I(a^2)'"), solve(STUDY.y, [both, STUDY.c]))


def test_a_time_limit_with_a_checkpoint():
    command = f"{EXACT} --time-limit {NEVER}"
    assert_gives(run(command, *advised(refusal_of(command), "--checkpoint")), truth_of())


def test_a_stopped_run_resumes_once_it_has_a_checkpoint(stopping_every):
    command = f"{SAMPLE} --iterations 1000"
    stopping_every(2500)
    flags = advised(run(command).saying("Nothing was saved"), "--checkpoint")
    stopping_every(2500)
    assert run(command, *flags).saying("the same command resumes")
    assert_estimates(run(command, *flags), truth_of())


def test_the_checkpoint_of_another_command():
    run(EXACT, "--checkpoint", "run.ckpt").json()
    assert "or give another --checkpoint" in refusal_of(f"{EXACT} --prior bic --checkpoint run.ckpt")
    assert_gives(run(f"{EXACT} --prior bic --checkpoint other.ckpt"), truth_of(prior="bic"))
    assert_gives(run(f"{EXACT} --checkpoint run.ckpt"), truth_of())


def test_ranks_that_a_launcher_has_already_set():
    mpi = pytest.importorskip("mpi4py.MPI")
    with pytest.raises(InputError, match="Drop ranks=, or the launcher"):
        mpibvs.exact(STUDY, "y ~ .", comm=mpi.COMM_SELF, ranks=2)
    assert_allclose(mpibvs.exact(STUDY, "y ~ .", comm=mpi.COMM_SELF).inclusion, truth_of().inclusion)


def test_fewer_top_models(monkeypatch):
    monkeypatch.setattr(analysis, "_MOST_CELLS", 15)
    most = copied(r"Give at most (\d+)", refusal_of(f"{EXACT} --draws 0"))
    assert_gives(run(f"{EXACT} --draws 0 --top {most}"), truth_of())


def test_best_takes_its_probabilities_from_a_gibbs_run_with_the_same_priors():
    best = "best study.csv --response y --ranks 1"
    assert "give --gibbs to estimate them" in summary_of(best)
    run(f"{SAMPLE} --prior bic --out other.nc").json()
    assert "Run both with the same data and priors" in refusal_of(f"{best} --gibbs other.nc")
    run(f"{SAMPLE} --out chains.nc").json()
    found = run(f"{best} --gibbs chains.nc").json()["hpm"]["probability"]
    assert found == pytest.approx(truth_of().probability.max(), abs=0.01)


def test_shards_are_saved_and_merged():
    assert advised(refusal_of(f"{EXACT} --shard 0/2"), "--out") == ["--out", "PART.nc"]
    for part in range(2):
        run(f"{EXACT} --shard {part}/2 --out {part}.nc").json()
    assert_gives(run("merge 0.nc 1.nc --json"), truth_of())


def test_at_least_one_row_is_shown():
    assert "Give 1 or more" in refusal_of(f"{EXACT} --rows 0")
    assert_gives(run(f"{EXACT} --rows 1"), truth_of())


def test_draws_come_from_a_posterior():
    run("best study.csv --response y --out best.nc").json()
    assert "Use one of `exact` or `sample`" in refusal_of("draws best.nc")
    for command in (EXACT, SAMPLE):
        run(f"{command} --out fit.nc").json()
        models = run("draws fit.nc --models --seed 1").csv()
        assert_allclose(models[list("abc")].mean(), truth_of().inclusion, atol=0.05)


def test_coefficients_and_their_intervals_when_they_were_left_out():
    assert "Run it again with --coefficients" in summary_of(f"{EXACT} --no-coefficients --ranks 1")
    assert "An empty interval needs more --draws" in summary_of(f"{EXACT} --coefficients --draws 0 --top 1 --ranks 1")
    coefficients = pd.DataFrame(run(f"{EXACT} --coefficients --draws 4000 --top 1").json()["coefficients"]).T
    assert_allclose(coefficients["mean"], truth_of().mean[1:])
    assert (coefficients.lower <= coefficients["mean"]).all() and (coefficients["mean"] <= coefficients.upper).all()


def test_skipping_is_advised_for_a_long_job_only_where_it_is_allowed(monkeypatch):
    monkeypatch.setattr(analysis, "LONG", 0)
    forecast = summary_of(f"{EXACT} --dry-run --ranks 1")
    assert_gives(run(EXACT, *advised(forecast, "--tolerance")), truth_of(), 0.001)
    for barred in ("--formula 'y > 0 ~ .' --family binomial", "--response y --shard 0/2"):
        assert "--tolerance" not in summary_of(f"exact study.csv {barred} --dry-run --ranks 1")


def test_a_long_job_is_told_of_checkpoints(capsys):
    with progress.Voice(False).following("models", False, "") as listen:
        listen({"done": 10, "total": 10**6, "rate": 10, "seconds": 1})
    assert_gives(run(EXACT, *advised(capsys.readouterr().err, "--checkpoint")), truth_of())


def test_a_time_limit_bounds_a_job_of_unknown_length():
    command = f"{EXACT} --tolerance 0.001"
    assert "--time-limit sets a bound" in summary_of(f"{command} --dry-run --ranks 1")
    assert_gives(run(command, "--time-limit", NEVER), truth_of(), 0.001)


def test_a_dry_run_is_repeated_for_an_answer():
    assert "Run it again without --dry-run" in findings(mpibvs.exact(STUDY, "y ~ .", dry_run=True))[-1]
    assert_gives(run(EXACT), truth_of())


def test_a_dispersion_within_the_range():
    counts = STUDY.assign(y=np.exp(STUDY.y).round())
    counts.to_csv("study.csv", index=False)
    command = f"{EXACT} --family poisson --dispersion"
    assert "Give auto, or a number" in refusal_of(f"{command} 0")
    for given in ("auto", "2"):
        ending = run(f"{command} {given}")
        truth = solve_fitted(counts.y, counts.to_numpy().T[:-1], "poisson", dispersion=ending.json()["dispersion"])
        assert_gives(ending, truth, 1e-6)


def test_a_keyword_is_given_as_its_flag_takes_it():
    with pytest.raises(InputError, match=r"prior cannot be a list\. Give it as"):
        mpibvs.exact(STUDY, "y ~ .", prior=["bic"])
    assert_allclose(mpibvs.exact(STUDY, "y ~ .", prior="bic").inclusion, truth_of(prior="bic").inclusion)


def test_fewer_candidates_at_a_time(monkeypatch):
    monkeypatch.setattr(limits, "MAX_WIDE", 10_001)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(STUDY), 10_000))).add_prefix("x")
    table = pd.concat([STUDY, noise], axis=1)
    with pytest.raises(InputError, match="Take fewer at a time"):
        mpibvs.sample(table, response="y")
    assert_allclose(mpibvs.exact(table, response="y", columns="a,b,c").inclusion, truth_of().inclusion)


@pytest.mark.slow
def test_every_way_out_of_a_table_that_is_too_wide():
    """One real term stands far above 10,000 of noise, so the oracle needs only the first few."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(60, 10_001))).add_prefix("x")
    table["y"] = 2 * table.x0 + random.normal(size=60)
    table.to_parquet("wide.parquet")
    sample = "sample wide.parquet --response y --seed 1 --iterations 50"

    def finds_the_real_term(ending):
        inclusion = ending.json()["inclusion"]
        return inclusion["x0"] > 0.99 and sum(inclusion.values()) < 2

    default = run(sample)
    assert finds_the_real_term(default)
    named = advised(default.saying("For so many columns the default is"), "--model-prior")
    assert run(sample, *named).json()["inclusion"] == default.json()["inclusion"]

    few = truth_of(table[["x0", "x1", "x2", "y"]])
    for refused in ("exact wide.parquet --response y", f"{sample} --method bas", f"{sample} --heredity"):
        assert "or name fewer --columns" in refusal_of(refused)
        assert_gives(run(refused, "--columns", "x0,x1,x2"), few, atol=0.1 if "--heredity" in refused else 1e-8)

    for prior in ("uniform", "size:" + ",".join(["1"] * 10_002)):
        refusal = refusal_of(f"{sample} --model-prior {prior}")
        assert advised(refusal, "--model-prior") == named
    assert finds_the_real_term(run(f"{sample} --model-prior uniform --max-size 1"))

    most = copied(r"at most (\d+) terms. Lower --max-size", refusal_of(f"{sample} --max-size 1000"))
    assert run(f"{sample} --max-size {most}").json()["inclusion"]["x0"] > 0.99

    table.iloc[:, 3:-1] = 1.0
    table.to_parquet("wide.parquet")
    assert flags_in(refusal_of(sample))[-1] == "--columns"
    assert_estimates(run(f"{sample} --iterations 2000 --columns x0,x1,x2"), few)
