"""--frequency gives what the table gives when each row is written out as often as it occurs."""

import numpy as np
import oracle
import pandas as pd
import pytest
from advice.following import run
from designs import open_reading
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import mpibvs
from mpibvs.data.formulas.quantiles import repeated_quantiles
from mpibvs.data.tables.complete_rows import BLOCK_ROWS
from mpibvs.data.wide.table import widened
from mpibvs.sources.wide import source as wide

QUIET = {"ranks": 1, "progress": False}
# These describe the table as it was given, or the run.
OF_THE_TABLE = {"fingerprint", "frequency_column", "n_table_rows", "residuals", "settings", "run"}
RESPONSES = {
    "normal": ("normal", {}),
    "weighted": ("normal", {"weights": "t"}),
    "binary": ("binary", {"family": "binomial"}),
    "successes": ("successes", {"family": "binomial", "trials": "n"}),
    "counts": ("counts", {"family": "poisson", "offset": "log(t)"}),
    "dispersed successes": ("successes", {"family": "binomial", "trials": "n", "dispersion": "auto"}),
    "dispersed counts": ("counts", {"family": "poisson", "dispersion": "auto"}),
}


def counted_table(n_rows=60, seed=1):
    """Frequencies rise with `a`, so that whatever ignores them learns other means and knots. Some are 0."""
    random = np.random.default_rng(seed)
    a, b, c = random.normal(size=(3, n_rows))
    eta = 0.5 * a + 0.2 * b
    table = pd.DataFrame({"a": a, "b": b, "c": c, "f": random.choice(list("uvw"), n_rows)})
    table["t"] = random.uniform(1, 3, n_rows)
    table["n"] = random.integers(2, 9, n_rows)
    table["normal"] = eta + random.normal(size=n_rows)
    table["binary"] = random.binomial(1, expit(eta))
    table["successes"] = random.binomial(table.n, expit(eta))
    table["counts"] = random.poisson(table.t * np.exp(eta))
    table["k"] = random.poisson(np.where(a > 0, 4, 1.5))
    return table


def expanded(table):
    return table.loc[table.index.repeat(table.k)].drop(columns="k").reset_index(drop=True)


TABLE = counted_table()


def answer_of(result):
    """Written out, a row's copies are a cluster. The figure in the caution `variance` depends on their order."""
    answer = result.to_json()
    cautions = dict(answer["cautions"])
    unlike = [cautions.pop("dependence", None), cautions.get("variance")]
    if "variance" in cautions:
        cautions["variance"] = "is given"
    alike = [place for place, note in enumerate(answer["notes"]) if note not in unlike]
    kept = {key: [answer[key][place] for place in alike] for key in ("notes", "note_codes")}
    return answer | kept | {"cautions": cautions}


def assert_same(found, expected, where=""):
    if isinstance(expected, dict):
        assert found.keys() - OF_THE_TABLE == expected.keys() - OF_THE_TABLE, where
        for key in expected.keys() - OF_THE_TABLE:
            assert_same(found[key], expected[key], f"{where}/{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), (where, found, expected)
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other, where)
    else:
        assert found == (pytest.approx(expected, rel=1e-6, abs=1e-8) if isinstance(expected, float) else expected), (
            where
        )


def both(command, formula, table=TABLE, **keywords):
    """The copies are shuffled, since side by side they would look like serial dependence."""
    copies = expanded(table).sample(frac=1, random_state=0)
    return command(table, formula, frequency="k", **keywords, **QUIET), command(copies, formula, **keywords, **QUIET)


