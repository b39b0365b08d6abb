"""The manual's examples run and print what it shows, its links resolve, and its reference is complete."""

import argparse
import doctest
import glob
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
from oracle import frame_of, regression

import mpibvs
from mpibvs.cli import main
from mpibvs.cli.parser import build_parser
from mpibvs.commands.capabilities import manual_table
from mpibvs.errors import ErrorCode
from mpibvs.notes import NoteCode
from mpibvs.priors import coefficients as priors
from mpibvs.results.stored.schema import VARIABLES

ROOT = Path(__file__).resolve().parents[1]
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ, COLUMNS="100"):  # `main` sets the BLAS threads there
        yield


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language=None):
    return [(kind, body) for kind, body in FENCE.findall(text_of(page)) if language in (None, kind)]


def section(page, heading):
    """The text under a heading of the second level, up to the next one."""
    _, found, rest = text_of(page).partition(f"\n## {heading}\n")
    assert found, f"{page} has no section '{heading}'."
    return rest.partition("\n## ")[0]


def commands(script):
    """The arguments of each call of mpibvs in a shell script.

    `./run` installs, and then hands its arguments to mpibvs. Here it installs nothing: test_run_script.py checks that.
    """
    parts = re.split(r"\n|&&", script.replace("\\\n", ""))
    calls = [shlex.split(part) for part in parts if re.match(r"\s*(mpibvs|\./run) ", part)]
    return [call[1:] for call in calls if call[:2] != ["./run", "tests"]]


def run(script, capsys):
    capsys.readouterr()
    for arguments in commands(script):
        expanded = [name for word in arguments for name in (sorted(glob.glob(word)) or [word])]
        assert main(expanded) == 0, capsys.readouterr().err
    return capsys.readouterr().out


def assert_shown(shown, printed):
    """Runs of lines, parted by `...`, come in this order."""
    rest = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
    for excerpt in filter(None, shown.split("...\n")):
        assert excerpt in rest
        rest = rest.partition(excerpt)[2]


def subparsers():
    (action,) = (one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction))
    return action.choices


def all_flags():
    parsers = [build_parser(), *subparsers().values()]
    return {flag for parser in parsers for flag in parser._option_string_actions if flag.startswith("--")}


@pytest.mark.parametrize(
    "page", ["tutorial", "choosing", "reference", "format", pytest.param("wide", marks=pytest.mark.slow)]
)
def test_the_examples_of_a_page(page, capsys):
    names, printed = {}, ""
    assert blocks(f"docs/{page}.md")
    for language, body in blocks(f"docs/{page}.md"):
        if language == "sh":
            assert commands(body)
            printed = run(body, capsys)
        elif language == "text":
            assert_shown(body, printed)
        elif language == "csv":
            Path("new.csv").write_text(body)
        elif language == "python":
            exec(body, names)
        else:
            assert language == "pycon"
            session, complaints = doctest.DocTestParser().get_doctest(body, names, page, None, 0), []
            runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
            assert not runner.run(session, out=complaints.append, clear_globs=False).failed, "".join(complaints)
            names = session.globs


def test_the_shards_of_the_cluster_page(capsys):
    frame_of(*regression(1, 40, 4)).to_csv("data.csv", index=False)
    (script,) = (body for _, body in blocks("docs/clusters.md", "sh") if "mpibvs merge" in body)
    run(script, capsys)
    assert mpibvs.load("fit.nc").to_json()["n_models"] == 16


@pytest.mark.slow
def test_the_collective_call_of_the_cluster_page():
    ((_, script),) = blocks("docs/clusters.md", "python")
    subprocess.run([sys.executable, "-c", script], check=True, timeout=600)


@pytest.mark.slow
def test_the_commands_of_the_reports_page(capsys):
    mpibvs.exact("la-ozone", response="ozone", out="fit.nc")
    run("\n".join(re.findall(r"`(mpibvs .*?)`", text_of("docs/reports.md"))), capsys)
    assert {"fit.html", "joint.pdf", "top.tex"} <= set(os.listdir())


