"""One contract for every command and flag, under every likelihood and with every source of data.

The cases come from the table of capabilities. A case that it allows must give a whole result, which finds the one real
term. A case that it does not allow must be refused before the work.
"""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from responses import possible_response

import mpibvs
from mpibvs import limits
from mpibvs.commands import analysis
from mpibvs.commands.capabilities import FEATURES
from mpibvs.errors import ErrorCode
from mpibvs.likelihoods import LIKELIHOODS, likelihood_named
from mpibvs.notes import NoteCode
from mpibvs.sources import SOURCES, TableSource, WideSource

N_ROWS = 160
N_COLUMNS = {TableSource: 5, WideSource: limits.MAX_COLUMNS + 10}

# How to ask for each feature, by its setting.
KEYWORDS = {
    "weights": {"weights": "size"},
    "trials": {"trials": "size"},
    "event": {"event": 1},
    "offset": {"offset": "I(size / 10)"},
    "dispersion": {"dispersion": 1.5},
    "frequency": {"frequency": "copies"},
    "always": {"always": "x4"},
    "shard": {"shard": (0, 1)},
    "tolerance": {"tolerance": 0.001},
    "prior": {"prior": "g"},
    "method": {"method": "bas"},
    "group": {"group": "pair=x2,x3"},
    "term_prior": {"term_prior": "x2=0.3"},
    "heredity": {"heredity": True},
    "draw_g": {"draw_g": True, "prior": "hyper-g"},
}
OF_COMMAND = {
    "exact": {},
    "best": {"prior": "bic"},
    "sample": {"iterations": 100, "replicates": 2, "seed": 1},
    "compare": {"iterations": 100, "replicates": 2, "seed": 1},
}


@functools.lru_cache(maxsize=2)
def table_for(family, source):
    random = np.random.default_rng(0)
    x = random.normal(size=(N_ROWS, N_COLUMNS[source]))
    table = pd.DataFrame(x, columns=[f"x{place + 1}" for place in range(x.shape[1])])
    response = possible_response(likelihood_named(family), 1.8 * x[:, 0], random)

    # Copies of a row are no new evidence. With many, some of 10,000 columns separate a binary response by chance.
    copies = np.where(np.arange(N_ROWS) < 8, 2, 1)
    return table.assign(y=response, size=random.integers(1, 3, N_ROWS), copies=copies)


def cases():
    for source in SOURCES:
        for family in LIKELIHOODS:
            for feature in FEATURES:
                marks = [pytest.mark.slow] if source is WideSource else []
                name = f"{source.__name__}-{family}-{feature.label.replace('`', '')}"
                yield pytest.param(source, family, feature, marks=marks, id=name)


def check_whole(result, table, likelihood, folder):
    assert "x1" in result.hpm.terms
    assert all(note.code is not NoteCode.UNKNOWN for note in result.notes)
    found = json.loads(json.dumps(result.to_json(), allow_nan=False))
    assert found["family"] == likelihood.name
    assert likelihood.labels.title in " ".join(result.summary().split())
    if result.kind != "best":
        assert result.inclusion["x1"] > 0.95
        assert result.dimension.sum() == pytest.approx(1)
        assert result.draws(10, seed=0).coefficients["x1"].gt(0).all()

    assert result.coefficient_table("hpm").loc["x1", "lower"] > 0
    predicted = result.predict(table[:20], model="hpm")
    assert predicted["mean"].between(*likelihood.mean_range).all()
    assert predicted["mean"].between(predicted["lower"], predicted["upper"]).all()
    assert predicted["mean"].corr(table["x1"][:20], method="spearman") > 0.7
    assert len(result.residuals) == N_ROWS

    result.save(folder / "result.nc")
    assert json.loads(json.dumps(mpibvs.load(folder / "result.nc").to_json())) == found


@pytest.mark.parametrize(("source", "family", "feature"), list(cases()))
def test_a_case_gives_a_whole_result_or_is_refused_before_the_work(source, family, feature, monkeypatch, tmp_path):
    table, likelihood, command = table_for(family, source), likelihood_named(family), feature.command or "sample"
    keywords = OF_COMMAND[command] | (KEYWORDS[feature.setting] if feature.setting else {})
    run = functools.partial(getattr(mpibvs, command), table, response="y", family=family, ranks=1, **keywords)

    if not (feature.suits_likelihood(likelihood) and feature.suits_source(source)):
        monkeypatch.setattr(analysis, "run_job", lambda *_: pytest.fail("the work started"))
        with pytest.raises(mpibvs.InputError) as refusal:
            run()
        assert refusal.value.code is ErrorCode.UNSUPPORTED
        assert "{" not in str(refusal.value)
        return

    result = run()
    if result.kind == "shard":
        result = mpibvs.merge([result])
        assert result.inclusion["x1"] > 0.95
        return
    assert (len(result.held_terms) < len(result.terms)) == (source is WideSource)
    check_whole(result, table, likelihood, tmp_path)
