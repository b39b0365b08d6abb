import itertools
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mpibvs.errors import InputError
from mpibvs.report import catalogue, figures
from mpibvs.report.plots import models


def row_names(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def assert_legible(figure):
    """Nothing is cut off, and no row's label touches the next."""
    box, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert min(box.x0, box.y0, width - box.x1, height - box.y1) > -0.01
    for axes in figure.axes:
        boxes = [label.get_window_extent() for label in axes.get_yticklabels()]
        assert not any(upper.overlaps(lower) for upper, lower in itertools.pairwise(boxes))


@pytest.mark.slow
def test_every_figure_is_legible(made, any_name):
    for name in catalogue.offered(made(any_name), figures.FIGURES):
        assert_legible(made(any_name).plot(name))


@pytest.mark.slow
@pytest.mark.parametrize("result", ["odd compare", "gibbs", "wide"])
def test_every_figure_is_legible_on_a_phone(made, result):
    for name in catalogue.offered(made(result), figures.FIGURES):
        assert_legible(figures.figure(made(result), name, figures.WIDTHS[1]))


@pytest.mark.parametrize(
    "name, shown", [("gibbs", 3), ("counts", 65), pytest.param("wide", 30, marks=pytest.mark.slow)]
)
def test_inclusion_shows_posterior_prior_and_error(made, name, shown):
    result = made(name)
    figure = result.plot("inclusion")
    axes, (bars, errors) = figure.axes[0], figure.axes[0].containers
    names = row_names(axes)
    assert_array_equal(result.inclusion[names], result.inclusion.nlargest(shown))
    assert_allclose([bar.get_width() for bar in bars], result.inclusion[names])
    assert_allclose(axes.lines[0].get_xdata(), result.prior_inclusion[names])
    lengths = [np.ptp(segment[:, 0]) for segment in errors.lines[2][0].get_segments()]
    assert_allclose(lengths, 4 * result.inclusion_se[names], atol=1e-15)
    assert_legible(figure)


def test_the_map_has_the_signs_of_least_squares(made, three_terms):
    result, frame = made("exact"), pd.read_csv(three_terms).dropna()
    axes = result.plot("top").axes[1]
    drawn = pd.DataFrame(axes.collections[0].get_array().reshape(3, 8), row_names(axes))
    for rank, model in enumerate(result.top_models()):
        slopes = np.linalg.lstsq(frame[list(model.terms)].assign(one=1), frame["y"])[0][:-1]
        expected = dict(zip(model.terms, np.where(slopes > 0, models.POSITIVE, models.NEGATIVE), strict=True))
        assert drawn[rank].to_dict() == dict.fromkeys("abc", models.OUT) | expected


def test_a_factor_has_no_single_sign(made):
    result = made("factor")
    cells = models.signs(result, result.arrays["top_included"])[:, result.terms.index("f")]
    assert cells.tolist() == [models.SEVERAL if "f" in terms else models.OUT for terms in result.top["terms"]]


def test_coefficients_are_standardised(made, three_terms):
    result, spread = made("exact"), pd.read_csv(three_terms).dropna().std()
    axes = result.plot("coefficients").axes[0]
    names = row_names(axes)
    for drawn, column in zip(axes.containers, ("mean", "conditional_mean"), strict=True):
        expected = result.coefficients.loc[names, column] * spread[names] / spread["y"]
        assert_allclose(np.array(drawn.lines[0].get_xdata(), float), expected)


def test_joint_size_and_traces_show_the_arrays(made):
    result = made("gibbs")
    axes = result.plot("joint").axes[0]
    assert_array_equal(axes.images[0].get_array(), result.joint_inclusion.loc[row_names(axes), row_names(axes)])
    assert_allclose([bar.get_height() for bar in result.plot("dimension").axes[0].patches], result.dimension)
    assert_allclose(10 ** result.plot("traces").axes[-1].lines[0].get_ydata(), result.arrays["draw_g"][3])


def test_the_comparison_sets_each_replicate_against_the_exact_value(made):
    result = made("compare")
    for axes, runs in zip(result.plot().axes, result.arrays["replicate_inclusion"], strict=True):
        assert_array_equal(axes.collections[0].get_offsets().T, [np.tile(made("twelve").inclusion, 4), runs.ravel()])


def test_names_are_text_and_settings_are_left_alone(made):
    result = made("odd")
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        before = dict(matplotlib.rcParams.copy())
        figure = result.plot()
        assert dict(matplotlib.rcParams.copy()) == before
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert {"$x_1$ & 5% $\\oops", r"\x1b[31mred"} < set(row_names(figure.axes[0]))
    assert len(set(row_names(figure.axes[0]))) == 8


@pytest.mark.parametrize("ending, start", [("PNG", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_each_format_is_written(made, tmp_path, ending, start):
    figures.write(made("odd"), None, tmp_path / f"figure.{ending}")
    assert [file.read_bytes()[: len(start)] for file in tmp_path.iterdir()] == [start]


def test_wrong_requests_name_the_choices(made, tmp_path):
    with pytest.raises(
        InputError, match=r"no figure 'traces'. Choose from inclusion, sets, top, dimension, joint, coeff"
    ):
        made("exact").plot("traces")
    with pytest.raises(InputError, match=r"\.png or \.svg or \.pdf"):
        figures.write(made("exact"), None, tmp_path / "figure.jpg")


@pytest.mark.slow
def test_pyplot_is_never_loaded(made, tmp_path):
    made("exact").save(tmp_path / "fit.nc")
    code = "import sys, mpibvs; mpibvs.load(sys.argv[1]).plot(); print('matplotlib.pyplot' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit.nc"], text=True) == "False\n"


def test_the_r_hat_axis_reaches_the_limit_however_small_the_noise(made):
    result = made("gibbs")
    low, high = result.plot("diagnostics").axes[1].get_ylim()
    assert low < result.arrays["r_hat"].min() and result.arrays["r_hat"].max() < 1.05 < high
