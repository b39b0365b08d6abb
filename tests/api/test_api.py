"""The Python front, as a new user meets it."""

import dataclasses
import inspect
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import oracle
import pytest
from matplotlib.figure import Figure

import mpibvs
from mpibvs import settings
from mpibvs.api.keywords import with_keywords
from mpibvs.commands.run import run
from mpibvs.report.progress import Voice

FRAME = oracle.frame_of(*oracle.regression(1, 40, 3))
CLASSES = {"exact": "ExactResult", "sample": "SampleResult", "compare": "CompareResult", "best": "BestResult"}


@pytest.fixture(scope="module")
def fit():
    return mpibvs.exact(FRAME, "y ~ x3 + x1 + x2")


@pytest.mark.slow
def test_mypy_knows_every_keyword_and_member(tmp_path):
    good = ["import mpibvs", "from typing import Any, assert_type", "value: Any"]
    for command, name in CLASSES.items():
        keywords = ", ".join(f"{one}=value" for one in inspect.signature(getattr(mpibvs, command)).parameters)
        good += [f"{command} = mpibvs.{command}({keywords})", f"assert_type({command}, mpibvs.{name})"]
        good += [f"{command}.{member}" for member in dir(getattr(mpibvs, name)) if not member.startswith("_")]
    good += [
        "assert_type(mpibvs.exact('y ~ a', data=value, columns=['a'], g=3).hpm.terms, tuple[str, ...])",
        "assert_type(mpibvs.merge(['a.nc']), mpibvs.ExactResult)",
    ]
    bad = [
        "mpibvs.exact(value, 'y ~ a', priors='g')",
        "mpibvs.exact(value, 'y ~ a', iterations=5)",
        "mpibvs.sample(value, 'y ~ a', top='many')",
        "mpibvs.exct",
        "best.inclusion",
        "exact.predict(value, interval='wide')",
    ]
    (tmp_path / "script.py").write_text("\n".join(good + bad))
    (tmp_path / "mpibvs").symlink_to(Path(mpibvs.__file__).parent)
    options = ["--no-site-packages", "--follow-imports=silent", "--ignore-missing-imports", "script.py"]
    ended = subprocess.run([sys.executable, "-m", "mypy", *options], cwd=tmp_path, capture_output=True, text=True)
    lines = {int(line) for line in re.findall(r"script.py:(\d+): error", ended.stdout)}
    assert lines == set(range(len(good) + 1, len(good + bad) + 1)), ended.stdout
    assert Path(mpibvs.__file__).with_name("py.typed").exists()


def test_everything_public_has_help():
    for name in set(mpibvs.__all__) - {"__version__"}:
        thing = getattr(mpibvs, name)
        assert thing.__doc__, name
        for member in dir(thing) if name.endswith("Result") else ():
            found = getattr(thing, member)
            assert member.startswith("_") or isinstance(found, str) or found.__doc__, member
    assert "\nburn_in : int | None\n    Gibbs sweeps" in mpibvs.sample.__doc__
    assert not re.search("--[a-z]", mpibvs.sample.__doc__)


def test_the_formula_may_come_first(fit):
    formula = "y ~ x3 + x1 + x2"
    for other in (
        mpibvs.exact(formula, FRAME),
        mpibvs.exact(formula, data=FRAME),
        mpibvs.exact(formula=formula, data=FRAME),
        mpibvs.exact(FRAME, formula=formula),
    ):
        assert other.inclusion.equals(fit.inclusion)
    assert mpibvs.exact("ozone ~ wind", "la-ozone").terms == ["wind"]
    with pytest.raises(mpibvs.InputError, match=r"'~/absent.csv' does not exist"):
        mpibvs.exact("~/absent.csv", response="y")
    with pytest.raises(TypeError, match="multiple values"):
        mpibvs.exact(FRAME, data=FRAME)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("--level is 2.0. Give more.", "level= is 2.0. Give more."),
        ("Add --checkpoint PATH, or --no-coefficients.", "Add checkpoint=PATH, or coefficients=False."),
        ("--model-prior beta-binomial expects", "model_prior='beta-binomial' expects"),
        ("Give --header-row 0 or --factors 'a b'.", "Give header_row=0 or factors='a b'."),
        ("Under --heredity the --always term '--top'", "Under heredity=True the always= term '--top'"),
        ("Use `mpibvs sample`, or srun --mpi=pmi2", "Use `mpibvs.sample`, or srun --mpi=pmi2"),
    ],
)
def test_flags_become_keywords(text, expected):
    assert with_keywords(text) == expected


