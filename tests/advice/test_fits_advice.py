"""The advice of the fits, followed as typed: on separation, dispersion, and columns that depend on others."""

import re

import numpy as np
import oracle
import pandas as pd
import pytest
from advice.following import advised, call_in, flags_in, run
from numpy.testing import assert_allclose
from scipy import stats
from simulated_counts import clumps, counts, survival

import mpibvs

POISSON = "--response y --family poisson"


def assert_inclusion(answer, truth, tolerance=1e-6):
    assert_allclose(list(answer["inclusion"].values()), truth.inclusion, atol=tolerance)


def blocks_of(frame, names=("x1", "x2", "x3")):
    return [frame[name].to_numpy() for name in names]


def poisson_fit(frame):
    """The design matrix and the fitted means."""
    x = np.column_stack([np.ones(len(frame)), *blocks_of(frame)])
    return x, np.exp(x @ oracle.newton(x, frame.y.to_numpy(), np.ones(len(x)), 0.0, "poisson")[0])


def test_separation_is_cured_by_bic(shared):
    command = f"exact {shared}/cases/responses/grades.csv --response y --family binomial"
    answer = run(command, *advised(run(command).error(), "--prior")).json()
    from_glm = [0.014, 0.610, 0.466, 0.725, 0.729, 0.276, 0.153]
    assert_allclose(list(answer["inclusion"].values()), from_glm, atol=5e-4)


def test_separation_is_cured_by_the_size_that_is_named(saved):
    x = np.random.default_rng(0).normal(size=(60, 5))
    y = (x[:, :3].sum(axis=1) > 0).astype(int)
    command = f"exact {saved(oracle.frame_of(x, y))} --response y --family binomial"
    flag = advised(run(command).error(), "--max-size")
    assert flag == ["--max-size", "2"]
    assert_inclusion(run(command, *flag).json(), oracle.solve_fitted(y, list(x.T), "binomial", most=2))


def test_separation_is_cured_by_leaving_out_the_record_of_the_outcome(saved):
    x, y = oracle.regression(0, 80, 3)
    frame = oracle.frame_of(x, (y > 0).astype(int))
    refusal = run(f"exact {saved(frame.assign(score=y))} --response y --family binomial").error()
    assert "separated by 'score', so" in refusal and "--max-size" not in refusal
    answer = run(f"exact {saved(frame.assign(score=y))} --formula 'y ~ . - score' --family binomial").json()
    assert_inclusion(answer, oracle.solve_fitted(frame.y, list(x.T), "binomial"))


def test_joining_a_level_with_no_events_gives_every_coefficient(saved):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"f": np.resize(list("abc"), 90), "y": generator.poisson(2, 90)})
    frame.loc[frame.f == "c", "y"] = 0
    note = run(f"exact {saved(frame)} {POISSON}").saying("no finite estimate")
    assert "joining such a level" in note and not flags_in(note)
    answer = run(f"exact {saved(frame.replace({'f': {'c': 'b'}}))} {POISSON}").json()
    truth = oracle.solve_fitted(frame.y, [frame.f != "a"], "poisson")
    assert not answer["unbounded"]
    assert answer["coefficients"]["f[T.b]"]["mean"] == pytest.approx(truth.mean[1], rel=1e-5)


def test_a_constant_dispersion_is_cured_by_auto(saved):
    frame = clumps(np.random.default_rng(0)).frame
    command = f"exact {saved(frame)} {POISSON}"
    caution = run(command).saying("overdispersed")
    assert "intervals stay somewhat narrow if it grows" in caution
    means = poisson_fit(frame)[1]
    pearson = ((frame.y - means) ** 2 / means).sum() / (len(frame) - 4)
    answer = run(command, *advised(caution, "--dispersion")).json()
    assert_inclusion(answer, oracle.solve_fitted(frame.y, blocks_of(frame), "poisson", dispersion=pearson))
    assert not answer["cautions"]