@pytest.mark.parametrize("prior", ["g", *(pytest.param(name, marks=pytest.mark.slow) for name in ("bic", "robust"))])
@pytest.mark.parametrize("kind", RESPONSES)
def test_exact_gives_every_number_of_the_expanded_table(kind, prior):
    response, keywords = RESPONSES[kind]
    found, expected = both(mpibvs.exact, f"{response} ~ a + b + f", always="c", prior=prior, model="mpm", **keywords)
    assert_same(answer_of(found), answer_of(expected))
    assert found.n_obs == TABLE.k.sum()
    assert found.to_json()["n_table_rows"] == (TABLE.k > 0).sum()
    assert_allclose(found.predict(TABLE), expected.predict(TABLE), rtol=1e-6)
    assert_allclose(found.covariance, expected.covariance, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_against_brute_force(family):
    response, copies = {"gaussian": "normal", "binomial": "binary", "poisson": "counts"}[family], expanded(TABLE)
    y, columns = copies[response].to_numpy(), copies[["a", "b", "c"]].to_numpy().T
    truth = oracle.solve(y, columns) if family == "gaussian" else oracle.solve_fitted(y, columns, family)
    result = mpibvs.exact(TABLE, f"{response} ~ a + b + c", frequency="k", family=family, **QUIET)
    assert_allclose(result.inclusion, truth.inclusion, atol=1e-6)
    assert_allclose(result.arrays["coefficient_mean"], truth.mean, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "kind", "keywords"),
    [
        ("exact", "normal", {"tolerance": 0.01}),
        ("best", "normal", {}),
        ("best", "counts", {"prior": "bic"}),
        ("best", "binary", {"prior": "bic"}),
        ("sample", "normal", {"iterations": 200, "seed": 1}),
        ("sample", "weighted", {"iterations": 8, "seed": 1, "method": "bas"}),
        ("sample", "normal", {"iterations": 200, "seed": 1, "prior": "hyper-g-n", "draw_g": True}),
        ("sample", "binary", {"iterations": 200, "seed": 1}),
        ("sample", "counts", {"iterations": 200, "seed": 1}),
        ("compare", "normal", {"iterations": 10, "replicates": 2, "seed": 1}),
    ],
)
def test_so_does_every_other_command(command, kind, keywords):
    response, family = RESPONSES[kind]
    found, expected = both(getattr(mpibvs, command), f"{response} ~ a + b + c + f + a:b", **family, **keywords)
    assert_same(answer_of(found), answer_of(expected))


@pytest.mark.parametrize(
    "term",
    ["bs(a, df=5)", "ns(a, df=3)", "ns(a, df=3, Boundary.knots=c(-1, 1))", "poly(a, 3)", "scale(a):b", "cut(a, 3)"],
)
def test_what_terms_learn_from_the_rows(term):
    found, expected = both(mpibvs.exact, f"normal ~ {term} + center(c)")
    assert_same(answer_of(found), answer_of(expected))
    new = TABLE[TABLE.k > 0]
    assert_allclose(found.predict(new, interval="response"), expected.predict(new, interval="response"), rtol=1e-6)


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(1, 20)), min_size=1, max_size=12))
def test_quantiles_are_those_of_the_copies(pairs):
    values, frequencies = np.array(pairs).T
    levels = np.linspace(0, 1, 13)
    expected = np.quantile(np.repeat(values, frequencies), levels)
    assert_allclose(repeated_quantiles(values, frequencies, levels), expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["normal", "weighted", "successes", "counts"])
def test_a_residual_is_that_of_each_copy(kind):
    response, keywords = RESPONSES[kind]
    counted = mpibvs.exact(TABLE, f"{response} ~ a + b", frequency="k", **keywords, **QUIET).to_json()["residuals"]
    copies = mpibvs.exact(expanded(TABLE), f"{response} ~ a + b", **keywords, **QUIET).to_json()["residuals"]
    assert counted["row"] == (np.flatnonzero(TABLE.k) + 1).tolist()
    for name in ("fitted", "residual"):
        assert_allclose(np.repeat(counted[name], counted["frequency"]), copies[name], atol=1e-6)
    scores = pd.Series(copies["normal_score"]).groupby(np.repeat(counted["row"], counted["frequency"]))
    assert (scores.min() - 1e-12 <= counted["normal_score"]).all()
    assert (scores.max() + 1e-12 >= counted["normal_score"]).all()


def test_missing_values_cost_all_the_copies():
    table = TABLE.assign(b=TABLE.b.mask(TABLE.index % 3 == 0))
    found, expected = both(mpibvs.exact, "normal ~ a + b", table)
    assert_same(answer_of(found), answer_of(expected))
    assert found.to_json()["n_dropped"] == table.k[table.b.isna()].sum()
    assert "gaps" in found.cautions