def test_errors_and_notes_name_keywords_and_point_at_the_caller(fit):
    with pytest.raises(mpibvs.InputError, match=r"^level= is 2"):
        fit.predict(FRAME, level=2.0)
    with pytest.raises(mpibvs.InputError, match=r"^max_size= is '0'"):
        mpibvs.exact(FRAME, response="y", max_size=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = mpibvs.exact(FRAME, response="y", heredity=True, coefficients=False)
        result.predict(FRAME)
    assert [one.filename for one in caught] == [__file__] * 2
    assert str(caught[0].message).startswith("heredity=True changes nothing") and result.notes == [
        str(caught[0].message)
    ]
    assert "--" not in str(caught[1].message) and not re.search("--[a-z]", result.summary())


def test_an_array_in_another_order_than_the_terms_is_pointed_out(fit):
    assert fit.input_columns == ["x1", "x2", "x3"]
    with pytest.warns(mpibvs.MpibvsWarning, match="order of the table, 'x1', 'x2', 'x3'"):
        assert fit.predict(FRAME[fit.input_columns].to_numpy()).equals(fit.predict(FRAME))
    with warnings.catch_warnings(action="error"):
        mpibvs.exact(FRAME, "y ~ x1*x2 + x3").predict(FRAME[["x1", "x2", "x3"]].to_numpy())


def test_the_summary_is_the_printed_text(fit):
    assert str(fit.summary()) == repr(fit.summary()) == repr(fit)
    assert len(fit.summary(rows=2)) < len(fit.summary())


@pytest.mark.parametrize("name", ["inclusion", "dimension", "joint", "coefficients"])
def test_a_figure_of_one_panel_goes_on_the_users_axes(fit, name):
    figure = Figure(figsize=(9, 4))
    left, right = figure.subplots(1, 2)
    assert fit.plot(name, ax=right) is figure
    assert right.has_data() and right.get_title() and not left.has_data()
    assert tuple(figure.get_size_inches()) == (9, 4)
    with pytest.raises(mpibvs.InputError, match="several panels"):
        fit.plot("top", ax=left)


@pytest.mark.parametrize(
    ("keywords", "recorded"),
    [
        ({"top": 1000, "ranks": 2, "always": [], "group": {}}, {}),
        ({"columns": {"b", "a"}, "top": np.int64(5)}, {"columns": ["a", "b"], "top": 5}),
        ({"model": []}, {"model": "1"}),
        ({"group": ["f=a,b"]}, {"group": {"f": ["a,b"]}}),
        ({"term_prior": {"a": 0.2, "b": 0.9}}, {"term_prior": "a=0.2,b=0.9"}),
        ({"phenotype": Path("study/people.csv")}, {"phenotype": "people.csv"}),
        ({"weights": [1.0, 2.0], "offset": np.ones(2), "trials": 3}, {"trials": 3}),
    ],
)
def test_what_a_result_records_of_its_settings(keywords, recorded):
    assert settings.Exact.from_keywords(keywords).record() == recorded


def test_a_new_setting_enters_a_checkpoints_identity_by_itself(monkeypatch, tmp_path):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Exact(settings.Exact):
        depth: int = settings._setting(settings.METHOD, int, "", default=1, low=1)

    monkeypatch.setitem(settings.COMMANDS, "exact", Exact)
    keywords = {"data": FRAME, "response": "y", "checkpoint": tmp_path / "saved"}
    first = mpibvs.exact(**keywords)
    assert np.array_equal(
        run("exact", keywords | {"depth": 1}, Voice(False), None)[0].array("inclusion"), first.inclusion
    )
    with pytest.raises(mpibvs.InputError, match="differs in depth"):
        mpibvs.exact(**keywords, depth=2)
