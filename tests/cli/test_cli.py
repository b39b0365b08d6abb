"""Every command, its output and its refusals, run in this process."""

import contextlib
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from advice.following import Ending
from oracle import frame_of, regression

import mpibvs
from mpibvs.cli import main
from mpibvs.errors import InputError
from mpibvs.report import output
from mpibvs.report.progress import Voice

STORED = Path(__file__).resolve().parents[1] / "stored" / "1"
DATA = "data.csv --response y --ranks 1"
SHORT = "--iterations 50 --replicates 2 --seed 1"
LISTING = {"n_obs", "terms", "hpm", "top"}
POSTERIOR = LISTING | {"inclusion", "dimension", "mpm", "coefficients"}
EVIDENCE = {"log10_evidence", "log10_sum_bf"}


def table(rows=40, terms=4):
    x, y = regression(1, rows, terms)
    return frame_of(x, y).set_axis([*(f"x{index + 1}" for index in range(terms)), "y"], axis=1)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds `data.csv`. `{stored}` is the folder of saved results."""

    def run(line):
        capsys.readouterr()
        return Ending(main([word.format(stored=STORED) for word in shlex.split(line)]), *capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    table().to_csv("data.csv", index=False)
    with mock.patch.dict(os.environ):  # `main` sets the BLAS threads there
        yield run


@pytest.fixture
def refused(cli, monkeypatch):
    """Checks that a command is refused in one line, before any work."""

    def check(line, *words):
        monkeypatch.setattr("mpibvs.commands.analysis.run_job", lambda *_: pytest.fail("the work started"))
        status, out, err = cli(line)
        (message,) = (text for text in err.splitlines() if not text.startswith("Note: "))
        assert (status, out) == (2, ""), err
        assert message.startswith("Error: ")
        assert [word for word in words if word not in message] == [], message

    return check


@pytest.mark.parametrize(
    ("line", "present", "absent"),
    [
        ("exact", POSTERIOR | EVIDENCE, {"inclusion_se", "certified", "methods"}),
        ("exact --model-prior beta-binomial --no-coefficients", {"log10_evidence"}, {"log10_sum_bf", "coefficients"}),
        ("sample --iterations 500 --seed 1", POSTERIOR | EVIDENCE | {"inclusion_se"}, {"certified", "methods"}),
        ("sample --iterations 5 --seed 1 --method bas", POSTERIOR, EVIDENCE | {"inclusion_se"}),
        ("sample --iterations 5 --seed 1 --method ssbm", POSTERIOR, EVIDENCE | {"inclusion_se"}),
        (f"compare {SHORT}", POSTERIOR | {"methods"}, {"certified"}),
        ("best", LISTING | {"certified"}, EVIDENCE | {"inclusion", "dimension", "mpm", "coefficients"}),
    ],
)
def test_an_analysis_prints_strict_json_and_show_repeats_it(cli, line, present, absent):
    found = cli(f"{line} {DATA} --json --top 3 --out fit.nc").json()
    assert present <= found.keys() and not absent & found.keys()
    assert (found["n_obs"], found["terms"]) == (40, ["x1", "x2", "x3", "x4"])
    assert len(found["top"]) == 3 and found["hpm"] == found["top"][0]
    assert found["hpm"].keys() == {"terms", "log10_bf", "r_squared"} | ({"probability"} if line != "best" else set())
    if "inclusion" in found:
        assert list(found["inclusion"]) == found["terms"]
        assert len(found["dimension"]) == 5 and sum(found["dimension"]) == pytest.approx(1)
    for column in found.get("coefficients", {}).values():
        assert column.keys() == {"mean", "sd", "lower", "upper"}
    assert cli("show fit.nc --json").json() == found


def test_flags_mirror_keywords(cli):
    flags = "--columns x1,x2 --quadratic --always x3 --heredity --prior hyper-g:4 --model-prior bernoulli:0.3"
    settings = {"columns": ["x1", "x2"], "quadratic": True, "always": "x3", "heredity": True, "prior": "hyper-g:4"}
    result = mpibvs.exact("data.csv", response="y", model_prior="bernoulli:0.3", **settings)
    assert cli(f"exact {DATA} {flags} --json").json()["inclusion"] == result.inclusion.to_dict()


def test_compare_lists_each_replicate(cli):
    cli(f"exact {DATA} --out fit.nc")
    methods = cli(f"compare {DATA} {SHORT} --exact fit.nc --json").json()["methods"]
    assert list(methods) == ["gibbs", "bas", "ssbm"]
    for method in methods.values():
        assert len(method["replicates"]) == 2 and "rmse" in method
        assert all({"inclusion", "hpm", "mpm", "log10_top_sum_bf"} <= run.keys() for run in method["replicates"])


def test_the_summary_goes_to_standard_output_and_has_the_notes(cli):
    status, out, err = cli("exact la-ozone --response ozone --columns wind,humidity --rows 2 --out fit.nc")
    assert status == 0 and out.startswith("Exact posterior") and "first 2 of 4" in " ".join(out.split())
    assert "20 of 366 rows have a missing value" in out and "missing value" not in err
    assert cli("show fit.nc --rows 2") == (0, out, "")


@pytest.mark.parametrize(
    "command", ["exact", "best", "sample --iterations 20 --seed 1", f"compare {SHORT}", "exact --dry-run"]
)
@pytest.mark.parametrize("patience", [-1, 1000])
def test_each_note_is_printed_once(cli, monkeypatch, command, patience):
    monkeypatch.setattr("mpibvs.report.progress._PATIENCE", patience)
    line = f"{command} la-ozone --response ozone --columns wind,humidity,temp_el_monte --heredity"
    notes = cli(f"{line} --json").json()["notes"]
    _, out, err = cli(line)
    printed = " ".join(f"{err} {out}".split())
    assert len(notes) >= 3
    assert [printed.count(note) for note in notes] == [1] * len(notes)


def test_notes_outlive_a_summary_that_is_thrown_away(cli):
    with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
        _, _, err = cli("exact la-ozone --response ozone --out fit.nc")
    assert err.count("Missing values leave only") == 1


def test_a_model_prior_that_will_cost_hours_is_named_before_the_work(cli, monkeypatch, capsys):
    def start_the_work(*_):
        raise InputError(capsys.readouterr().err)

    random = np.random.default_rng(0)
    pd.DataFrame(random.normal(size=(200, 401))).add_prefix("x").to_csv("wide.csv", index=False)
    monkeypatch.setattr("mpibvs.commands.analysis.run_job", start_the_work)
    _, _, err = cli("sample wide.csv --response x0")
    said_before = err.partition("Error: ")[2]
    assert "take hours" in said_before and "--model-prior bernoulli:0.02" in said_before


def test_merge(cli):
    for part in range(2):
        assert cli(f"exact {DATA} --shard {part}/2 --out {part}.nc").status == 0
    merged = cli("merge 0.nc 1.nc --json --out fit.nc").json()
    assert merged["inclusion"] == pytest.approx(cli(f"exact {DATA} --json").json()["inclusion"], rel=1e-11)
    assert mpibvs.load("fit.nc").kind == "exact"


def test_a_stop_with_a_checkpoint_has_status_75(cli):
    status, out, err = cli(f"sample {DATA} --iterations 1e9 --checkpoint run.ckpt --time-limit 0")
    assert (status, out) == (75, "") and "the same command resumes" in err and "Error" not in err


@pytest.mark.parametrize(
    ("flag", "first", "last"),
    [
        ("--missing", "-99", "-999"),
        ("--not-missing", "NA", "NULL"),
        ("--columns", "x1", "x2"),
        ("--always", "x1", "x2"),
        ("--term-prior", "x1=0.2", "x2=0.9"),
    ],
)
def test_a_list_flag_given_twice_says_what_it_drops(cli, flag, first, last):
    twice, once = cli(f"exact {DATA} --json {flag} {first} {flag} {last}"), cli(f"exact {DATA} --json {flag} {last}")
    assert twice.json()["inclusion"] == once.json()["inclusion"] and "Only the last" not in once.err
    assert f"'{first}' is not used. For both, write {flag} {first},{last}." in twice.err
    assert cli(f"exact {DATA} {flag} {first},{last}").status == 0


def test_a_dry_run_saves_nothing(cli):
    found = cli("exact data.csv --response y --dry-run --ranks 150 --out fit.nc --json").json()
    assert (found["n_models"], found["ranks"]) == (16, 150) and not Path("fit.nc").exists()


def test_predict(cli):
    found = cli("predict {stored}/exact.nc {stored}/table.csv --level 0.8 --interval mean --model hpm").csv()
    expected = mpibvs.load(STORED / "exact.nc").predict(STORED / "table.csv", level=0.8, interval="mean", model="hpm")
    assert list(found) == ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_draws(cli):
    line = "draws {stored}/exact.nc --count 7 --seed 1"
    drawn, models = cli(line).csv(), cli(f"{line} --models").csv()
    assert len(drawn) == 7 and (drawn["(sigma)"] > 0).all() and drawn.equals(cli(line).csv())
    assert ((drawn["log(b)"] != 0) == models["log(b)"]).all()


@pytest.mark.parametrize(
    ("line", "mark"),
    [
        ("report {stored}/best.nc --out made.html", "<html"),
        ("plot {stored}/exact.nc --figure dimension --out made.svg", "<svg"),
        ("export {stored}/exact.nc --model a,c --level 0.8 --out made.tex", "The model: a, c;"),
        ("export {stored}/sample.nc --table top --out made.tex", "\\begin{tabular}"),
    ],
)
def test_a_command_writes_its_file(cli, line, mark):
    assert cli(line)[:2] == (0, "")
    assert mark in Path(line.split()[-1]).read_text(encoding="utf-8")


def test_export_prints_csv(cli):
    assert cli("export {stored}/exact.nc").csv()["term"].tolist() == ["a", "log(b)", "c", "C(f)", "a:c"]


def test_doctor_and_version(cli):
    assert cli("doctor --json").json()["versions"]["mpibvs"] == mpibvs.__version__
    assert "Cache folder" in cli("doctor").out
    assert cli("--version") == (0, f"mpibvs {mpibvs.__version__}\n", "")


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda frame: frame.rename(columns={"y": "z"}), ["no column 'y'", "'z'"]),
        (lambda frame: frame.assign(y=2.5), ["'y'", "constant"]),
        (lambda frame: frame.assign(y=frame.x1 - 2 * frame.x3), ["exact linear function", "'x1'", "'x3'"]),
        (lambda frame: frame.assign(x2=frame.x2.mask(frame.index == 5, np.inf)), ["'x2'", "infinite"]),
        (lambda frame: frame.assign(x2=frame.x2.astype(object).mask(frame.index == 5, "oops")), ["'x2'", "oops"]),
        (lambda frame: frame[:3], ["rows"]),
        (lambda frame: frame[:0], ["rows"]),
    ],
    ids=["no column", "constant response", "exact fit", "infinity", "word among numbers", "three rows", "no rows"],
)
def test_bad_data(refused, change, words, ranks):
    change(table()).to_csv("data.csv", index=False)
    refused(f"exact data.csv --response y --ranks {ranks}", *words)


@pytest.mark.parametrize(
    ("line", "word"),
    [
        ("", "COMMAND"),
        ("enumerate data.csv", "enumerate"),
        ("exact data.csv", "--response"),
        ("exact absent.csv --response y", "absent.csv"),
        (f"exact {DATA} --columns x1,absent", "absent"),
        (f"exact {DATA} --formula 'y ~ x1'", "--formula"),
        (f"exact {DATA} --out absent/fit.nc", "Cannot write --out"),
        (f"exact {DATA} --out .", "folder"),
        (f"exact {DATA} --out data.csv", "overwrite"),
        (f"exact {DATA} --quadratc", "Did you mean '--quadratic'"),
        (f"exact {DATA} --prior robus", "Did you mean 'robust'"),
        (f"exact {DATA} --prior robust --g 10", "--g"),
        (f"exact {DATA} --model-prior size:1,1", "5 weights"),
        (f"exact {DATA} --top many", "--top"),
        (f"exact {DATA} --rows 0", "--rows"),
        (f"exact {DATA} --shard 0/2", "--out"),
        (f"exact {DATA} --time-limit 5", "--checkpoint"),
        (f"sample {DATA} --method gibs", "Did you mean 'gibbs'"),
        (f"sample {DATA} --method bas --thin 2", "Gibbs alone"),
        (f"sample {DATA} --draw-g", "needs a prior on g"),
        (f"compare {DATA} --exact {{stored}}/exact.nc", "other data"),
        ("merge {stored}/shard-0.nc", "missing"),
        ("merge {stored}/exact.nc", "not a shard"),
        ("show absent.nc", "absent.nc"),
        ("show data.csv", "not a result"),
        ("predict {stored}/exact.nc data.csv", "'a'"),
        ("predict {stored}/exact.nc {stored}/table.csv --level 95", "--level"),
        ("predict {stored}/best.nc {stored}/table.csv", "--model hpm"),
        ("draws {stored}/best.nc", "no draws"),
        ("draws {stored}/exact.nc --count 51", "50 draws"),
        ("report {stored}/exact.nc --out absent/fit.html", "Cannot write --out"),
        ("plot {stored}/exact.nc --figure pie --out fit.png", "inclusion"),
        ("export {stored}/exact.nc --table pivot", "inclusion"),
    ],
)
def test_bad_usage(refused, line, word):
    refused(line, word)


@pytest.mark.parametrize(
    ("line", "word"),
    [
        ("exact --top 1000001", "1,000,000"),
        ("exact --draws 1000001", "1,000,000"),
        ("exact --ranks 4097", "4,096"),
        ("exact --shard 0/1000001 --out part.nc", "1,000,000"),
        ("exact --g 1e31", "1e30"),
        ("exact --prior hyper-g:101", "100"),
        ("sample --iterations 1000000000001", "1,000,000,000,000"),
        ("sample --iterations 9", "10 draws"),
        ("sample --replicates 10001", "10,000"),
        ("sample --quadratic --method bas --iterations 50000001", "50,000,000"),
        ("sample --quadratic --replicates 10000 --top 1000000", "GB"),
    ],
)
def test_limits_on_settings(refused, line, word):
    table(100, 10).to_csv("data.csv", index=False)
    refused(f"{line} data.csv --response y", word)


@pytest.mark.parametrize(
    ("rows", "terms", "line", "words"),
    [
        (100, 10, "exact --response y --quadratic", ["65 terms", "mpibvs sample", "mpibvs best"]),
        (100, 57, "exact --response y", ["57 terms"]),
        (20, 140, "sample --response y --quadratic", ["10,000"]),
        (20, 63, "sample --response y --quadratic --top 1000000", ["--top", "2,079 terms"]),
        (500, 30, "best --response y --quadratic", ["495 columns", "--max-size"]),
        (1001, 2, "exact --formula 'y ~ C(x1)'", ["1,000"]),
        (40, 2, "exact --formula 'y ~ poly(x1, 13)'", ["12"]),
        (20, 60, "exact --formula 'y ~ (.)^10'", ["formula"]),
    ],
)
def test_limits_on_problems(refused, rows, terms, line, words):
    table(rows, terms).to_csv("data.csv", index=False)
    refused(f"{line} data.csv", *words)


@pytest.mark.slow
def test_limits_on_tables(refused):
    table().assign(x1=lambda frame: frame.x1 * 1e121, w=np.linspace(1, 2, 40) * 1e51).to_csv("data.csv", index=False)
    refused(f"exact {DATA} --columns x1", "'x1'")
    refused(f"exact {DATA} --columns x2 --weights w", "'w'")
    header, row = ",".join(f"x{index}" for index in range(100_000)), "1," * 100_000
    Path("data.csv").write_text(f"{header},y\n" + f"{row}2\n" * 4)
    refused(f"exact {DATA}", "100,000")


def test_an_unexpected_error_is_one_line_unless_debugging(cli, monkeypatch):
    monkeypatch.setattr("mpibvs.cli.actions.show", lambda *_: 1 / 0)
    os.environ.pop("MPIBVS_DEBUG", None)
    status, _, err = cli("show fit.nc")
    assert status == 1 and err.startswith("Error: ZeroDivisionError") and err.count("\n") == 1
    os.environ["MPIBVS_DEBUG"] = "1"
    assert "Traceback" in cli("show fit.nc").err


def follow(capsys, total, seconds, *, progress=True, checkpoint=False, terminal=False):
    """What is said of a job that does 100 models a second, and reports at these times."""
    voice = Voice(progress)
    voice.on_terminal = terminal
    with voice.following("models", checkpoint) as listen:
        for second in seconds:
            listen({"done": 100.0 * second, "total": total, "rate": 100.0, "seconds": second})
    out, err = capsys.readouterr()
    assert not out
    return err


def test_a_log_gets_occasional_plain_lines(capsys):
    lines = follow(capsys, 6000, range(60)).splitlines()
    assert lines[0] == "8.3%: 500 models, 100 a second, 55 s left"
    assert len(lines) == 4 and all(line.isprintable() for line in lines)
    assert follow(capsys, None, [5]) == "500 models, 100 a second, 5.0 s so far\n"
    assert not follow(capsys, 400, range(4))
    assert not follow(capsys, 6000, range(60), progress=False)


def test_a_terminal_gets_a_bar_that_is_cleared(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    *bars, last = follow(capsys, 400, [1, 2], terminal=True).split("\r\x1b[K")
    assert bars[1] == "[##########..........] 50.0%: 200 models, 100 a second, 2.0 s left"
    assert len(bars) == 2 and not last


@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_job_of_over_an_hour_says_so_once_at_its_start(capsys, checkpoint):
    (notice,) = follow(capsys, 720_000, [1, 2, 3], progress=False, checkpoint=checkpoint).splitlines()
    assert notice.startswith("This will take about 2.0 hours.")
    assert ("--checkpoint" in notice) is not checkpoint
    assert not follow(capsys, 350_000, [1, 2, 3], checkpoint=checkpoint)


@pytest.mark.parametrize("line", ["--help", "exact --help"])
def test_help_imports_nothing_heavy(line):
    command = [sys.executable, "-X", "importtime", "-m", "mpibvs", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    imported = {text.rpartition("|")[2].strip().partition(".")[0] for text in done.stderr.splitlines()}
    assert "mpibvs" in imported and not imported & {"numpy", "numba", "pandas", "scipy", "mpi4py"}
    assert "examples:\n  mpibvs exact" in done.stdout


@pytest.mark.parametrize(("ending", "start"), [("csv", "term,"), ("json", "{"), ("html", "<!"), ("tex", "")])
def test_out_writes_what_its_ending_names(cli, ending, start):
    Path(f"fit.{ending}").write_text("older")
    assert cli(f"exact {DATA} --out fit.{ending}").status == 0
    assert (text := Path(f"fit.{ending}").read_text()).startswith(start) and "x1" in text


def test_out_leaves_a_strangers_file(refused):
    Path("notes.txt").write_text("mine")
    refused(f"exact {DATA} --out notes.txt", "not a result")
    assert Path("notes.txt").read_text() == "mine"


def test_out_replaces_what_is_empty_or_ours(cli):
    Path("fit").touch()
    assert [cli(f"exact {DATA} --out fit").status for _ in range(2)] == [0, 0]


def test_a_result_that_cannot_be_written_is_saved_elsewhere(cli, monkeypatch):
    Path("gone").mkdir()
    check = output.check
    monkeypatch.setattr(output, "check", lambda *given, **more: (check(*given, **more), Path("gone").rmdir()))
    ended = cli(f"exact {DATA} --json --out gone/fit.nc")
    (saved,) = Path().glob("fit-*.nc")
    assert ended.status == 1 and saved.name in ended.err
    assert cli(f"show {saved} --json").json()["inclusion"] == json.loads(ended.out)["inclusion"]
