"""The advice on responses, weights, columns and settings, followed as typed to the answer of brute force."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from advice.following import advised, call_in, flags_in, run
from bed_reader import to_bed
from designs import read_wide_table
from numpy.testing import assert_allclose
from oracle import solve, solve_fitted
from scipy.special import expit

import mpibvs
from mpibvs import limits
from mpibvs.data.tables.options import ReadOptions
from mpibvs.errors import InputError
from mpibvs.report import repeat, wording

pytestmark = pytest.mark.slow


def make_study():
    """Its effects are so weak that a wrong reading moves their probabilities."""
    random = np.random.default_rng(5)
    study = pd.DataFrame(random.normal(size=(60, 2)).round(2), columns=["a", "b"])
    study["y"] = (0.3 * study.a + random.normal(size=60)).round(2)
    study["z"] = random.binomial(1, expit(0.7 * study.a))
    study["n"] = random.integers(5, 40, 60)
    study["s"] = random.binomial(study.n, expit(0.15 * study.a))
    study["t"] = random.uniform(100, 900, 60).round(1)
    study["d"] = random.poisson(study.t * np.exp(0.15 * study.a - 4.6))
    study["k"] = random.integers(1, 5, 60)
    study["g"] = random.integers(1, 4, 60)
    return study


STUDY = make_study()
AB = "--columns a,b"
BINOMIAL, POISSON = "--family binomial", "--family poisson"


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def exact(flags, *more, table=STUDY, command="exact"):
    table.to_csv("study.csv", index=False)
    return run(f"{command} study.csv {flags}", *more)


def normal(table=STUDY, **more):
    return solve(table.y, [table.a, table.b], **more)


def binary(table=STUDY, **more):
    return solve_fitted(table.z, [table.a, table.b], "binomial", **more)


def successes(table=STUDY):
    return solve_fitted(table.s, [table.a, table.b], "binomial", trials=table.n)


def events(table=STUDY, **more):
    return solve_fitted(table.d, [table.a, table.b], "poisson", offset=np.log(table.t), **more)


def copies(table=STUDY):
    return table.loc[table.index.repeat(table.k)]


def dummies(labels):
    return pd.get_dummies(labels, drop_first=True).to_numpy(float)


def assert_gives(ending, truth, coefficients=True):
    """The intercept shows an exposure that is counted twice, or in other units."""
    answer = ending.json()
    assert_allclose(list(answer["inclusion"].values()), truth.inclusion, atol=1e-6)
    if coefficients:
        means = [answer["intercept"]["mean"], *(one["mean"] for one in answer["coefficients"].values())]
        assert_allclose(means, truth.mean, atol=1e-5)


def assert_estimates(ending, truth):
    answer = ending.json()
    errors = np.array(list(answer["inclusion_se"].values()))
    assert errors.max() < 0.05
    assert (np.abs(list(answer["inclusion"].values()) - truth.inclusion) <= 4 * errors + 1e-6).all()


def response_in(message):
    function = re.findall(r"response (?:such as )?(I|round)\(", message)[-1]
    start = message.rindex(f" {function}(")
    return ["--response", call_in(message[start:], function, 0)]


# Weights


@pytest.mark.parametrize(
    ("flags", "truth"),
    [
        (f"--response z {BINOMIAL}", binary),
        (f"--response s {BINOMIAL} --trials n", successes),
        (f"--response d {POISSON} --offset 'log(t)'", events),
    ],
)
def test_weights_that_count_rows(flags, truth):
    refusal = exact(f"{flags} {AB} --weights k").error()
    assert all(f"{kind} weights" in refusal for kind in ("precision", "frequency", "no survey"))
    assert flags_in(refusal) == ["--family", "--weights", "--frequency"]
    assert_gives(exact(f"{flags} {AB}", *advised(refusal, "--frequency")), truth(copies()))


def test_the_case_of_frequencies(shared):
    command = f"exact {shared}/cases/responses/frequencies.csv --response y {BINOMIAL}"
    answer = run(command, *advised(run(command, "--weights", "freq").error(), "--frequency")).json()
    assert_allclose(list(answer["inclusion"].values()), [1, 0.055, 0.046], atol=5e-4)


def test_the_case_of_a_rate(shared):
    path = shared / "cases/responses/rate.csv"
    refusal = run(f"exact {path} --response rate {POISSON} --weights t").error()
    ending = run(f"exact {path} {POISSON}", *response_in(refusal), *advised(refusal, "--offset"))
    table = pd.read_csv(path)
    counts = (table.rate * table.t).round()
    assert_gives(ending, solve_fitted(counts, [table.a, table.b, table.c], "poisson", offset=np.log(table.t)))
    assert ending.json()["intercept"]["mean"] == pytest.approx(-4.61, abs=0.1)


def test_no_flag_is_named_for_survey_weights():
    table = STUDY.assign(w=STUDY.t / 500, perwt=STUDY.k)
    refusal = exact(f"--response z {BINOMIAL} {AB} --weights w", table=table).error()
    assert flags_in(refusal) == ["--family", "--weights"]
    assert "no survey weights" in refusal
    assert flags_in(exact(f"--response y {AB} --frequency w", table=table).error()) == []
    for flag in ("--weights", "--frequency"):
        assert flags_in(exact(f"--response y {AB} {flag} perwt", table=table).saying("no survey weights")) == []


def test_precision_weights_of_a_normal_response_that_may_count_rows():
    table = STUDY.assign(freq=STUDY.k)
    ending = exact(f"--response y {AB} --weights freq", table=table)
    assert_gives(ending, normal(weights=STUDY.k))
    advice = advised(ending.saying("precision weights"), "--frequency")
    assert_gives(exact(f"--response y {AB}", *advice, table=table), normal(copies()))
    assert "precision" not in exact(f"--response y {AB} --weights n").err


def test_weights_that_are_trials():
    refusal = exact(f"--response s {BINOMIAL} {AB} --weights n").error()
    assert_gives(exact(f"--response s {BINOMIAL} {AB}", *advised(refusal, "--trials")), successes())


def test_weights_that_are_the_exposure_of_a_count():
    refusal = exact(f"--response d {POISSON} {AB} --weights t").error()
    assert_gives(exact(f"--response d {POISSON} {AB}", *advised(refusal, "--offset")), events())


def test_a_weight_that_is_not_positive_is_emptied():
    first = STUDY.index == 0
    assert "leave it empty" in exact(f"--response y {AB} --weights k", table=STUDY.assign(k=STUDY.k * ~first)).error()
    ending = exact(f"--response y {AB} --weights k", table=STUDY.assign(k=STUDY.k.mask(first)))
    assert_gives(ending, normal(STUDY[1:], weights=STUDY.k[1:]))


def test_rows_too_many_to_hold_are_joined(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 200)
    assert "--frequency" in flags_in(exact(f"--response z {BINOMIAL} {AB}", table=copies()).error())
    assert_gives(exact(f"--response z {BINOMIAL} {AB} --frequency k"), binary(copies()))


# Proportions and rates


@pytest.mark.parametrize("given", ["--weights n", "--trials n", ""])
@pytest.mark.parametrize(("scale", "decimals"), [(1, 2), (1, 15), (100, 1)])
def test_a_proportion_or_a_percentage(given, scale, decimals):
    table = STUDY.assign(**{"p 1": (scale * STUDY.s / STUDY.n).round(decimals)})
    refusal = exact(f"--response 'p 1' {BINOMIAL} {AB} {given}", table=table).error()
    trials = ["--trials", "n"] if "trials" in given else advised(refusal, "--trials")
    assert_gives(exact(f"{BINOMIAL} {AB}", *response_in(refusal), *trials, table=table), successes())


def test_whole_percentages():
    table = STUDY.assign(p=(100 * STUDY.s / STUDY.n).round())
    refusal = exact(f"--response p {BINOMIAL} {AB} --trials n", table=table).error()
    assert_gives(exact(f"{BINOMIAL} {AB} --trials n", *response_in(refusal), table=table), successes())


@pytest.mark.parametrize(
    ("flags", "count", "size", "truth"),
    [(f"{BINOMIAL} --trials n", "s", "n", successes), (f"{POISSON} --offset 'log(t)'", "d", "t", events)],
)
def test_a_rounded_share_that_was_already_multiplied(flags, count, size, truth):
    table = STUDY.assign(c=(STUDY[count] / STUDY[size]).round(4) * STUDY[size])
    refusal = exact(f"--response c {flags} {AB}", table=table).error()
    assert_gives(exact(f"{flags} {AB}", *response_in(refusal), table=table), truth())


@pytest.mark.parametrize("given", ["--weights t", "--offset 'log(t)'", ""])
@pytest.mark.parametrize(("per", "decimals"), [(1, 15), (1, 4), (1000, 1), (100_000, 2)])
def test_a_rate(given, per, decimals):
    table = STUDY[["a", "b", "t"]].assign(r=(per * STUDY.d / STUDY.t).round(decimals))
    refusal = exact(f"--response r {POISSON} {given}", table=table).error()
    assert "--dispersion" not in refusal
    offset = ["--offset", "log(t)"] if "offset" in given else advised(refusal, "--offset")
    assert_gives(exact(POISSON, *response_in(refusal), *offset, table=table), events())


def test_a_rate_whose_exposure_is_not_among_the_columns_used():
    table = STUDY.assign(r=(STUDY.d / STUDY.t).round(4))
    refusal = exact(f"--response r {POISSON} {AB}", table=table).error()
    forgetful = exact(f"{POISSON} {AB}", *response_in(refusal), table=table).error()
    assert "I(" not in forgetful.partition("where it is")[2]
    assert_gives(
        exact(f"{POISSON} {AB}", *response_in(refusal), *advised(forgetful, "--offset"), table=table), events()
    )


def test_a_rate_that_is_rounded_to_whole_numbers():
    table, flags = STUDY.assign(r=(100_000 * STUDY.d / STUDY.t).round()), f"{POISSON} {AB} --offset 'log(t)'"
    caution = exact(f"--response r {flags}", table=table).json()["cautions"]["response"]
    assert_gives(exact(flags, *response_in(caution), table=table), events())


def test_a_rate_with_an_offset_and_a_dispersion():
    table, flags = STUDY.assign(r=STUDY.d / STUDY.t), f"{POISSON} {AB} --offset 'log(t)' --dispersion 2"
    caution = exact(f"--response r {flags}", table=table).json()["cautions"]["response"]
    assert_gives(exact(flags, *response_in(caution), table=table), events(dispersion=2))


def test_a_rate_per_thousand_that_is_not_divided():
    table, flags = STUDY.assign(r=(1000 * STUDY.d / STUDY.t).round(1)), f"{POISSON} {AB} --offset 'log(t)'"
    refusal = exact(f"--response 'I(r * t)' {flags}", table=table).error()
    assert_gives(exact(flags, *response_in(refusal), table=table), events())


def test_a_rate_of_too_few_digits_is_rounded_only_on_request():
    table, flags = (
        STUDY.assign(t=10 * STUDY.t, r=(STUDY.d / STUDY.t).round(2) + 0.013),
        f"{POISSON} {AB} --offset 'log(t)'",
    )
    refusal = exact(f"--response 'I(r * t)' {flags}", table=table).error()
    assert "too few digits" in refusal
    assert_gives(exact(flags, *response_in(refusal), table=table), events(table.assign(d=(table.r * table.t).round())))


def test_an_amount_that_is_no_rate():
    table, flags = STUDY.assign(d=STUDY.d * np.pi), f"--response d {POISSON} {AB} --offset 'log(t)'"
    ending = exact(flags, *advised(exact(flags, table=table).error(), "--dispersion"), table=table)
    assert_gives(ending, events(table, dispersion=ending.json()["dispersion"]))
    assert 2 < ending.json()["dispersion"] < 4.5  # the counts were multiplied by 3.14


def test_an_exposure_given_as_the_offset():
    refusal = exact(f"--response d {POISSON} {AB} --offset t").error()
    assert_gives(exact(f"--response d {POISSON} {AB}", *advised(refusal, "--offset")), events())


@pytest.mark.parametrize("offset", ["log(t)", "log(t / 1)", "log(t) + 0"])
def test_events_with_no_exposure(offset):
    table = STUDY.assign(t=STUDY.t.mask(STUDY.d == STUDY.d.max(), 0))
    flags = f"--response d {POISSON} {AB} --offset '{offset}' --subset 'a > 1 | g > 1 | d > 8'"
    ending = exact(flags, *advised(exact(flags, table=table).error(), "--subset"), table=table)
    assert_gives(ending, events(table.query("(a > 1 | g > 1 | d > 8) & t > 0")))


@pytest.mark.parametrize("column", ["s", "n"])
def test_one_fraction_among_counts_is_corrected_and_gets_no_other_advice(column):
    table = STUDY.assign(**{column: STUDY[column] + 0.5 * (STUDY.index == 3)})
    cure = exact(f"--response s {BINOMIAL} {AB} --trials n", table=table).error().partition("where it is")[2]
    assert "whole numbers" in cure
    assert "(" not in cure


def test_failures_given_as_the_trials():
    table = STUDY.assign(f=STUDY.n - STUDY.s)
    assert "failures together" in exact(f"--response s {BINOMIAL} {AB} --trials f", table=table).error()
    assert_gives(exact(f"--response s {BINOMIAL} {AB} --trials 's + f'", table=table), successes())
    named = exact(f"--response s {BINOMIAL} --columns a,b,f --trials n", table=table)
    assert "Remove it" in named.saying("gives the response away")


@pytest.mark.parametrize(
    ("column", "flags", "truth"),
    [
        ("d", f"--response d {POISSON} --offset 'log(t)'", events),
        ("k", "--response y --frequency k", lambda table: normal(copies(table))),
    ],
)
def test_a_negative_code_in_a_count(column, flags, truth):
    table = STUDY.assign(**{column: STUDY[column].mask(STUDY.index == 0, -9)})
    assert "--missing" in exact(f"{flags} {AB}", table=table).error()
    assert_gives(exact(f"{flags} {AB} --missing -9", table=table), truth(STUDY[1:]))


# The response and its family


@pytest.mark.parametrize("labels", [("control", "case"), ("no Crohn's", "Crohn's")])
def test_the_wrong_event(labels):
    table, flags = STUDY.assign(z=np.array(labels)[STUDY.z]), f"--response z {BINOMIAL} {AB}"
    caution = exact(flags, table=table).json()["cautions"]["event"]
    assert_gives(exact(flags, *advised(caution, "--event"), table=table), binary())


def test_an_event_that_is_not_there():
    table, flags = STUDY.assign(z=np.array(["up", "down"])[STUDY.z]), f"--response z {BINOMIAL} {AB}"
    assert "--event changes that" in exact(flags, table=table).saying("The event is 'up'")
    meant = re.search("Did you mean '(.*?)'", exact(flags, "--event", "dwon", table=table).error())[1]
    assert_gives(exact(flags, "--event", meant, table=table), binary())


def test_a_response_of_two_values_or_small_counts_that_is_fitted_as_normal():
    labelled = STUDY.assign(z=np.array(["down", "up"])[STUDY.z])
    for message in (
        exact(f"--response z {AB}").saying("two values"),
        exact(f"--response z {AB}", table=labelled).error(),
    ):
        assert_gives(exact(f"--response z {AB}", *advised(message, "--family"), table=labelled), binary())
    advice = advised(exact(f"--response d {AB}").saying("small counts"), "--family")
    assert_gives(exact(f"--response d {AB}", *advice), events(STUDY.assign(t=1)))


@pytest.mark.parametrize("response", ["s", "I(s + 0)"])
def test_a_binomial_response_that_counts(response):
    refusal = exact(f"--response '{response}' {BINOMIAL} {AB}").error()
    assert "--trials" in refusal
    assert_gives(exact(f"--response '{response}' {BINOMIAL} {AB} --trials n"), successes())


def test_a_response_of_three_labels():
    table = STUDY.assign(**{"z 1": np.where(STUDY.z, "ill", np.where(STUDY.b > 0, "well", "fair"))})
    advice = response_in(exact(f"--response 'z 1' {BINOMIAL} {AB}", table=table).error())
    assert_gives(exact(f"{BINOMIAL} {AB}", *advice, table=table), binary())


@pytest.mark.parametrize(
    ("flags", "truth"),
    [
        ("--response z --event 1", binary),
        ("--response s --trials n", successes),
        (f"--response s --trials n {POISSON}", successes),
        ("--response d --offset 'log(t)'", events),
        ("--response d --dispersion 2", lambda: events(STUDY.assign(t=1), dispersion=2)),
    ],
)
def test_a_flag_of_another_family(flags, truth):
    assert_gives(exact(f"{flags} {AB}", *advised(exact(f"{flags} {AB}").error(), "--family")), truth())


def test_the_other_cures_for_those_flags():
    subtracted = call_in(exact("--response y --columns b --offset a").error(), "I")
    assert_gives(exact("--columns b --response", subtracted), solve(STUDY.y - STUDY.a, [STUDY.b]))
    offset = advised(exact(f"--response s {POISSON} {AB} --trials n").error(), "--offset")
    assert_gives(exact(f"--response s {POISSON} {AB}", *offset), events(STUDY.assign(d=STUDY.s, t=STUDY.n)))


@pytest.mark.parametrize(
    ("command", "extra"), [("exact", "--event 1"), ("exact", "--tolerance 0.01"), ("sample", "--draw-g")]
)
def test_a_flag_that_a_count_does_not_take_is_dropped(command, extra):
    flags = f"--response s {BINOMIAL} {AB} --trials n --seed 1"
    assert "Drop" in exact(f"{flags} {extra}", command=command).error()
    (assert_gives if command == "exact" else assert_estimates)(exact(flags, command=command), successes())


def test_best_takes_bic():
    flags = f"--response z {BINOMIAL} {AB}"
    answer = exact(flags, *advised(exact(flags, command="best").error(), "--prior"), command="best").json()
    truth = binary(prior="bic")
    assert answer["hpm"]["terms"] == list(np.array(["a", "b"])[truth.models[truth.score.argmax()]])


@pytest.mark.parametrize("method", ["gibbs", "bas", "ssbm"])
def test_each_method_stands_in_for_compare(method):
    flags = f"--response z {BINOMIAL} {AB} --seed 1"
    assert "`sample` with each --method" in exact(flags, command="compare").error()
    answer = exact(f"{flags} --method {method}", command="sample").json()
    assert_allclose(list(answer["inclusion"].values()), binary().inclusion, atol=0.02)


# Columns


def test_codes_of_categories():
    table = STUDY.assign(**{"race, self": STUDY.g, "mother's race": STUDY.g})
    flags = ["--response y --factors k --columns", "a,k,mother's race"]
    advice = advised(exact(*flags, table=table).saying("codes of categories"), "--factors")
    truth = solve(STUDY.y, [STUDY.a, dummies(STUDY.k), dummies(STUDY.g)])
    assert_gives(exact(*flags, *advice, table=table), truth, coefficients=False)


@pytest.mark.parametrize(
    "labels",
    [
        np.where(STUDY.index == 7, "3+", STUDY.g.astype(str)),
        [f"2020-01-0{day}" for day in STUDY.g],
        [f"{dose} mg" for dose in STUDY.index % 15],
    ],
    ids=["a word among numbers", "dates", "units"],
)
def test_a_column_that_may_be_a_factor(labels):
    table, flags = STUDY.assign(**{"it's": labels}), ["--response y --factors k --columns", "a,k,it's"]
    advice = advised(exact(*flags, table=table).error(), "--factors")
    truth = solve(STUDY.y, [STUDY.a, dummies(STUDY.k), dummies(pd.Series(labels))])
    assert_gives(exact(*flags, *advice, table=table), truth, coefficients=False)


def test_a_date_is_turned_into_a_number():
    table = STUDY[["a", "y"]].assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(STUDY.n, "D"))
    assert "into a number" in exact("--response y", table=table).saying("dates or times")
    assert_gives(exact("--response y", table=table.assign(day=STUDY.n)), solve(STUDY.y, [STUDY.a, STUDY.n]))


def test_numbers_stored_as_text():
    STUDY[["a", "g", "y"]].astype({"g": str}).to_parquet("study.parquet")
    assert "--factors" in run("exact study.parquet --response y").saying("stored as text")
    truth = solve(STUDY.y, [STUDY.a, dummies(STUDY.g)])
    assert_gives(run("exact study.parquet --response y --factors g"), truth, coefficients=False)


def test_a_row_of_units_or_of_names():
    body = STUDY[["a", "b", "y"]].to_csv(index=False, header=False)
    Path("study.csv").write_text(f"first,second,third\na,b,y\n{body}")
    assert "--header-row" in run("exact study.csv --response third").error()
    assert_gives(run("exact study.csv --response y --header-row 2"), normal())


@pytest.mark.parametrize(("codes", "given"), [([-999], ""), ([-999, -99], ""), ([9999], "--missing -1")])
def test_codes_for_missing_values(codes, given):
    table = STUDY.assign(b=[*codes, *STUDY.b[len(codes) :]], a=STUDY.a.mask(STUDY.a == -1, -1.01))
    table.loc[5, "y"] = -1 if given else np.nan
    caution = exact(f"--response y {AB} {given}", table=table).json()["cautions"]["strays"]
    kept = table[len(codes) :].drop(5)
    kept = kept[(kept[["b", "y"]] != -1).all(axis=1)] if given else kept
    assert_gives(exact(f"--response y {AB}", *advised(caution, "--missing"), table=table), normal(kept))


def test_columns_with_many_missing_values():
    table = STUDY[["a", "b", "y"]].assign(m=STUDY.t.mask(STUDY.index > 25), few=STUDY.t.mask(STUDY.index > 2))
    assert "Name a column" in exact("--response y", table=table).saying("more than half empty")
    named = exact("--response y --columns a,b,m", table=table)
    assert_gives(named, solve(table.y[:26], table[["a", "b", "m"]][:26].to_numpy().T))
    assert "34 for 'm'" in named.saying("win back")
    assert "Leave out the columns" in exact("--response y --columns a,b,few", table=table).error()
    assert_gives(exact(f"--response y {AB}", table=table), normal())


def test_a_slope_at_each_value():
    factor = call_in(exact("--formula 'y ~ z/a'").saying("has no slope"), "C")
    truth = solve(STUDY.y, [STUDY.z, np.column_stack([STUDY.a * (1 - STUDY.z), STUDY.a * STUDY.z])])
    assert_gives(exact(f"--formula 'y ~ {factor}/a'"), truth, coefficients=False)


@pytest.mark.parametrize(("term", "lowered"), [("poly(g, 3)", "poly(g, 2)"), ("ns(g, df=5)", "ns(g, df=2)")])
def test_a_curve_with_too_few_values_is_lowered(term, lowered):
    assert "Lower" in exact(f"--formula 'y ~ a + {term}'").error()
    assert_gives(exact(f"--formula 'y ~ a + {lowered}'"), solve(STUDY.y, [STUDY.a, dummies(STUDY.g)]), False)


def test_a_model_that_cannot_be_fitted():
    table, flags = STUDY.assign(c=STUDY.a + STUDY.b), "--response y --columns a,b,c"
    advice = advised(exact(f"{flags} --model a,b,c", table=table).error(), "--model")
    truth = solve(table.y, [table.a, table.b, table.c])
    shown = exact(flags, *advice, table=table).json()["model"]
    assert shown["probability"] == pytest.approx(truth.probability.max())


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        (AB, "Name the response with --response"),
        ("--response y --formula 'y ~ a + b'", "either --formula or --response"),
        ("--response y --columns a,b,y", "Remove it from the terms"),
        ("--response y --columns a,b,blank", "Leave it out"),
        ("--response y --columns a,b,a:b --quadratic", "Remove 'a:b'"),
        ("--response y --columns same", "Name at least one that varies"),
        (f"--response y {AB} --frequency 'scale(k)'", "Give a column of counts"),
        (f"--response y {AB} --subset 'scale(a) > -9'", "Compare the column with a number"),
        (f"--response y {AB} --top 0", "Give a whole number from 1"),
        (f"--response y {AB} --level 1", "such as 0.95"),
        (f"--response y {AB} --family normal", "Choose from gaussian"),
    ],
)
def test_a_request_is_put_right(flags, cure):
    table = STUDY.assign(blank=np.nan, same=1)
    assert cure in exact(flags, table=table).error()
    mended = f"--response y {AB} --subset 'a > -9' --top 1 --level 0.95 --family gaussian"
    assert_gives(exact(mended, table=table), normal())


@pytest.mark.parametrize(
    ("groups", "cure"),
    [
        ("--group a,b", "Write it as name=a,b,c"),
        ("--group both=", "needs a name and members"),
        ("--group both=a --group both=b", "once for each name"),
        ("--group both=a,b --group other=b,t", "Put it in one"),
        ("--group both=a,b --always b", "not in --always"),
        ("--group t=a,b", "Give it another"),
    ],
)
def test_a_group_is_put_right(groups, cure):
    flags = "--response y --columns a,b,t"
    assert cure in exact(f"{flags} {groups}").error()
    assert_gives(exact(f"{flags} --group both=a,b"), solve(STUDY.y, [STUDY[["a", "b"]], STUDY.t]))


def test_a_column_with_the_name_of_a_term_is_renamed():
    table = STUDY.assign(**{"a:b": STUDY.t})
    assert "Rename the column" in exact("--formula 'y ~ a:b + `a:b`'", table=table).error()
    assert_gives(exact("--formula 'y ~ a:b + t'"), solve(STUDY.y, [STUDY.t, STUDY.a * STUDY.b]))


def test_values_given_from_python():
    STUDY.to_csv("study.csv", index=False)
    for data, formula, keywords, cure in (
        ("study.csv", "y ~ a + b", {"frequency": STUDY.k}, "as columns"),
        (STUDY, STUDY.y, {"response": "y"}, "not both"),
        (STUDY, "y ~ a + b", {"subset": STUDY.a > 0}, "as text"),
        (STUDY, "y ~ a + b", {"heredity": "no"}, "True or False"),
    ):
        with pytest.raises(InputError, match=cure):
            mpibvs.exact(data, formula, **keywords)
    result = mpibvs.exact("study.csv", "y ~ a + b", frequency="k", subset="a > 0", heredity=False, ranks=1)
    assert_allclose(result.inclusion, normal(copies().query("a > 0")).inclusion)


def test_a_call_that_repeats_a_run_is_given_its_frequencies():
    result = mpibvs.exact(STUDY, "y ~ a + b", frequency=STUDY.k.to_numpy(), ranks=1)
    assert repeat.unrecorded(result) == [
        "Add the frequencies, as `frequency`: the run was given it as a Python object."
    ]
    again = eval(repeat.call(result)[:-1] + ", frequency=data.k)", {"mpibvs": mpibvs, "data": STUDY})
    assert_allclose(again.inclusion, normal(copies()).inclusion)


def test_a_result_that_is_absent_or_damaged_is_made_again(tmp_path):
    assert "--out" in run("show fit.nc").error()
    exact(f"--response y {AB} --no-coefficients --out fit.nc")
    advice = advised(wording.lacks_coefficients(mpibvs.load("fit.nc")), "--coefficients")
    (tmp_path / "fit.nc").write_bytes((tmp_path / "fit.nc").read_bytes()[:500])
    assert "Move it away, and run the command that made it again" in run("show fit.nc").error()
    (tmp_path / "fit.nc").rename("damaged.nc")
    exact(f"--response y {AB} --out fit.nc", *advice)
    assert_gives(run("show fit.nc --json"), normal())


# Genotypes


def test_zero_as_a_phenotype_of_plink(tmp_path):
    genotypes, samples = np.column_stack([STUDY.g - 1, STUDY.k % 3]).astype(float), [f"p{j}" for j in range(60)]
    to_bed(tmp_path / "g.bed", genotypes, {"iid": samples})
    pd.DataFrame({"IID": samples, "y": STUDY.d % 3}).to_csv("people.csv", index=False)
    command = "exact g.bed --phenotype people.csv --response y"
    ending = run(command, *advised(run(command).saying("As in PLINK"), "--not-missing"))
    assert_gives(ending, solve(STUDY.d % 3, genotypes.T))


def test_a_wide_table_is_read_as_told():
    """Its answer follows from the matrix that is read, which tests/wide checks against brute force."""
    x = np.random.default_rng(0).integers(0, 3, (20, 10_010))
    table = pd.DataFrame(x).add_prefix("x").assign(y=STUDY.y[:20], sex=np.resize(["f", "m"], 20))

    def read(data, **keywords):
        options = ReadOptions(missing=keywords.pop("missing", ()), factors=keywords.pop("factors", ()))
        return read_wide_table(data, response="y", options=options, **keywords)

    assert any("--always takes such a column" in note for note in read(table).head.notes)
    with pytest.raises(InputError, match="Give 'x3' to --always"):
        read(table, factors="x3")
    assert read(table, factors="x3", always="sex,x3").head.always_columns == ["sex[T.m]", "x3[T.1]", "x3[T.2]"]

    coded = table.assign(x500=[-9, *x[1:, 500]])
    _, code = advised(read(coded).head.cautions["strays"], "--missing")
    assert_allclose(
        read(coded, missing=code).columns.centred(np.array([500]))[0], [0, *(x[1:, 500] - x[1:, 500].mean())]
    )


@pytest.mark.parametrize(
    ("spoil", "cure"),
    [
        (lambda x: x.assign(x500=x.x500.mask(x.index == 2, np.inf)), "infinite value. Correct it"),
        (lambda x: x.assign(x500=1e110 * x.x500), "Change their units"),
        (lambda x: x.replace({0: "AA", 1: "AG", 2: "GG"}), "Write genotypes as 0, 1 and 2"),
    ],
)
def test_a_wide_table_is_mended(spoil, cure):
    x = pd.DataFrame(np.random.default_rng(0).integers(0, 3, (8, 10_010))).add_prefix("x")
    with pytest.raises(InputError, match=cure):
        read_wide_table(spoil(x), STUDY.y[:8])
    wide = read_wide_table(x, STUDY.y[:8])
    kept = x[wide.names]
    assert_allclose(wide.columns.centred(slice(None)), (kept - kept.mean()).T, atol=1e-12)
