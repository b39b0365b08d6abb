"""Checkpoints and shards that must be refused, disks that fill, and --dry-run."""

import json
import os
import resource
from pathlib import Path

import pytest
from launching import MPIBVS, assert_same_enumeration, in_own_mounts, is_open_mpi, models_done, run, table, write_table

import mpibvs
from mpibvs.errors import ErrorCode
from mpibvs.parallel import checkpoint

DAMAGE = {
    "empty": lambda content: b"",
    "halved": lambda content: content[: len(content) // 2],
    "one byte short": lambda content: content[:-1],
    "one bit": lambda content: content[:-999] + bytes([content[-999] ^ 1]) + content[-998:],
    "text": lambda content: b"a,b\n1,2\n",
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checkpoint_is_refused_and_kept(damage):
    mpibvs.exact(*table(8), checkpoint="run.ckpt")
    Path("run.ckpt").write_bytes(content := DAMAGE[damage](Path("run.ckpt").read_bytes()))
    with pytest.raises(mpibvs.InputError, match=r"'run\.ckpt' is damaged") as refusal:
        mpibvs.exact(*table(8), checkpoint="run.ckpt")
    assert refusal.value.code is ErrorCode.DAMAGED
    assert Path("run.ckpt").read_bytes() == content


@pytest.mark.parametrize(
    ("made", "command", "seed", "settings", "named"),
    [
        ("exact", "exact", 1, {}, "data"),
        ("exact", "exact", 0, {"g": 5}, "prior"),
        ("exact", "exact", 0, {"model_prior": "beta-binomial"}, "prior"),
        ("exact", "exact", 0, {"top": 5}, "top"),
        ("exact", "exact", 0, {"shard": "0/2"}, "shard"),
        ("exact", "best", 0, {}, "command"),
        ("sample", "sample", 0, {"iterations": 500}, "iterations"),
        ("sample", "sample", 0, {"seed": 2**40}, "seed"),
        ("sample", "compare", 0, {}, "command"),
        ("best", "best", 0, {"max_size": 3}, "prior"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_kept(made, command, seed, settings, named):
    getattr(mpibvs, made)(*table(8), checkpoint="run.ckpt")
    content = Path("run.ckpt").read_bytes()
    with pytest.raises(mpibvs.InputError, match=rf"'run\.ckpt' .*(differs in|has the) .*{named}"):
        getattr(mpibvs, command)(*table(8, seed), checkpoint="run.ckpt", **settings)
    assert Path("run.ckpt").read_bytes() == content


def test_a_newer_checkpoint_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT", checkpoint.FORMAT + 1)
        mpibvs.exact(*table(8), checkpoint="run.ckpt")
    with pytest.raises(mpibvs.InputError, match="newer"):
        mpibvs.exact(*table(8), checkpoint="run.ckpt")


def test_a_finished_checkpoint_gives_the_result_again():
    first = mpibvs.exact(*table(20), checkpoint="run.ckpt")
    assert_same_enumeration(mpibvs.exact(*table(20), checkpoint="run.ckpt", time_limit=0), first)


def assert_printed_and_unsaved(ended, reason):
    assert ended.returncode == 1 and reason in ended.stderr, ended
    assert "Cannot write the checkpoint" in ended.stderr and "fit.nc'" in ended.stderr
    expected = mpibvs.exact("data.csv", response="y", ranks=1).inclusion.to_dict()
    assert json.loads(ended.stdout)["inclusion"] == pytest.approx(expected, rel=1e-11)


@pytest.mark.slow
def test_failed_writes_keep_the_checkpoint_and_print_the_result():
    command = [*MPIBVS, "exact", *write_table(26), "--checkpoint", "run.ckpt", "--out", "fit.nc", "--json"]
    mpibvs.exact("data.csv", response="y", ranks=1)  # no kernel is left to be cached under the limit
    with pytest.raises(mpibvs.Stopped):
        mpibvs.exact("data.csv", response="y", checkpoint="run.ckpt", time_limit=0, ranks=1)
    content = Path("run.ckpt").read_bytes()
    ended = run(
        [*command, "--ranks", "1"],
        {"PYTHONDONTWRITEBYTECODE": "1"},  # under the limit Python would leave cut-off .pyc files in the install
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
    )
    assert_printed_and_unsaved(ended, "File too large")
    assert Path("run.ckpt").read_bytes() == content and 0 < models_done(26) < 2**26
    assert sorted(os.listdir()) == ["data.csv", "run.ckpt"]


@pytest.mark.slow
def test_a_full_disk():
    os.mkdir("disk")
    small = ["-t", "tmpfs", "-o", "size=128k", "none", "disk"]
    command = [*MPIBVS, "exact", *write_table(26), "--checkpoint", "disk/run.ckpt", "--out", "disk/fit.nc", "--json"]
    command += ["--top", "50000"]
    # The temporary folder has room for the job that goes to the ranks, and not for what they find.
    ended = run(in_own_mounts(small, [*command, "--ranks", "2"]), {"TMPDIR": os.path.abspath("disk")})
    assert_printed_and_unsaved(ended, "No space left")
    assert is_open_mpi() or "one process" not in ended.stderr
    tiny = ["-t", "tmpfs", "-o", "size=4k", "none", "disk"]
    stopped = run(in_own_mounts(tiny, [*command, "--ranks", "1", "--time-limit", "0"]))
    assert stopped.returncode == 1 and "Make room" in stopped.stderr  # 75 would promise a checkpoint


def make_shards(n_terms, parts, **settings):
    paths = [f"part-{part}.nc" for part in range(parts)]
    for part, path in enumerate(paths):
        mpibvs.exact(*table(n_terms), shard=f"{part}/{parts}", out=path, **settings)
    return paths


@pytest.mark.parametrize(("n_terms", "parts", "settings"), [(22, 3, {}), (2, 5, {}), (70, 4, {"max_size": 2})])
def test_merged_shards_equal_one_run(n_terms, parts, settings):
    merged = mpibvs.merge(make_shards(n_terms, parts, **settings)[::-1])
    assert_same_enumeration(merged, mpibvs.exact(*table(n_terms), **settings))


def test_merge_names_what_is_wrong():
    paths = make_shards(18, 5)
    mpibvs.exact(*table(18, seed=1), shard="4/5", out="data.nc")
    mpibvs.exact(*table(18), shard="4/5", g=3, out="prior.nc")
    mpibvs.exact(*table(18), shard="4/6", out="sixth.nc")
    mpibvs.exact(*table(18), out="whole.nc")
    cases = [
        ([paths[1]], "missing: 0,2-4 of 0 to 4"),
        ([*paths, paths[2]], "Shard 2 is repeated"),
        ([*paths[:4], "data.nc"], "'data.nc' .* differs in data"),
        ([*paths[:4], "prior.nc"], "'prior.nc' .* differs in prior"),
        ([*paths[:4], "sixth.nc"], "'sixth.nc' .* number of shards"),
        ([*paths, "whole.nc"], "'whole.nc' .* not a shard"),
    ]
    for shards, message in cases:
        with pytest.raises(mpibvs.InputError, match=message):
            mpibvs.merge(shards)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_shard_is_refused_and_kept(damage):
    paths = make_shards(18, 2)
    Path(paths[1]).write_bytes(content := DAMAGE[damage](Path(paths[1]).read_bytes()))
    with pytest.raises(mpibvs.InputError, match=r"'part-1\.nc' is damaged"):
        mpibvs.merge(paths)
    assert Path(paths[1]).read_bytes() == content


def test_a_lone_shard_is_no_posterior():
    shard = mpibvs.load(make_shards(18, 2)[0])
    assert not hasattr(shard, "inclusion") and not hasattr(shard, "hpm")
    assert not {"inclusion", "top", "hpm", "log10_evidence"} & shard.to_json().keys()


@pytest.mark.slow
def test_a_dry_run_counts_and_writes_nothing():
    ended = run([*MPIBVS, "exact", *write_table(45), "--dry-run", "--ranks", "10000", "--out", "fit.nc", "--json"])
    facts = json.loads(ended.stdout)
    assert (facts["n_models"], facts["ranks"]) == (2**45, 10_000) and facts["rate"] > 0
    assert facts["expected_seconds"] == pytest.approx(2**45 / facts["rate"] / 10_000)
    assert os.listdir() == ["data.csv"]