def test_the_first_command_of_the_readme_prints_what_it_shows(capsys):
    (_, script), (_, shown) = blocks("README.md")[:2]
    assert script.startswith("./run ") and "4,096 models" in shown
    assert_shown(shown, run(script, capsys))


@pytest.mark.slow
def test_the_larger_job_of_the_readme_prints_what_it_shows(capsys):
    (_, script), (_, shown) = blocks("README.md")[-2:]
    assert_shown(shown, run(script, capsys))


def test_ci_runs_the_first_command_of_the_readme_in_each_install():
    (ours,) = commands(blocks("README.md")[0][1])
    script = text_of(".ci/run").replace(" venv/bin/mpibvs", " mpibvs")
    (theirs,) = (call for call in commands(script) if call[0] == "exact")
    assert set(ours) <= set(theirs)


def test_the_examples_in_the_help_parse():
    for parser in (build_parser(), *subparsers().values()):
        assert commands(parser.epilog)
        for arguments in commands(parser.epilog):
            build_parser().parse_args(arguments)


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", FENCE.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, "CONTRIBUTING.md"])
def test_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", text_of(page)))
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = (ROOT / page).parent / name if name else ROOT / page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"]({page})" not in text_of("README.md")] == []


def test_the_reference_names_every_command_and_flag_and_no_other():
    reference = text_of("docs/reference.md")
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", reference)) == all_flags()
    assert [name for name in subparsers() if f"\n| `{name}" not in reference] == []


def test_the_reference_has_the_table_of_capabilities():
    lines = section("docs/reference.md", "What goes together").splitlines(keepends=True)
    shown = "".join(line for line in lines if line.startswith("|"))
    assert shown == manual_table(), f"Put this table in docs/reference.md:\n\n{manual_table()}"


@pytest.mark.parametrize(("heading", "codes"), [("Codes of errors", ErrorCode), ("Codes of notes", NoteCode)])
def test_the_reference_lists_every_code_and_no_other(heading, codes):
    listed = re.findall(r"^\| `(\w+)` \|", section("docs/reference.md", heading), re.MULTILINE)
    assert sorted(listed) == sorted(code.value for code in codes)


def citations(text):
    """The first author and the year of each citation, such as "Li and Clyde (2018)" or "Geyer 1992"."""
    name = r"[A-Z][a-zí][\w-]*"
    pattern = rf"({name})(?:'s)?(?:(?:, {name})* and {name}| et al\.)? \(?((?:19|20)\d\d)[);,]"
    return set(re.findall(pattern, " ".join(text.split())))


def test_every_cited_source_is_in_the_references():
    entries = text_of("docs/references.md").split("\n- ")[1:]
    listed = {(entry.partition(",")[0], re.search(r"\((\d{4})\)", entry)[1]) for entry in entries}
    paths = [*(ROOT / page for page in PAGES), *(ROOT / "mpibvs").rglob("*.py"), ROOT / "tests/oracle.py"]
    paths.remove(ROOT / "docs/references.md")
    cited = set().union(*(citations(path.read_text(encoding="utf-8")) for path in paths))
    assert cited == listed


def test_the_reference_names_every_environment_variable():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "mpibvs").rglob("*.py"))
    used = set(re.findall(r'environ\.get\("(MPIBVS_\w+)', source))
    assert used == set(re.findall(r"MPIBVS_\w+", text_of("docs/reference.md")))


@pytest.mark.parametrize("path", sorted((ROOT / "tests/stored").glob("*/*.nc")), ids=lambda path: path.stem)
def test_the_reference_names_every_json_key(path):
    assert [key for key in mpibvs.load(path).to_json() if f"`{key}`" not in text_of("docs/reference.md")] == []


def test_the_format_page_names_every_variable():
    assert [name for name in VARIABLES if f"`{name}`" not in text_of("docs/format.md")] == []


@pytest.mark.parametrize("page", ["docs/choosing.md", "docs/methods.md"])
def test_every_prior_is_described(page):
    assert [name for name in priors.NAMES if not re.search(f"`{name}(:[ar])?`", text_of(page))] == []
