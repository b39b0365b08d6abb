import base64
import html
import json
import os
import re
import shlex
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mpibvs
from mpibvs.api.keywords import with_keywords
from mpibvs.cli.parser import build_parser
from mpibvs.errors import InputError
from mpibvs.notes import Note, NoteCode, as_facts
from mpibvs.report import catalogue, figures, page, repeat
from mpibvs.report.findings import findings

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
BROWSER_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
)
# The page allows no script, so a second page holds it in a frame and reports what the browser made of it.
PROBE = """<!DOCTYPE html><iframe src="report.html" width="WIDTH"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, root = page.documentElement;
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.title,
    images: [...page.images].map(image => image.width / image.naturalWidth),
    names: [...page.querySelectorAll("#inclusion td.name")].map(cell => cell.textContent),
    links: [...page.links].map(link => page.querySelector(link.hash) !== null),
    scripts: page.scripts.length,
    requests: frames[0].performance.getEntriesByType("resource").length,
    overflow: root.scrollWidth - root.clientWidth,
  });
};
</script>"""


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
@pytest.mark.parametrize("width", ["900", pytest.param("375", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_page_opens_in_chromium(made, tmp_path, width):
    result = made("odd")
    result.report(tmp_path / "report.html")
    (tmp_path / "probe.html").write_text(PROBE.replace("WIDTH", width))
    flags = [*BROWSER_FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    run = subprocess.run([BROWSER, *flags, (tmp_path / "probe.html").as_uri()], capture_output=True, timeout=120)
    report = re.search("<pre>(.+?)</pre>", run.stdout.decode())
    assert report, run.stderr.decode()[-1000:]
    seen = json.loads(html.unescape(report[1]))
    assert seen["title"] == "y: Exact posterior over models"
    assert len(seen["images"]) == 6 and min(seen["images"]) > 0.9
    assert seen["names"] == [name.replace("\x1b", r"\x1b") for name in result.terms]
    assert seen["links"] == [True] * 7
    assert (seen["scripts"], seen["requests"], seen["overflow"]) == (0, 0, 0)


@pytest.mark.parametrize(
    "name",
    ["best", "shard", "dry-run"]
    + [pytest.param(name, marks=pytest.mark.slow) for name in ("odd compare", "gibbs", "bas", "wide", "null compare")],
)
def test_a_page_holds_all_figures_and_nothing_from_outside(made, name):
    result = made(name)
    text = page.html(result)
    addresses = re.findall(r'(?:src|href)="([^"]*)"', text)
    images = [address.removeprefix("data:image/svg+xml;base64,") for address in addresses if address[0] != "#"]
    names = catalogue.offered(result, figures.FIGURES)
    ungrouped = "sets" in names and not any(one.terms[1:] for one in result.credible_sets)
    assert len(images) == len(names) - (ungrouped and len(result.terms) <= 500)
    assert all(ElementTree.fromstring(base64.b64decode(image)).tag.endswith("svg") for image in images)
    assert re.findall("<h2>(.*)</h2>", text)[0] == "Findings"
    assert repeat.call(result) in html.unescape(text)
    assert len(text) < 3e6


def test_a_note_is_placed_by_its_code_and_not_by_its_words(made):
    result = made("exact")
    notes = [Note(NoteCode.OUTLIERS, "One value is far out. Check it."), Note(NoteCode.CODING, "Check it.")]
    text = page.notebook(replace(result, facts=result.facts | as_facts(notes)))
    assert re.findall('<li class="note">(.*)</li>', text) == ["One value is far out. Check it."]
    assert re.findall("<b>Note.</b> (.*)</p>", text) == ["Check it."]


@pytest.mark.slow
def test_a_notebook_gets_a_fragment_with_findings_and_notes(made, any_name):
    result = made(any_name)
    text = result._repr_html_()
    assert not re.search("<script|<body|\x1b", text)
    assert all(with_keywords(sentence) in html.unescape(text) for sentence in (*findings(result), *result.notes))
    assert len(text) < 60_000


def test_findings_state_the_results_numbers(made):
    result = made("twelve")
    text, ranked = " ".join(findings(result)), result.inclusion.sort_values(ascending=False)
    assert f"Of 12 candidate terms for y, {(ranked > 0.5).sum()} are more likely in" in text
    assert re.findall(r"(x\d+) \(", text) == ranked.index[ranked > 0.5].tolist()
    assert f"{', '.join(result.hpm.terms)}. It has probability {result.hpm.probability:#.3g}" in text
    assert f"It is {result.hpm.probability / result.top['probability'][2]:#.3g} times as probable" in text
    assert f"is {result.dimension @ range(13):.1f} on average" in text


def test_findings_open_with_any_doubt(made):
    assert "biased" in findings(made("bas"))[0]
    assert "have not mixed" in findings(made("unmixed"))[0]
    assert "none is more likely in the model" in " ".join(findings(made("null compare")))


@pytest.mark.parametrize("name", ["exact", "gibbs"])
def test_the_command_and_the_call_repeat_the_run(made, three_terms, monkeypatch, name):
    result = made(name)
    monkeypatch.chdir(three_terms.parent)
    options = vars(build_parser().parse_args(shlex.split(repeat.command(result))[1:]))
    command, data, *_ = (options.pop(key) for key in ("command", "data", "action", "json", "rows"))
    for again in (getattr(mpibvs, command)(data, **options), eval(repeat.call(result))):
        assert again.settings == result.settings
        assert_array_equal(again.inclusion, result.inclusion)


def test_commands_survive_the_shell_and_the_parser(made):
    result = made("exact")
    settings = {"formula": "y ~ `it's` + $b", "missing": ["-999", "?"], "coefficients": False}
    words = shlex.split(repeat.command(replace(result, facts=result.facts | {"settings": settings})))
    options = build_parser().parse_args(words[1:])
    assert (options.formula, options.missing, options.coefficients) == (settings["formula"], "-999,?", False)
    assert repeat.command(replace(result, facts=result.facts | {"settings": {"columns": ["a,b"]}})) is None
    assert "--shard 0/2" in repeat.command(made("shard"))


def test_what_came_as_an_object_is_asked_for(made, three_terms):
    assert repeat.command(made("compare")) is None
    assert repeat.call(made("compare")).startswith("mpibvs.compare(data, ")
    assert ["`exact`" in sentence for sentence in repeat.unrecorded(made("compare"))] == [True]
    assert repeat.unrecorded(made("factor")) == []
    values = pd.read_csv(three_terms).dropna().to_numpy()
    assert "the response" in repeat.unrecorded(mpibvs.exact(values[:, :3], values[:, 3], ranks=1))[0]


def test_a_page_is_not_written_over_a_result(made, tmp_path):
    with pytest.raises(InputError, match=r"End it in \.html"):
        made("exact").report(tmp_path / "fit.nc")