def test_a_row_of_frequency_zero_is_not_there():
    absent = TABLE.k == 0
    table = TABLE.assign(f=TABLE.f.mask(absent, "other"), t=TABLE.t.mask(absent, -1), a=TABLE.a.mask(absent, 1e9))
    found, expected = both(mpibvs.exact, "normal ~ ns(a, df=2) + f + log(t)", table)
    assert_same(answer_of(found), answer_of(expected))


def test_fewer_rows_than_columns():
    table = pd.DataFrame({"a": [0, 0, 1], "b": [1, 1, 0], "c": [2, 2, 4], "y": [0, 1, 7], "k": [5, 6, 7]})
    found, expected = both(mpibvs.exact, "y ~ a + b + c", table)
    assert_same(answer_of(found), answer_of(expected))


def test_a_table_of_several_blocks():
    table = counted_table(2 * BLOCK_ROWS)
    formula = "normal ~ ns(a, df=3) + scale(b) + f"
    with open_reading(table, formula, frequency="k") as found, open_reading(expanded(table), formula) as expected:
        ours, theirs = found.design, expected.design
    assert ours.n_obs == theirs.n_obs
    assert_allclose(ours.means, theirs.means, atol=1e-12)
    assert_allclose(ours.root.T @ ours.root, theirs.root.T @ theirs.root, atol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_billions_of_rows_are_not_copied(family):
    """In a two-by-two table the estimate is a contrast of the two means."""
    table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "k": np.array([30, 10, 25, 15]) * 10**9})
    result = mpibvs.exact(table, "y ~ x", frequency="k", family=family, **QUIET)
    slope = {"gaussian": 15 / 40 - 10 / 40, "binomial": np.log(15 / 25 * 30 / 10), "poisson": np.log(15 / 10)}
    assert result.n_obs == 80 * 10**9
    assert result.arrays["coefficient_mean"][1] == pytest.approx(slope[family], rel=1e-6)


@pytest.mark.parametrize("kind", ["normal", "successes"])
def test_saved_results_shards_and_reports(kind, tmp_path):
    response, keywords = RESPONSES[kind]
    TABLE.to_csv(path := tmp_path / "table.csv", index=False)
    keywords = {"response": response, "columns": "a,b,c", "frequency": "k", "seed": 1, **keywords, **QUIET}
    result = mpibvs.exact(path, out=tmp_path / "fit.nc", **keywords)
    loaded = mpibvs.load(tmp_path / "fit.nc")
    assert loaded.to_json() == result.to_json()
    assert_allclose(loaded.predict(TABLE.drop(columns="k")), result.predict(TABLE))
    assert f"{TABLE.k.sum()} rows; frequency k, in {(TABLE.k > 0).sum()} rows" in " ".join(loaded.summary().split())
    assert loaded.residuals.frequency.tolist() == TABLE.k[TABLE.k > 0].tolist()
    parts = [tmp_path / f"part{shard}.nc" for shard in range(2)]
    for shard, part in enumerate(parts):
        mpibvs.exact(path, shard=(shard, 2), out=part, **keywords)
    assert_allclose(mpibvs.merge(parts).inclusion, result.inclusion)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["weighted", "counts"])
def test_a_table_of_more_than_ten_thousand_candidates(kind):
    """Missing genotypes get the mean of the copies. With few distinct rows, the core would fit `normal` exactly."""
    random, study = np.random.default_rng(2), counted_table(700 if kind == "weighted" else 100)
    genotypes = random.integers(0, 3, (len(study), 10_010)).astype(float)
    genotypes[:, 5] = np.digitize(study.a, [-0.5, 0.5])
    genotypes[random.random(genotypes.shape) < 0.02] = np.nan
    response, keywords = RESPONSES[kind]
    used = study[[response, "c", "k", "t"]]
    table = pd.concat([used, pd.DataFrame(genotypes).add_prefix("x")], axis=1)
    keywords = keywords | {"always": "c", "max_size": 2, "iterations": 300, "seed": 1}
    found, expected = both(mpibvs.sample, f"{response} ~ .", table, **keywords)
    assert found.n_obs == expected.n_obs
    assert found.hpm.terms == expected.hpm.terms
    assert found.hpm.log10_bf == pytest.approx(expected.hpm.log10_bf, rel=1e-6)
    errors = np.hypot(found.inclusion_se, expected.inclusion_se)
    assert ((found.inclusion - expected.inclusion).abs() <= 4.5 * errors + 1e-3).all()
    assert [note for note in found.notes if "filled" in note] == [note for note in expected.notes if "filled" in note]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["weighted", "binary", "counts"])
