"""The rules of docs/architecture.md that can be read off the source."""

import ast
import dataclasses
import re
from pathlib import Path

import pytest

import mpibvs
from mpibvs.commands.plan import make_plan

PACKAGE = Path(mpibvs.__file__).parent
MODULES = {path.relative_to(PACKAGE).as_posix(): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
FRONTS = {name: text for name, text in MODULES.items() if name.startswith(("results/", "report/", "commands/", "cli/"))}


def test_results_reports_and_commands_know_no_one_likelihood_or_source():
    particular = re.compile(
        r"import .*\b(Normal|Glm|Binomial|Poisson|WideSource|TableSource|WideTable|SurrogateProblem)\b"
        r"|likelihoods\.(normal|glm|laplace|counts|binomial|poisson)|is_surrogate|(?<!labels)\.observed\b|\.outside\b"
        r"""|== ["'](gaussian|binomial|poisson)"""
    )
    found = {name: match[0] for name, text in FRONTS.items() if (match := particular.search(text))}
    assert not found


def test_every_error_is_made_with_a_code():
    """The subclasses have codes of their own."""
    lacking = [
        f"{name}:{node.lineno}"
        for name, text in MODULES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", None) in ("InputError", "MpibvsError")
        and not any(keyword.arg == "code" for keyword in node.keywords)
    ]
    assert not lacking


def test_no_folder_holds_over_twenty_modules():
    folders = [Path(name).parent for name in MODULES]
    assert max(map(folders.count, folders)) <= 20


def test_a_plan_reads_no_data_and_cannot_be_changed():
    plan = make_plan("sample", {"data": "no such file.csv", "response": "y", "family": "binomial"})
    assert plan.likelihood.name == "binomial"
    for frozen, name in ((plan, "command"), (plan.settings, "seed"), (plan.request, "response")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(frozen, name, None)