@pytest.mark.parametrize("given", ["", "--dispersion auto"])
def test_negative_binomial_counts_are_given_the_dispersion_of_their_true_variance(saved, given):
    frame = counts(np.random.default_rng(0), n_rows=3000, shape=2, slope=0.7).frame
    command = f"exact {saved(frame)} {POISSON}"
    flag = advised(run(f"{command} {given}").saying("negative binomial"), "--dispersion")
    x, means = poisson_fit(frame)
    nominal = np.linalg.inv(x.T * means @ x)
    actual = nominal @ (x.T * (means + means**2 / 2) @ x) @ nominal
    assert float(flag[1]) == pytest.approx(actual[1, 1] / nominal[1, 1], rel=0.2)
    truth = oracle.solve_fitted(frame.y, blocks_of(frame), "poisson", dispersion=float(flag[1]))
    assert_inclusion(run(command, *flag).json(), truth)


@pytest.mark.slow
def test_intervals_cover_for_negative_binomial_counts_once_the_advice_is_followed(saved):
    generator, covered = np.random.default_rng(0), 0
    for _ in range(100):
        command = f"exact {saved(counts(generator, shape=2, slope=1).frame)} {POISSON} --draws 0"
        flag = advised(run(command).saying("overdispersed"), "--dispersion")
        slope = run(command, *flag).json()["coefficients"]["x1"]
        covered += abs(slope["mean"] - 1) < 1.96 * slope["sd"]
    assert covered >= 86  # three standard errors below the 93% of tools/check_dispersion.py


def test_a_small_table_that_lacks_its_interaction_is_told_to_add_it(saved):
    frame = pd.DataFrame({"A": list("uuvvww"), "B": list("xyxyxy"), "y": [90, 20, 25, 80, 40, 44]})
    command = f"exact {saved(frame)} --family poisson --prior bic --heredity --formula"
    assert "such as an interaction" in run(command, "y ~ A + B").saying("overdispersed")
    answer = run(command, "y ~ A*B").json()
    gain = frame.y @ np.log(frame.y / frame.y.mean())
    assert answer["hpm"]["log10_bf"] * np.log(10) == pytest.approx(gain - 2.5 * np.log(6), abs=1e-6)
    assert "dispersion" not in answer["cautions"]


def test_a_dispersion_for_events_is_to_be_dropped(saved):
    frame = survival(np.random.default_rng(0)).frame
    frame.loc[0, ["y", "offset"]] = [1, -8]
    command = f"exact {saved(frame)} {POISSON} --offset offset"
    assert run(f"{command} --dispersion auto").saying("is 0 or 1").endswith("Drop --dispersion.")
    assert_inclusion(
        run(command).json(), oracle.solve_fitted(frame.y, blocks_of(frame), "poisson", offset=frame.offset)
    )


def test_a_saturated_table_has_no_dispersion_to_estimate_and_takes_a_given_one(saved):
    frame = counts(np.random.default_rng(0), n_rows=4, level=3).frame
    command = f"exact {saved(frame)} {POISSON}"
    assert "Give a number that is known from elsewhere" in run(f"{command} --dispersion auto").error()
    truth = oracle.solve_fitted(frame.y, blocks_of(frame), "poisson", dispersion=2)
    assert_inclusion(run(f"{command} --dispersion 2").json(), truth)


def test_a_saturated_model_gets_a_prior_that_can_score_it(saved):
    frame = counts(np.random.default_rng(0), n_rows=4, level=3).frame
    command = f"exact {saved(frame)} {POISSON}"
    note = run(f"{command} --prior beta-prime").saying("saturated")
    truth = oracle.solve_fitted(frame.y, blocks_of(frame), "poisson", prior="robust")
    assert_inclusion(run(command, *advised(note, "--prior")).json(), truth)


@pytest.mark.parametrize("always", ["sex,person", "person,sex"])
def test_the_always_term_to_leave_out_is_the_one_that_adds_nothing(saved, always):
    x, y = oracle.regression(0, 60, 3)
    frame = oracle.frame_of(x, y).assign(person=np.resize(list("abcdef"), 60), sex=np.resize(list("fm"), 60))
    refusal = run(f"exact {saved(frame)} --response y --always {always}").error()
    assert re.search("Leave out '(.*?)'", refusal)[1] == "sex"
    answer = run(f"exact {saved(frame.drop(columns='sex'))} --response y --always person").json()
    assert_inclusion(answer, oracle.solve(y, list(x.T), fixed=[frame.person == level for level in "bcdef"]))


