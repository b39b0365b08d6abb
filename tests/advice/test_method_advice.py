"""The advice of `exact`, `merge`, `sample`, `compare` and `best`, followed as typed."""

import re

import numpy as np
import pandas as pd
import pytest
from advice.following import advised, flags_in, run
from advice.study import (
    EXACT,
    SAMPLE,
    STUDY,
    assert_estimates,
    assert_finds_the_best,
    assert_gives,
    copied,
    in_a_folder_with_the_study,  # noqa: F401
    inclusion_in,
    refusal_of,
    truth_of,
)
from numpy.testing import assert_allclose
from oracle import frame_of, regression, solve, solve_fitted

import mpibvs
from mpibvs import limits
from mpibvs.commands import sampling
from mpibvs.data.wide.table import widened
from mpibvs.engines.mcmc.wide import outside_core
from mpibvs.engines.samplers import job
from mpibvs.errors import InputError
from mpibvs.likelihoods import LIKELIHOODS, likelihood_named
from mpibvs.sources.wide import model_prior as wide_prior
from mpibvs.sources.wide import source as wide

pytestmark = pytest.mark.slow

BEST = "best study.csv --response y"
COMPARE = "compare study.csv --response y --seed 1 --replicates 2 --iterations 200"


def use(table):
    table.to_csv("study.csv", index=False)
    return table


@pytest.fixture
def eight_terms(monkeypatch):
    """Limits so low that these are too many to enumerate, and an oracle can still check each way out."""
    monkeypatch.setattr(limits, "MAX_MODELS", 100)
    for family in LIKELIHOODS:
        monkeypatch.setattr(likelihood_named(family), "models_a_minute", 50)
    return use(frame_of(*regression(1, 80, 8)))


def test_too_many_models(eight_terms):
    refusal, truth = refusal_of(EXACT), truth_of(eight_terms)
    assert re.findall(r"`mpibvs (\w+)`", refusal) == ["sample", "best"]
    assert_estimates(run(SAMPLE), truth)
    assert_finds_the_best(run(BEST), truth)
    assert_gives(run(EXACT, *advised(refusal, "--tolerance")), truth, 0.001)
    flags = advised(refusal, "--max-size")
    assert_gives(run(EXACT, *flags), truth_of(eight_terms, most=int(flags[1])))


@pytest.mark.parametrize(("prior", "commands"), [("g", ["sample"]), ("bic", ["sample", "best"])])
def test_too_many_logistic_models(eight_terms, prior, commands):
    table = use(eight_terms.assign(y=1 * (eight_terms.y > 0)))
    command = f"{EXACT} --family binomial --prior {prior}"
    refusal = refusal_of(command)
    assert re.findall(r"`mpibvs (\w+)`", refusal) == commands and flags_in(refusal) == ["--max-size"]
    flags = advised(refusal, "--max-size")
    truth = solve_fitted(table.y, table.to_numpy().T[:-1], "binomial", prior=prior, most=int(flags[1]))
    assert_gives(run(command, *flags), truth, 1e-6)


def test_the_advised_size_is_quick_under_the_real_limits():
    use(frame_of(*regression(1, 80, 70)))
    answer = run(EXACT, "--dry-run", *advised(refusal_of(EXACT), "--max-size")).json()
    assert 10**7 < answer["n_models"] <= 10**9


