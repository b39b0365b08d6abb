"""Every public function, class and method documents its parameters, and has an example that runs."""

import doctest
import enum
import importlib
import inspect
import pkgutil
import re

import pytest

import mpibvs
import mpibvs.results
import mpibvs.sklearn
from mpibvs import errors
from mpibvs.api.base_result import Result

HELD_TO_IT = ("mpibvs.api.", "mpibvs.errors", "mpibvs.sklearn")  # the modules whose methods are checked


def public_objects():
    """Each function and class that a user may name, and their methods, by qualified name."""
    things = [getattr(mpibvs, name) for name in mpibvs.__all__ if name != "__version__"]
    things += [getattr(mpibvs.sklearn, name) for name in mpibvs.sklearn.__all__]
    things += [thing for thing in vars(errors).values() if getattr(thing, "__module__", None) == errors.__name__]
    for owner in list(filter(inspect.isclass, things)):
        methods = [method for _, method in inspect.getmembers(owner, inspect.isfunction)]
        things += [method for method in methods if method.__module__.startswith(HELD_TO_IT)]
    return {thing.__qualname__: thing for thing in things if not thing.__name__.startswith("_")}


def parameters_of(thing):
    """Those that a user passes. Nobody but the package makes a result, or a member of an enumeration."""
    if inspect.isclass(thing):
        if issubclass(thing, Result | enum.Enum):
            return set()
        thing = thing.__init__
    return set(inspect.signature(thing).parameters) - {"self"}


def documented_parameters(docstring):
    """The names in numpydoc's section, each of which must have a description below it."""
    section = re.search(r"^Parameters\n-{10}\n(.*?)(\n\n|\Z)", inspect.cleandoc(docstring), re.MULTILINE | re.DOTALL)
    return set(re.findall(r"^\*{0,2}(\w+)(?: : .+)?\n {4}\S", section[1], re.MULTILINE)) if section else set()


def examples_of(name, thing):
    return doctest.DocTestParser().get_doctest(thing.__doc__ or "", {"mpibvs": mpibvs}, name, None, 0)


def examples_in_results():
    """Result classes inherit and return much that is defined in mpibvs/results/."""
    found = []
    for module in pkgutil.walk_packages(mpibvs.results.__path__, "mpibvs.results."):
        found += doctest.DocTestFinder().find(importlib.import_module(module.name), extraglobs={"mpibvs": mpibvs})
    return [test for test in found if test.examples]


PUBLIC = public_objects()
EXAMPLES = [examples_of(name, thing) for name, thing in PUBLIC.items()] + examples_in_results()


def test_the_search_finds_each_kind_of_public_name():
    assert {"exact", "load", "Stopped", "suggestion", "Result.predict", "AveragingClassifier.fit"} <= PUBLIC.keys()


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_an_example_and_documents_just_its_parameters(name):
    thing = PUBLIC[name]
    assert examples_of(name, thing).examples
    expected = parameters_of(thing)
    if thing is mpibvs.MpibvsWarning:
        expected.remove("kwargs")  # the signature of Python's exceptions has these, and they refuse any
    assert documented_parameters(thing.__doc__) == expected


def test_a_parameter_with_no_description_does_not_count():
    docstring = (
        "Summary.\n\nParameters\n----------\na : int\nb : int\n    Described.\n\nReturns\n-------\nc\n    Not one."
    )
    assert documented_parameters(docstring) == {"b"}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_example_prints_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not outcome.failed, "".join(report)
