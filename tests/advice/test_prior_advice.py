"""The advice on priors and on the flags themselves, followed as typed."""

import math
import shlex

import numpy as np
import pytest
from advice.following import advised, run
from advice.study import (
    EXACT,
    STUDY,
    assert_gives,
    copied,
    in_a_folder_with_the_study,  # noqa: F401
    refusal_of,
    truth_of,
)
from oracle import solve

from mpibvs.api.keywords import with_keywords
from mpibvs.cli import parser
from mpibvs.errors import suggestion
from mpibvs.priors.coefficients import NAMES

pytestmark = pytest.mark.slow


def independent(*chances):
    return {"model_weight": lambda model: np.prod(np.where(model, chances, 1 - np.array(chances)))}


def by_size(*weights):
    return {"model_weight": lambda model: weights[model.sum()]}


@pytest.mark.parametrize(
    ("flags", "copy", "priors"),
    [
        ("--prior ric", "--prior --g", {"g": 9}),
        ("--prior FLS", "--prior --g", {"g": 60}),
        ("--prior g:25", "--prior --g", {"g": 25}),
        ("--prior robust:2", "--prior", {"prior": "robust"}),
        ("--prior robust --g 25", "--prior", {"g": 25}),
        ("--model-prior beta-binomial --term-prior a=0.9", "--model-prior", independent(0.9, 0.2, 0.2)),
        ("--model-prior size:0,0,1,1 --max-size 1", "--max-size", by_size(0, 0, 1, 0)),
    ],
)
def test_the_flags_are_added_as_they_stand(flags, copy, priors):
    refusal = refusal_of(f"{EXACT} {flags}")
    added = [word for flag in copy.split() for word in advised(refusal, flag)]
    assert_gives(run(f"{EXACT} {flags}", *added), truth_of(**priors))


@pytest.mark.parametrize(
    ("flags", "words", "mended", "priors"),
    [
        ("--prior robust --g 25", "Drop --g", "--prior robust", {"prior": "robust"}),
        ("--prior robsut", "Did you mean 'robust'?", "--prior robust", {"prior": "robust"}),
        ("--g sqrt", "or one of n, bric, ric, sqrt-n", "--g sqrt-n", {"g": math.sqrt(60)}),
        ("--prior hyper-g:2", "as in hyper-g:3", "--prior hyper-g:3", {"prior": "hyper-g"}),
        ("--prior jzs:0", "as in zellner-siow:0.354", "--prior zellner-siow:0.354", {"prior": "zellner-siow:0.354"}),
        ("--model-prior binomial", "bernoulli:q", "--model-prior bernoulli:0.3", independent(0.3, 0.3, 0.3)),
        ("--model-prior bernoulli:q", "needs numbers", "--model-prior bernoulli:0.3", independent(0.3, 0.3, 0.3)),
        ("--model-prior beta-binomial:1", "[:a,b]", "--model-prior beta-binomial:1,1", by_size(3, 1, 1, 3)),
        ("--model-prior size:1,2", "weight of one model", "--model-prior size:1,2,3,4", by_size(1, 2, 3, 4)),
        ("--model-prior size:1,1", "use --max-size", "--max-size 1", by_size(1, 1, 0, 0)),
        ("--term-prior a:0.2", "name=0.2,other=0.9", "--term-prior a=0.2,b=0.9", independent(0.2, 0.9, 0.5)),
        ("--term-prior aa=0.2", "Did you mean 'a'?", "--term-prior a=0.2", independent(0.2, 0.5, 0.5)),
        ("--maxsize 1", "Did you mean '--max-size'?", "--max-size 1", by_size(1, 1, 0, 0)),
        ("--max-size", "See `mpibvs exact --help`", "--max-size 1", by_size(1, 1, 0, 0)),
    ],
)
def test_the_flags_are_mended_as_told(flags, words, mended, priors):
    assert words in refusal_of(f"{EXACT} {flags}")
    assert_gives(run(f"{EXACT} {mended}"), truth_of(**priors), 1e-6)


def test_each_prior_on_offer_is_taken():
    names = copied(r"Choose from (.*)\.$", refusal_of(f"{EXACT} --prior aic")).split(", ")
    assert names == list(NAMES)
    for name in names:
        assert_gives(run(EXACT, "--prior", name), truth_of(prior=name), 1e-6)


def test_certain_and_impossible_terms():
    assert "use --always for a term that is certain" in refusal_of(f"{EXACT} --term-prior a=1")
    assert_gives(run(f"{EXACT} --always a"), solve(STUDY.y, [STUDY.b, STUDY.c], fixed=[STUDY.a]))
    assert "leave out one that is impossible" in refusal_of(f"{EXACT} --term-prior a=0")
    assert_gives(run(f"{EXACT} --columns b,c"), solve(STUDY.y, [STUDY.b, STUDY.c]))


def test_smaller_models_are_allowed():
    table = STUDY.assign(c=STUDY.a + STUDY.b)
    table.to_csv("study.csv", index=False)
    assert "Allow smaller models" in refusal_of(f"{EXACT} --model-prior size:0,0,0,1")
    assert_gives(run(f"{EXACT} --model-prior size:0,0,1,1"), truth_of(table, **by_size(0, 0, 1, 1)))


def test_a_repeated_list():
    command = f"{EXACT} --columns a --columns b --columns c"
    assert_gives(run(EXACT, *advised(run(command).saying("For all"), "--columns")), truth_of())
    note = run(f"{EXACT} --term-prior a=0.2 --term-prior b=0.9").saying("For both")
    assert_gives(run(EXACT, *advised(note, "--term-prior")), truth_of(**independent(0.2, 0.9, 0.5)))
    assert run(f"{EXACT} --columns '~ a + b' --columns c").saying("give all the terms to one --columns")
    assert_gives(run(f"{EXACT} --columns '~ a + b + c'"), truth_of())


@pytest.mark.parametrize("typed", ["normal", "nominal", "multinomial", "negative-binomial", "quasipoisson", "ordinal"])
def test_another_family_is_not_taken_for_a_slip(typed):
    assert not suggestion(typed, ["gaussian", "binomial", "poisson"])


@pytest.mark.parametrize("typed", ["binomal", "inomial", "vinomial", "Binomial", "binom"])
def test_a_slip_is(typed):
    assert suggestion(typed, ["gaussian", "binomial", "poisson"]) == " Did you mean 'binomial'?"


def test_the_examples_in_the_help_parse():
    for _, *examples in parser._HELP.values():
        for example in examples:
            assert parser.build_parser().parse_args(shlex.split(example)).action


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("It is --prior g with --g bric.", "It is prior='g' with g='bric'."),
        ("as in --model-prior bernoulli:0.2.", "as in model_prior='bernoulli:0.2'."),
        ("Give --model-prior beta-binomial:1,50.", "Give model_prior='beta-binomial:1,50'."),
        ("--tolerance 0.001 skips", "tolerance=0.001 skips"),
        ("Give --top 500 or --no-coefficients.", "Give top=500 or coefficients=False."),
        ('give --missing "n\'a" if', 'give missing="n\'a" if'),
        ("Use `mpibvs sample` for", "Use `mpibvs.sample` for"),
    ],
)
def test_python_reads_the_same_advice(flags, keywords):
    assert with_keywords(flags) == keywords
