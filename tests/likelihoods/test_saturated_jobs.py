"""Jobs in which a model can fit every row."""

import numpy as np
import oracle
import pytest

import mpibvs
from mpibvs.commands.analysis import Analysis
from mpibvs.errors import InputError


def counts(n_rows, n_terms):
    random = np.random.default_rng(0)
    return oracle.frame_of(random.normal(size=(n_rows, n_terms)), random.poisson(50, n_rows))


def test_stored_work_that_left_out_the_saturated_model_is_not_joined(monkeypatch, tmp_path):
    job = {"data": counts(5, 4), "formula": "y ~ .", "family": "poisson", "prior": "bic"}
    with monkeypatch.context() as patch:
        patch.setattr(Analysis, "saturated_models", lambda _: {})
        earlier = mpibvs.exact(shard="0/2", **job)
        mpibvs.exact(checkpoint=tmp_path / "run", **job)
    with pytest.raises(InputError, match="saturated models"):
        mpibvs.merge([earlier, mpibvs.exact(shard="1/2", **job)])
    with pytest.raises(InputError, match="saturated models"):
        mpibvs.exact(checkpoint=tmp_path / "run", **job)
    assert "saturated models" not in mpibvs.exact(shard="0/2", **job | {"data": counts(6, 4)}).facts["identity"]


def test_terms_in_every_model_that_fit_all_the_distinct_rows():
    """The null model's deviance is then 0, and rounding may put it below."""
    for seed in range(20):
        random = np.random.default_rng(seed)
        table = {"a": random.normal(size=12), "g": np.arange(12), "y": random.poisson(9, 12)}
        copies = random.choice([1, 2, 5, 20], 12)
        table = {name: np.repeat(values, copies) for name, values in table.items()}
        table["b"] = random.normal(size=copies.sum())
        result = mpibvs.exact(table, "y ~ b", family="poisson", always="C(g)")
        assert result.inclusion["b"] == pytest.approx(1 / (1 + np.sqrt(1 + copies.sum())), rel=1e-3)
