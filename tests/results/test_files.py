"""Result files: they hold a result whole, run no code, and stay readable in later releases.

The folders of `stored` are named by format, and their files were made from the tables in the first. They must never be
written again.
"""

import hashlib
import json
import lzma
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray
from genotypes import linked, trait

import mpibvs
from mpibvs.results.stored.schema import FORMAT
from mpibvs.storage import seal

STORED = Path(__file__).resolve().parents[1] / "stored" / "1"
TABLE, FORMULA = STORED / "table.csv", "y ~ a + log(b) + c + C(f) + a:c"
NEW = {"a": [1.0], "b": [2.0], "c": [0.5], "f": ["w"]}
SMALL = {"ranks": 1, "top": 5}
FACTORS = SMALL | {"data": STORED / "factors.csv", "response": "y", "prior": "robust", "draws": 50}
SEAL_BYTES = 78
INCLUSION = [0.9983609886082652, 0.4275575409030458, 0.17670408449184674, 0.9846817264952183, 0.2704471535507555]
RUNS = {
    "exact": (mpibvs.exact, {"draws": 50}),
    "exact with no draws": (mpibvs.exact, {"draws": 0, "coefficients": False, "always": "b", "weights": "b"}),
    "skipping": (mpibvs.exact, {"tolerance": 0.5}),
    "shard": (mpibvs.exact, {"shard": "1/2"}),
    "dry run": (mpibvs.exact, {"dry_run": True}),
    "gibbs": (mpibvs.sample, {"iterations": 100, "prior": "robust", "draw_g": True, "seed": 1}),
    "bas": (mpibvs.sample, {"iterations": 10, "method": "bas", "seed": 1}),
    "compare": (mpibvs.compare, {"iterations": 20, "replicates": 2, "seed": 1, "exact": STORED / "exact.nc"}),
    "best": (mpibvs.best, {"heredity": True, "max_size": 3, "model_prior": "beta-binomial"}),
}


@pytest.fixture(scope="module", params=RUNS)
def saved(request, tmp_path_factory):
    function, settings = RUNS[request.param]
    result, path = function(TABLE, FORMULA, **SMALL, **settings), tmp_path_factory.mktemp("saved") / "fit.nc"
    result.save(path)
    return result, path


@pytest.fixture
def copy(tmp_path):
    return Path(shutil.copy(STORED / "exact.nc", tmp_path))


def rewrite(path, name, change):
    """Change an attribute and seal the file again, as anyone can."""
    path.write_bytes(path.read_bytes()[:-SEAL_BYTES])
    with netCDF4.Dataset(path, "a") as dataset:
        dataset.setncattr(name, change(dataset.getncattr(name)))
    seal(path)


def test_a_result_survives_its_file(saved):
    result, path = saved
    loaded = mpibvs.load(path)
    assert type(loaded) is type(result)
    assert loaded.to_json() == result.to_json()
    assert repr(loaded) == repr(result)
    assert loaded.arrays.keys() == result.arrays.keys()
    for name, array in result.arrays.items():
        np.testing.assert_array_equal(loaded.arrays[name], array, err_msg=name, strict=True)


def test_xarray_opens_it(saved):
    result, path = saved
    with xarray.open_dataset(path) as dataset:
        xarray.testing.assert_equal(dataset, result.to_xarray())
        assert dataset["term"].values.tolist() == result.terms
        assert (dataset.attrs["mpibvs_format"], dataset.attrs["kind"]) == (1, result.kind)
        assert dataset.attrs["mpibvs_version"] == mpibvs.__version__
        assert dataset.attrs["data_fingerprint"] == result.to_json()["fingerprint"]
        assert json.loads(dataset.attrs["settings"])["formula"] == FORMULA
        assert all(variable.attrs["long_name"] for variable in dataset.data_vars.values())


def test_the_file_is_sealed_and_alone(saved):
    _, path = saved
    content = path.read_bytes()
    assert content[-SEAL_BYTES:].decode() == "mpibvs-sha256:" + hashlib.sha256(content[:-SEAL_BYTES]).hexdigest()
    assert list(path.parent.iterdir()) == [path]


def test_a_copy_with_no_seal_opens(copy):
    copy.write_bytes(copy.read_bytes()[:-SEAL_BYTES])
    assert mpibvs.load(copy).inclusion.tolist() == INCLUSION


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data.replace(b"g-prior", b"h-prior")],
    ids=["empty", "cut", "changed"],
)
def test_a_damaged_file_is_refused(copy, damage):
    copy.write_bytes(damage(copy.read_bytes()))
    with pytest.raises(mpibvs.InputError, match="damaged"):
        mpibvs.load(copy)


def test_a_newer_format_is_refused(copy):
    rewrite(copy, "mpibvs_format", lambda _: FORMAT + 1)
    with pytest.raises(mpibvs.InputError, match=f"format {FORMAT + 1}, from a newer mpibvs"):
        mpibvs.load(copy)


