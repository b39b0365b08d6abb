import numpy as np
import oracle
import pandas as pd
import pytest
from mixes import assert_matches
from numpy.testing import assert_allclose

import mpibvs
from mpibvs.cli import main
from mpibvs.report import repeat

X, Y = oracle.regression(1, 60, 6)
FRAME = oracle.frame_of(X, Y)


@pytest.mark.parametrize("group", [{"a": ["x1", "x4"], "b": "x3,x5,...,x6"}, ["a=x4,x1", "b=x3,x5,x6"]])
def test_a_group_is_one_term(group):
    result = mpibvs.exact(FRAME, response="y", group=group, model_prior="bernoulli:0.3")
    blocks = [X[:, [0, 3]], X[:, 1], X[:, [2, 4, 5]]]
    truth = oracle.solve(Y, blocks, model_weight=lambda model: (3 / 7) ** model.sum())
    assert result.terms == ["a", "x2", "b"]
    assert_matches(result, truth)
    assert_allclose(result.predict(X)["mean"], truth.mean[0] + X[:, [0, 3, 1, 2, 4, 5]] @ truth.mean[1:])


def test_a_group_of_every_dummy_is_the_factor():
    frame = FRAME.assign(f=np.arange(60) % 3, y=Y + np.arange(60) % 3)
    dummies = pd.get_dummies(frame, columns=["f"], dtype=float)
    grouped = mpibvs.exact(dummies, "y ~ x1 + f_0 + f_1 + f_2", group="f=f_0,f_1,f_2")
    factor = mpibvs.exact(frame, "y ~ x1 + C(f)")
    assert_allclose(grouped.inclusion_log10_bf, factor.inclusion_log10_bf)
    assert_allclose(grouped.predict(dummies)[["mean", "sd"]], factor.predict(frame)[["mean", "sd"]])
    assert "'f_2' follows from the others" in grouped.notes[0]


def test_heredity_passes_through_groups():
    result = mpibvs.exact(FRAME, "y ~ x1*x2 + x3 + x3:x4 + x4", group="g=x3,x1:x2", heredity=True)
    blocks = [X[:, 0], X[:, 1], np.column_stack([X[:, 2], X[:, 0] * X[:, 1]]), X[:, 3], X[:, 2] * X[:, 3]]
    order = [result.terms.index(name) for name in ("x1", "x2", "g", "x4", "x3:x4")]
    truth = oracle.solve(Y, blocks, model_weight=lambda m: m[2] <= m[0] * m[1] and m[4] <= m[2] * m[3])
    assert_allclose(result.inclusion.iloc[order], truth.inclusion)


def test_the_flag_repeats_and_tells_shards_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("d.csv", index=False)
    line = "exact d.csv --response y --group a=x1,x2 --group b=x3"
    assert main([*line.split(), "--shard", "0/2", "--out", "0.nc"]) == 0
    shards = [
        mpibvs.exact("d.csv", response="y", group=one, shard="1/2")
        for one in (["a=x1,x2", "b=x3"], ["a=x1", "b=x2,x3"])
    ]
    assert repeat.command(mpibvs.merge(["0.nc", shards[0]])) == f"mpibvs {line}"
    with pytest.raises(mpibvs.InputError, match="differs in data"):
        mpibvs.merge(["0.nc", shards[1]])


@pytest.mark.parametrize(
    ("group", "words"),
    [
        ("x1,x2", "name=a,b,c"),
        ("a=", "needs a name and members"),
        ("a=x1,y", "not a candidate"),
        ("x3=x1,x2", "name of another term"),
        (["a=x1,x2", "b=x2,x3"], "Put it in one"),
        (["a=x1", "a=x2"], "same name"),
        (["a=x1,x3:x4", "b=x3,x1:x2"], "need each other"),
    ],
)
def test_a_wrong_group_is_refused(group, words):
    with pytest.raises(mpibvs.InputError, match=words):
        mpibvs.exact(FRAME, "y ~ x1*x2 + x3*x4", group=group, heredity=True)