def test_too_large_for_a_proof(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SEARCH_CELLS", 20)
    assert "use `sample` without --tolerance" in refusal_of(f"{EXACT} --tolerance 0.01")
    assert "use `sample`" in refusal_of(BEST)
    assert_estimates(run(SAMPLE), truth_of())


def test_shards():
    part, parts = copied(r"as in (.*)\.", refusal_of(f"{EXACT} --shard 8/8 --out 8.nc")).split("/")
    assert "End it in .nc" in refusal_of(f"{EXACT} --shard 0/8 --out 0.json")
    run(f"{EXACT} --shard {part}/{parts} --out 0.nc").json()
    first, last = copied(r"missing: (\S+) of", refusal_of("merge 0.nc")).split("-")
    for number in range(int(first), int(last) + 1):
        run(f"{EXACT} --shard {number}/{parts} --out {number}.nc").json()
    shards = [f"{number}.nc" for number in range(8)]
    run(f"{EXACT} --out whole.nc").json()
    run(f"{EXACT} --shard 7/8 --prior robust --out other.nc").json()
    assert "Give only files made with --shard" in refusal_of("merge whole.nc", *shards)
    assert "Give each part once" in refusal_of("merge 0.nc", *shards)
    assert "Leave it out, or run it again as '0.nc' was" in refusal_of("merge", *shards, "other.nc")
    assert "Join all the shards with `mpibvs merge`" in refusal_of("export 0.nc")
    assert "or from `merge` of all shards" in refusal_of("predict 0.nc study.csv")
    with pytest.raises(InputError, match="Join all the shards with `merge`"):
        mpibvs.load("0.nc").array("inclusion")
    with pytest.raises(InputError, match="Give the files made with"):
        mpibvs.merge([])
    assert_gives(run("merge --json", *shards), truth_of())


def test_skipping_has_no_shards():
    assert "Drop --shard" in refusal_of(f"{EXACT} --tolerance 0.001 --shard 0/2 --out 0.nc")
    assert_gives(run(f"{EXACT} --tolerance 0.001 --out 0.nc"), truth_of(), 0.001)


@pytest.mark.parametrize(
    ("flags", "words", "mended", "prior"),
    [
        ("--method bas --swaps", "or use that method", "--method gibbs --swaps", "g"),
        ("--draw-g", "Drop --draw-g", "", "g"),
        ("--draw-g --g 9", "robust, intrinsic, beta-prime and drop --g", "--draw-g --prior robust", "robust"),
        ("--iterations 500 --max-iterations 2000", "drop --max-iterations and set", "--iterations 2000", "g"),
    ],
)
def test_the_flags_of_gibbs_are_mended_as_told(flags, words, mended, prior):
    assert words in refusal_of(f"{SAMPLE} {flags}")
    assert_estimates(run(f"{SAMPLE} {mended}"), truth_of(prior=prior))


@pytest.mark.parametrize(
    ("flags", "copy"),
    [
        ("--thin 50 --iterations 100", "--iterations"),
        ("--max-iterations 100", "--max-iterations"),
        ("--max-iterations 100 --target-se 0.01 --iterations 700", "--max-iterations"),
    ],
)
def test_the_flag_of_gibbs_is_added_as_it_stands(flags, copy):
    command = f"{SAMPLE} {flags}"
    assert_estimates(run(command, *advised(refusal_of(command), copy)), truth_of())


@pytest.mark.parametrize(("flags", "words"), [("--burn-in 10", "Drop --burn-in"), ("--thin 2", "Drop it")])
def test_a_flag_that_ssbm_lacks_is_dropped(flags, words):
    assert words in refusal_of(f"{SAMPLE} --method ssbm {flags}")
    assert_gives(run(f"{SAMPLE} --method ssbm"), truth_of())


def test_gibbs_is_unbiased_and_has_no_limit_on_its_length(monkeypatch):
    monkeypatch.setattr(limits, "MAX_DISTINCT", 5)
    assert "at most 5. Gibbs has no such limit" in refusal_of(f"{SAMPLE} --method bas --iterations 2000")
    assert run(f"{SAMPLE} --method bas --iterations 5").saying("Gibbs is unbiased")
    assert_estimates(run(f"{SAMPLE} --method gibbs --iterations 2000"), truth_of())


@pytest.mark.parametrize(
    ("flags", "cures"),
    [
        ("--replicates 8 --top 10000 --draws 100 --iterations 500", ["--replicates", "--top"]),
        ("--method bas --iterations 50000 --top 10 --no-coefficients", ["--iterations"]),
    ],
)
def test_each_cure_for_memory_is_enough(flags, cures, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_BYTES", 2 * 10**6)
    x, y = regression(1, 80, 16, signal=1)
    use(frame_of(x, y))
    refusal = refusal_of(f"{SAMPLE} {flags}")
    assert flags_in(refusal) == cures
    enumerated = inclusion_in(run(EXACT).json())
    for cure in cures:
        assert_allclose(inclusion_in(run(f"{SAMPLE} {flags}", *advised(refusal, cure)).json()), enumerated, atol=0.03)


def test_where_no_one_change_saves_enough_memory(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_BYTES", 2 * 10**5)
    flags = "--method bas --draws 100 --replicates {0} --iterations {1} --top {1}"
    table = use(frame_of(*regression(1, 80, 12)))
    assert "Lower --replicates, --iterations and --top together" in refusal_of(SAMPLE, *flags.format(9, 9000).split())
    best = run(SAMPLE, *flags.format(2, 1000).split()).json()["hpm"]
    assert best["log10_bf"] == pytest.approx(truth_of(table).log_bf.max() / np.log(10))


def test_the_seed_of_a_checkpoint():
    command = "sample study.csv --response y --iterations 2000 --checkpoint run.ckpt"
    first = run(command, "--seed", 1).json()
    for flags in (advised(refusal_of(command, "--seed", 2), "--seed"), []):
        resumed = run(command, *flags)
        assert resumed.json()["inclusion"] == first["inclusion"]
        assert_estimates(resumed, truth_of())


def test_a_higher_cap_meets_the_target(eight_terms):
    command = f"{SAMPLE} --target-se 0.001 --iterations 640 --max-iterations 1000"
    answer = run(command, *advised(run(command).saying("would pass the cap"), "--max-iterations"))
    assert answer.json()["target_met"]
    assert_estimates(answer, truth_of(eight_terms))


def test_a_target_goes_past_where_a_run_stops_by_itself(monkeypatch):
    monkeypatch.setattr(job, "_DEFAULT_SE", 1e-6)
    assert run(f"{SAMPLE} --max-iterations 10000").saying("Set --target-se for a more precise one")
    answer = run(f"{SAMPLE} --target-se 0.0002")
    assert answer.json()["target_met"]
    assert_estimates(answer, truth_of())


def test_the_longest_that_a_target_takes():
    command = f"{SAMPLE} --target-se 0.000001 --iterations 640 --max-iterations 3000"
    times = copied(r"up to (\d+) times", run(command, "--dry-run").saying("the first stage"))
    assert run(command).json()["iterations"] == 640 * int(times)


def test_an_undecided_term():
    odds = truth_of().inclusion[0] / (1 - truth_of().inclusion[0])
    chance = 1.02 / (1.02 + odds)  # the posterior odds of `a` are then 1.02
    command = f"{SAMPLE} --term-prior a={chance}"
    assert run(f"{command} --iterations 50").saying("More --iterations may settle it, or with `sample` a --target-se")
    for flags in ("--iterations 20000", "--target-se 0.001"):
        answer = run(f"{command} {flags}").json()
        assert not answer["undecided"] and "a" in answer["mpm"]["terms"]


def test_short_chains_are_made_longer(eight_terms):
    command = f"{SAMPLE} --iterations 20"
    answer = run(command, *advised(run(command).saying("Do not rely on these estimates"), "--iterations"))
    assert answer.json()["mixed"]
    assert_estimates(answer, truth_of(eight_terms))


def test_trapped_chains_are_freed():
    """Neither of two near copies explains anything without the other, so no flip or swap reaches the pair."""
    random = np.random.default_rng(1)
    a, hidden, c, noise = random.normal(size=(4, 300))
    table = use(pd.DataFrame({"a": a, "b": a + 0.01 * hidden, "c": c, "y": hidden + noise}))
    command = f"{SAMPLE} --g 1e14 --start null --no-tempering --no-swaps --iterations 2000"
    trapped = run(command)
    note = trapped.saying("Do not rely on these estimates")
    assert flags_in(note)[:2] == ["--swaps", "--tempering"] and inclusion_in(trapped.json())[0] < 0.1
    run(f"{command} --out trapped.nc").json()
    assert run(f"{BEST} --g 1e14 --gibbs trapped.nc").saying("do not trust the estimated probabilities")
    assert_estimates(run(command, "--swaps", "--tempering"), truth_of(table, g=1e14))


def test_g_is_integrated_out_where_its_draws_stick():
    table = use(STUDY.assign(y=STUDY.a + 0.001 * STUDY.y))
    assert run(f"{SAMPLE} --prior hyper-g --draw-g --iterations 2000").saying("Drop --draw-g to integrate it out")
    assert_estimates(run(f"{SAMPLE} --prior hyper-g --iterations 2000"), truth_of(table, prior="hyper-g"))


def test_the_methods_on_offer():
    methods = copied(r"Choose from (.*)\.", refusal_of(f"{COMPARE} --methods mc3")).replace(" ", "")
    answer = run(COMPARE, "--methods", methods)
    assert set(answer.json()["methods"]) >= set(methods.split(","))
    assert_estimates(answer, truth_of())


def test_a_result_to_compare_with():
    run(f"{SAMPLE} --iterations 100 --out sampled.nc").json()
    assert "needs a result of `exact`" in refusal_of(f"{COMPARE} --top 3 --exact sampled.nc")
    use(frame_of(*regression(1, 300, 22, signal=0.3)))
    run(f"{EXACT} --top 3 --tolerance 0.9 --out rough.nc").json()
    tolerance = copied(r"--tolerance of (\S+) or less", refusal_of(f"{COMPARE} --top 3 --exact rough.nc"))
    run(f"{EXACT} --top 3 --tolerance {tolerance} --out fine.nc").json()
    compared = run(f"{COMPARE} --top 3 --exact fine.nc").json()
    assert_allclose(list(compared["exact_inclusion"].values()), inclusion_in(run(EXACT).json()), atol=0.001)


def test_a_gibbs_result_for_best():
    run(f"{SAMPLE} --iterations 10 --out short.nc").json()
    assert "Give one of a longer `sample --method gibbs`" in refusal_of(f"{BEST} --gibbs short.nc")
    run(f"{SAMPLE} --method gibbs --out long.nc").json()
    answer = run(f"{BEST} --gibbs long.nc").json()
    assert answer["hpm"]["probability"] == pytest.approx(truth_of().probability.max(), abs=0.02)


def test_powers_are_centred():
    random = np.random.default_rng(1)
    year = 2000 + random.uniform(-3, 3, 200).round(2)
    table = use(pd.DataFrame({"year": year, "y": (year - 2000) ** 3 / 30 + random.normal(size=200)}))
    raw = "y ~ year + I(year^2) + I(year^3) + I(year^4)"
    centred = raw.replace("year", "center(year)")
    truth = solve(table.y, [(year - year.mean()) ** power for power in range(1, 5)])
    assert run("best study.csv --formula", raw).saying("Centre the variables before taking powers")
    assert_finds_the_best(run("best study.csv --formula", centred), truth)
    assert run("exact study.csv --tolerance 0.001 --formula", raw).saying("Centre the variables before taking powers")
    answer = run("exact study.csv --tolerance 0.001 --formula", centred)
    assert answer.json()["proven"]["hpm"]
    assert_gives(answer, truth, 0.001)


def test_one_of_two_nearly_dependent_columns_is_dropped():
    random = np.random.default_rng(3)
    a, apart, c, noise = random.normal(size=(4, 2000))
    table = use(pd.DataFrame({"a": a, "b": a + 3e-7 * apart, "c": c, "y": apart + 1e-3 * noise}))
    doubtful = run(EXACT)
    assert doubtful.saying("centring or dropping some helps") and doubtful.saying("Dropping one of them helps")
    answer = run(f"{EXACT} --columns a,c")
    assert not [note for note in answer.json()["notes"] if "helps" in note]
    assert_gives(answer, truth_of(table.drop(columns="b")))


@pytest.fixture
def as_if_wide(monkeypatch):
    """A table of ten columns takes the wide form, with six in the core, so that an oracle can check it."""

    def choose_core(candidates, named):
        return np.arange(6), np.full(len(candidates.table.names), 0.2)

    monkeypatch.setattr(wide, "_wide_table", lambda opening: widened(opening.reading.design, opening.reading.blocks()))
    monkeypatch.setattr(wide, "LARGEST_CORE", 0)
    monkeypatch.setattr(wide, "choose_core", choose_core)


def test_wide_models_get_more_room(as_if_wide, monkeypatch):
    monkeypatch.setattr(wide_prior, "_USUAL_SIZE", 3)
    table = use(frame_of(*regression(1, 100, 10, signal=0.6)))
    command = f"{SAMPLE} --model-prior bernoulli:0.05"
    answer = run(command, *advised(run(command).saying("Models reach the limit of 3 terms"), "--max-size"))
    assert_estimates(answer, truth_of(table, model_weight=lambda model: 19.0 ** -model.sum(), most=6))


def test_weak_terms_that_find_no_room(as_if_wide, monkeypatch):
    monkeypatch.setattr(outside_core.OutsideTerms, "room", 3)
    table = use(frame_of(*regression(1, 100, 10, signal=0)))
    command = f"{SAMPLE} --model-prior bernoulli:0.6 --max-size 6"
    assert run(command).saying("Give a sparser --model-prior, or a smaller --max-size")
    sparser = truth_of(table, model_weight=lambda model: 19.0 ** -model.sum(), most=6)
    assert_estimates(run(f"{command} --model-prior bernoulli:0.05"), sparser)
    smaller = truth_of(table, model_weight=lambda model: 1.5 ** model.sum(), most=2)
    assert_estimates(run(f"{command} --max-size 2"), smaller)


def test_a_column_that_a_wide_result_does_not_hold():
    random = np.random.default_rng(1)
    x = random.normal(size=(100, 10_001))
    y = x[:, 0] + random.normal(size=100)
    settings = {"iterations": 20, "seed": 1, "ranks": 1, "model_prior": "bernoulli:0.00001"}
    fit = mpibvs.sample(x, y, **settings)
    absent = next(name for name in fit.terms if name not in fit.held_terms)
    with pytest.raises(InputError, match="Run it again with that term in model="):
        fit.showing(model=[absent]).to_json()
    shown = mpibvs.sample(x, y, model=[absent], **settings).to_json()["model"]
    assert shown["log10_bf"] == pytest.approx(solve(y, [x[:, int(absent[1:]) - 1]]).log_bf[1] / np.log(10), abs=1e-5)