CODE = "__import__('pathlib').Path('ran').touch()"


@pytest.mark.parametrize(
    "tree", [CODE, ["eval", CODE], ["exec", ["column", CODE]], ["load", ["column", "b"]], ["log", ["column", CODE]]]
)
def test_code_in_a_stored_transform_is_refused(copy, tree, monkeypatch):
    def tamper(text):
        subject = json.loads(text)
        subject["design"]["recipe"]["variables"][1]["tree"] = tree
        return json.dumps(subject)

    monkeypatch.chdir(copy.parent)
    rewrite(copy, "subject", tamper)
    with pytest.raises(mpibvs.InputError, match="recipe for new rows cannot be used"):
        mpibvs.load(copy).predict(NEW)
    assert not Path("ran").exists()


def test_code_in_a_stored_formula_or_name_stays_text(copy, monkeypatch):
    monkeypatch.chdir(copy.parent)
    for attribute in ("settings", "subject"):
        rewrite(copy, attribute, lambda text: text.replace("log(b)", CODE))
    result = mpibvs.load(copy)
    assert CODE in result.terms and CODE in result.settings["formula"]
    pd.testing.assert_frame_equal(result.predict(NEW), mpibvs.load(STORED / "exact.nc").predict(NEW))
    assert not Path("ran").exists()


def assert_is_the_stored_posterior(result):
    assert result.terms == ["a", "log(b)", "c", "C(f)", "a:c"]
    assert result.inclusion.tolist() == pytest.approx(INCLUSION, rel=1e-10)
    assert result.log10_evidence == pytest.approx(3.5023643401033375)
    assert result.hpm == (("a", "C(f)"), pytest.approx(4.547764015099027), pytest.approx(0.34693626337745925))
    assert result.coefficients.loc["C(f)[T.w]", "mean"] == pytest.approx(-0.6051007828090897)
    mean, sd, *interval = result.predict(NEW).iloc[0]
    assert (mean, sd) == pytest.approx((0.7812838788997077, 0.7427174630703438))
    assert interval == pytest.approx([-0.675, 2.211], abs=0.1)


def test_format_1_exact():
    assert_is_the_stored_posterior(mpibvs.load(STORED / "exact.nc"))


def test_format_1_shards():
    assert_is_the_stored_posterior(mpibvs.merge([STORED / "shard-1.nc", STORED / "shard-0.nc"]))


def test_format_1_checkpoint(tmp_path, capsys):
    path = shutil.copy(STORED / "exact.ckpt", tmp_path)
    assert_is_the_stored_posterior(mpibvs.exact(TABLE, FORMULA, draws=50, checkpoint=path, **SMALL))
    assert "Resuming" in capsys.readouterr().err


def test_format_1_checkpoint_in_the_middle_of_a_chain(tmp_path, capsys):
    path = shutil.copy(STORED / "sample.ckpt", tmp_path)
    result = mpibvs.sample(TABLE, FORMULA, iterations=50_000, replicates=2, draws=50, checkpoint=path, **SMALL)
    assert "Resuming" in capsys.readouterr().err
    assert result.settings["seed"] == 1 and "tempering" not in result.facts
    plain = mpibvs.sample(TABLE, FORMULA, iterations=50_000, replicates=2, draws=50, seed=1, tempering=False, **SMALL)
    assert result.inclusion.tolist() == pytest.approx(plain.inclusion.tolist(), abs=1e-12)
    assert result.inclusion.tolist() == pytest.approx(INCLUSION, abs=0.002)


@pytest.mark.parametrize(("number", "max_size"), [(1, 9), (2, 12)])
def test_a_checkpoint_in_the_middle_of_a_restricted_space(tmp_path, capsys, number, max_size):
    path = shutil.copy(STORED.parent / f"{number}/factors.ckpt", tmp_path)
    result, whole = (mpibvs.exact(**FACTORS, max_size=max_size, checkpoint=one) for one in (path, None))
    assert "Resuming" in capsys.readouterr().err and result.facts["n_models"] == whole.facts["n_models"]
    pd.testing.assert_series_equal(result.inclusion, whole.inclusion, rtol=1e-10)


def test_a_format_1_shard_joins_new_ones():
    others = [mpibvs.exact(**FACTORS, max_size=9, shard=(part, 3)) for part in (0, 2)]
    merged, whole = mpibvs.merge([STORED / "factors-shard-1.nc", *others]), mpibvs.exact(**FACTORS, max_size=9)
    assert merged.facts["n_models"] == whole.facts["n_models"]
    pd.testing.assert_frame_equal(merged.coefficients, whole.coefficients, rtol=1e-9)