def test_the_moves_outside_a_wide_core_weigh_the_copies(kind, monkeypatch):
    """A small table takes the wide form, with only half of its terms in the core, and is checked by enumeration."""
    monkeypatch.setattr(wide, "_wide_table", lambda opening: widened(opening.reading.design, opening.reading.blocks()))
    monkeypatch.setattr(wide, "LARGEST_CORE", 0)
    monkeypatch.setattr(wide, "choose_core", lambda candidates, named: (np.array([2, 4, 5, 6]), np.full(8, 0.2)))
    table = TABLE.join(pd.DataFrame(np.random.default_rng(3).normal(size=(len(TABLE), 5))).add_prefix("x"))
    response, keywords = RESPONSES[kind]
    keywords = keywords | QUIET | {"response": response, "columns": "a,b,c,x0,...,x4", "max_size": 4}
    truth = mpibvs.exact(expanded(table), **keywords)
    found = mpibvs.sample(table, frequency="k", iterations=5000, seed=1, **keywords)
    assert found.study.whole is not None  # so it was sampled in the wide form
    assert ((found.inclusion - truth.inclusion).abs() <= 4.5 * found.inclusion_se + 1e-9).all()
    assert_allclose(found.top.log10_bf[:5], truth.top.log10_bf[:5], atol=1e-6)


@pytest.mark.slow
def test_ranks_get_the_frequencies(tmp_path):
    TABLE.to_csv(path := tmp_path / "table.csv", index=False)
    command = f"exact {path} --formula 'binary ~ a * b * c + f' --family binomial --frequency k"
    assert_same(run(command, "--ranks", 2).json()["inclusion"], run(command).json()["inclusion"])
    assert run(command, "--out", tmp_path / "fit.html").status == 0
    assert "--frequency k" in (tmp_path / "fit.html").read_text()


def test_other_frequencies_are_other_data():
    def fingerprint(table, frequency="k"):
        with open_reading(table, "normal ~ a", frequency=frequency) as reading:
            return reading.design.fingerprint

    assert fingerprint(TABLE) == fingerprint(TABLE, TABLE.k.to_numpy())
    assert fingerprint(TABLE) != fingerprint(TABLE.assign(k=2 * TABLE.k))


def test_the_frequency_is_no_candidate():
    result = mpibvs.exact(TABLE[["a", "b", "normal", "k"]], response="normal", frequency="k", **QUIET)
    assert result.terms == ["a", "b"]


def test_a_missing_frequency_drops_its_row():
    table = TABLE.assign(k=(TABLE.k + 1).mask(TABLE.index == 4))
    result = mpibvs.exact(table, "normal ~ a", frequency="k", **QUIET)
    assert (result.n_obs, result.to_json()["n_dropped"]) == (table.k.sum(), 1)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1, "negative in row 5"),
        (2.5, "not whole in row 5.*no survey weights"),
        (1e13, "too large in row 5"),
        (np.inf, "row 5"),
        ("many", "row 5"),
    ],
)
def test_what_counts_no_rows_is_refused(value, message):
    table = TABLE.assign(k=[value if row == 4 else count for row, count in enumerate(TABLE.k)])
    with pytest.raises(mpibvs.InputError, match=message):
        mpibvs.exact(table, "normal ~ a", frequency="k", **QUIET)


@pytest.mark.parametrize(
    ("frequency", "message"), [("0 * k", "0 in every row"), ("scale(k)", "counts rows"), ("f", "must be numeric")]
)
def test_so_are_other_columns(frequency, message):
    with pytest.raises(mpibvs.InputError, match=message):
        mpibvs.exact(TABLE, "normal ~ a", frequency=frequency, **QUIET)