def test_always_terms_that_overlap_in_part_have_no_cure(saved):
    x, y = oracle.regression(0, 60, 3)
    frame = oracle.frame_of(x, y).assign(f=np.resize(list("abbcc"), 60), h=np.resize(list("abcbc"), 60))
    assert "'f', 'h' overlap in part, and no flag" in run(f"exact {saved(frame)} --response y --always f,h").error()


def test_too_few_rows_are_cured_by_a_shorter_always(saved):
    x, y = oracle.regression(0, 5, 3)
    frame = oracle.frame_of(x, y)
    assert "shorten --always" in run(f"exact {saved(frame)} --response y --always x1,x2").error()
    answer = run(f"exact {saved(frame)} --response y --always x1").json()
    assert_inclusion(answer, oracle.solve(y, list(x.T[1:]), fixed=[x[:, 0]]))


@pytest.mark.parametrize(("always", "words"), [("", "function of 'twice'"), ("--always twice", "Drop one")])
def test_an_exact_fit_is_cured_by_leaving_out_its_column(saved, always, words):
    x, y = oracle.regression(0, 40, 3)
    path = saved(oracle.frame_of(x, y).assign(twice=2 * y))
    assert words in run(f"exact {path} --response y {always}").error()
    assert_inclusion(run(f"exact {path} --formula 'y ~ . - twice'").json(), oracle.solve(y, list(x.T)))


@pytest.mark.parametrize("function", ["poly", "I"])
def test_raw_powers_are_cured_as_written(saved, function):
    generator = np.random.default_rng(0)
    centred = np.linspace(-1, 1, 50)
    y = centred**3 + generator.normal(size=50) / 4
    command = f"exact {saved(pd.DataFrame({'x': 2000 + centred, 'y': y}))} --formula"
    notes = run(command, "y ~ x + I(x^2) + I(x^3)").json()["notes"]
    term = call_in(next(note for note in notes if "Raw powers" in note), function)
    powers = np.column_stack([centred, centred**2, centred**3])
    if function == "poly":
        assert_inclusion(run(command, f"y ~ {term}").json(), oracle.solve(y, [powers]))
    else:
        assert_inclusion(run(command, f"y ~ x + I(center(x)^2) + {term}").json(), oracle.solve(y, list(powers.T)))


def test_a_nearly_dependent_product_is_cured_by_centring(saved):
    x, y = oracle.regression(0, 50, 2)
    command = f"exact {saved(oracle.frame_of(x + 3e6, y))} --formula"
    assert "center() the variables" in run(command, "y ~ x1 + x2 + x1:x2").saying("nearly dependent")
    product = (x - x.mean(axis=0)).prod(axis=1)
    assert_inclusion(run(command, "y ~ x1 + x2 + center(x1):center(x2)").json(), oracle.solve(y, [*x.T, product]))


def test_a_sampler_with_no_start_is_cured_by_weight_on_smaller_sizes(saved):
    x, y = oracle.regression(0, 40, 3)
    x[:, 2] = x[:, 0] + x[:, 1]
    command = f"sample {saved(oracle.frame_of(x, y))} --response y --seed 1 --iterations 4000 --model-prior"
    assert "Give smaller sizes weight" in run(command, "size:0,0,0,1").error()
    assert_inclusion(run(command, "size:1,1,1,1").json(), oracle.solve(y, list(x.T)), 0.02)


def test_the_interval_of_a_poorly_known_rate_can_be_relied_on():
    frame = counts(np.random.default_rng(0), n_rows=40, level=0).frame
    new = pd.DataFrame({"x1": [12.0], "x2": 0.0, "x3": 0.0})
    result = mpibvs.exact(frame, "y ~ x1", family="poisson", ranks=1, progress=False)
    with pytest.warns(mpibvs.MpibvsWarning, match="Rely on the interval"):
        found = result.predict(new, model="x1")
    truth, row = oracle.solve_fitted(frame.y, [frame.x1], "poisson"), np.array([1, 12.0])
    ends = stats.norm.interval(0.95, row @ truth.means[1], np.sqrt(row @ truth.covariances[1] @ row))
    assert_allclose(found.loc[0, ["lower", "upper"]], np.exp(ends), rtol=1e-4)