def test_stored_runs_with_a_tolerance(tmp_path, capsys):
    settings = FACTORS | {"max_size": 12, "model_prior": "bernoulli:0.05"}
    path, truth = shutil.copy(STORED.parent / "2/tolerance.ckpt", tmp_path), mpibvs.exact(**settings).inclusion
    resumed = mpibvs.exact(**settings, tolerance=1e-4, checkpoint=path)
    assert "Resuming" in capsys.readouterr().err and resumed.skipped_mass <= 1e-4
    for result in (resumed, mpibvs.load(STORED.parent / "2/tolerance.nc")):
        assert truth.between(result.inclusion_bounds["lower"], result.inclusion_bounds["upper"]).all()


def test_format_1_sample():
    result = mpibvs.load(STORED / "sample.nc")
    assert (result.inclusion["log(b)"], result.inclusion_se["log(b)"]) == (0.429619674853082, 0.002169418350419806)
    assert result.hpm == (("a", "C(f)"), 4.547764015099027, 0.38)
    assert result.draws(seed=1).models.shape == (50, 5)
    assert result.predict(NEW)["mean"].item() == pytest.approx(0.78, abs=0.03)


def test_format_1_compare():
    result = mpibvs.load(STORED / "compare.nc")
    assert list(result.methods) == ["gibbs", "bas", "ssbm"]
    assert result.table("comparison").index.tolist() == result.terms
    for method in result.methods.values():
        assert (len(method["replicates"]), method["hpm_found"]) == (2, 2)
        assert method["log10_top_sum_bf"]["mean"] == pytest.approx(4.9552379831661675)


def test_format_1_best():
    result = mpibvs.load(STORED / "best.nc")
    assert result.certified
    assert result.top_models(2)[1] == (("a", "C(f)"), 4.3767639448322555, None)
    assert result.to_json()["model_prior"] == "beta-binomial(1, 1), strong heredity"
    assert result.predict(NEW, model="hpm").notna().all(axis=None)


@pytest.mark.parametrize("path", sorted(STORED.parent.glob("*/*.nc")), ids=lambda path: path.stem)
def test_a_stored_result_prints_and_saves_again(path, tmp_path):
    result = mpibvs.load(path)
    assert "30 rows" in repr(result)
    result.save(tmp_path / "again.nc")
    assert mpibvs.load(tmp_path / "again.nc").to_json() == result.to_json()


def test_format_2_rows(tmp_path, capsys):
    formula, settings = "I(y > 0) ~ a + log(b) + c + a:c", SMALL | {"family": "binomial", "draws": 200}
    path, stored = (
        shutil.copy(STORED.parent / "2/binomial.ckpt", tmp_path),
        mpibvs.load(STORED.parent / "2/binomial.nc"),
    )
    resumed, fresh = (mpibvs.exact(TABLE, formula, checkpoint=one, **settings) for one in (path, None))
    assert "Resuming" in capsys.readouterr().err
    for result in (stored, resumed):
        pd.testing.assert_frame_equal(result.coefficients, fresh.coefficients, atol=1e-5)
        pd.testing.assert_frame_equal(result.predict(NEW), fresh.predict(NEW), atol=1e-5)


def test_format_2_wide():
    result = mpibvs.load(STORED.parent / "2/wide.nc")
    assert (len(result.terms), len(result.held_terms)) == (5100, 607)
    assert result.inclusion.sum() == pytest.approx(1.1768025590943176, rel=1e-12)
    assert result.credible_sets == [(("x41",), 1.0, 1.0)]
    found = result.predict(linked(30, 5100, 1, block=1)[:2])["mean"]
    assert found.tolist() == pytest.approx([1.1560283149466093, 1.1247659589577323])


def test_format_2_wide_with_all_its_terms():
    x = linked(30, 10_001, 1, block=1)
    result, alone = mpibvs.load(STORED.parent / "2/whole.nc"), mpibvs.exact(x[:, :1], trait(x, {40: 3.0}, 2), ranks=1)
    assert (len(result.terms), len(result.held_terms), "x1" in result.held_terms) == (200, 46, False)
    assert result.inclusion.sum() == pytest.approx(1.0709919669985088, rel=1e-12)
    pd.testing.assert_frame_equal(result.coefficient_table("x1")[:2], alone.coefficient_table("x1"))


@pytest.mark.slow
def test_format_2_wide_checkpoint(tmp_path, capsys):
    (path := tmp_path / "c").write_bytes(lzma.decompress((STORED.parent / "2/wide.ckpt.xz").read_bytes()))
    x, settings = linked(30, 10_001, 1, block=1), {"iterations": 400, "replicates": 2, "top": 5, "ranks": 1}
    resumed = mpibvs.sample(x, trait(x, {40: 3.0}, 2), checkpoint=path, **settings)
    assert "50.0% done" in capsys.readouterr().err
    assert resumed.hpm[:2] == (("x41",), pytest.approx(12.181891045856053))
    assert resumed.hpm.probability == pytest.approx(0.646, abs=0.1)
