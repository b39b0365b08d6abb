"""Fitted values and residuals, from one more pass over the rows. A bounded number of them is kept."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri, stdtrit

from mpibvs.data.checks.outliers import rows_named
from mpibvs.data.design.design import Rows
from mpibvs.data.formulas.quantiles import repeated_quantiles
from mpibvs.data.tables.table import RawTable
from mpibvs.likelihoods.glm.mixture import fitted_mixture
from mpibvs.likelihoods.glm.observations import COUNT, NUMBER, TRIALS
from mpibvs.likelihoods.laplace.surrogate import linear_predictor
from mpibvs.model.moments import averaged_moments
from mpibvs.results.estimators.estimates import Estimates, slopes_map

MOST_POINTS = 2000
_MODELS, _BINS = 200, 10  # draws that give the fitted values of other families than the normal; and their bins
_TAIL = 100  # of those: the most extreme at each end, whose ranks are then known
_POINT = np.dtype(
    [(name, float) for name in ("residual", "fitted", "response", "lot")] + [("row", np.int64), ("frequency", np.int64)]
)
# Rows dominate if so few hold this share of the sum of squares, and normal errors would give such a one so rarely.
_SHARE, _CHANCE = 1 / 3, 1e-4


def _slopes(found: Estimates) -> np.ndarray:
    if "coefficient_mean" in found.arrays:
        return found.arrays["coefficient_mean"][1:]
    problem, (offset, matrix) = found.study.problem, slopes_map(found.study)
    moments = averaged_moments(problem, found.arrays["top_included"][:1], np.ones(1))
    return (offset + matrix @ (problem.anchor + moments.first))[1:]


def _thinned(points: np.ndarray) -> np.ndarray:
    """In rising order: both tails, and those of the rest that drew the lowest lots."""
    points = points[np.argsort(points["residual"], kind="stable")]
    if len(points) <= MOST_POINTS:
        return points
    lots = points["lot"].copy()
    lots[:_TAIL] = lots[-_TAIL:] = -1
    return points[np.sort(np.argpartition(lots, MOST_POINTS)[:MOST_POINTS])]


def _normal_scores(frequencies: np.ndarray, n_rows: int) -> np.ndarray:
    """Of points in rising order, each at the middle rank of its copies. Between the tails they are a sample."""
    ranks = np.cumsum(frequencies) - frequencies / 2
    kept = frequencies.sum()
    if kept < n_rows:
        lower = frequencies[:_TAIL].sum()
        upper = frequencies[-_TAIL:].sum()
        ranks = np.interp(ranks, (0, lower, kept - upper, kept), (0, lower, n_rows - upper, n_rows))
    return ndtri(ranks / n_rows)


def _dominant(points: np.ndarray, squares: float, n_rows: int, freedom: float) -> np.ndarray:
    """The most rows that are all far out when the others give the scale. A row comes once for each copy."""
    most = min(_TAIL, int(freedom) // 5)
    largest = points[np.argsort(-np.abs(points["residual"]))[:most]]
    largest = np.repeat(largest, np.minimum(largest["frequency"], _TAIL))[:most]
    held, left = np.cumsum(largest["residual"] ** 2), freedom - 1 - np.arange(len(largest))
    far = largest["residual"] ** 2 * left > stdtrit(left, _CHANCE / (2 * n_rows)) ** 2 * (squares - held)
    return largest[: np.flatnonzero(far & (held > _SHARE * squares)).max(initial=-1) + 1]


def _add_points(found: Estimates, blocks: Iterable[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, float]:
    """From blocks of residuals, fitted values, responses, rows and frequencies. Returns those kept, and the sum of
    squares.
    """
    points, squares, lots, n_rows = np.zeros(0, _POINT), 0.0, np.random.default_rng(0), 0
    for block in blocks:
        new = np.zeros(len(block[0]), _POINT)
        new["residual"], new["fitted"], new["response"], new["row"], new["frequency"] = block
        new["lot"] = lots.random(len(new))
        n_rows += int(new["frequency"].sum())
        squares += new["frequency"] @ new["residual"] ** 2
        points = _thinned(np.append(points, new))
    order = np.argsort(points["row"])
    found.arrays |= {
        "residual": points["residual"][order],
        "residual_fitted": points["fitted"][order],
        "residual_row": points["row"][order],
        "residual_normal_score": _normal_scores(points["frequency"], n_rows)[order],
    }
    if found.study.design.frequency:
        found.arrays["residual_frequency"] = points["frequency"][order]
    return points, squares


def add_calibration(found: Estimates) -> None:
    """Deviance residuals of a binomial or Poisson response, and its mean in bins of the fitted value."""
    study, drawn = found.study, found.arrays.get("draw_included", np.zeros(0))
    likelihood, models = study.problem.likelihood, found.arrays["top_included"][:1]
    assert likelihood is not None
    if drawn.size:
        models = drawn.reshape(-1, drawn.shape[-1])
        models = models[:: -(-len(models) // _MODELS)]
    (models, repeats), observed = np.unique(models, axis=0, return_counts=True), likelihood.observed
    family, used = observed.family, np.flatnonzero(observed.line(TRIALS))
    fitted = np.zeros(len(observed.line(0)))
    for (_, lines, _, shape), shares, losses in fitted_mixture(study, models, repeats / repeats.sum()):
        coefficients = shape.estimate - shares @ losses / shares.sum() * shape.pull
        fitted += shares.sum() * family.mean(linear_predictor(likelihood, lines, coefficients))
    eta = family.link(fitted.clip(1e-300, 1 - 1e-16 if family.has_trials else None))
    squares = 2 * (observed.saturated() - observed.log_likelihood(eta)).clip(0) / observed.dispersion
    residuals, counts = np.copysign(np.sqrt(squares), observed.residuals(eta))[used], observed.line(COUNT)[used]
    fitted, trials = fitted[used], observed.line(TRIALS)[used]
    frequencies = observed.frequencies[used]
    of_one_copy = residuals / np.sqrt(frequencies)
    _add_points(found, [(of_one_copy, fitted, counts / frequencies, observed.line(NUMBER)[used], frequencies)])
    levels = np.linspace(0, 1, min(_BINS, int(frequencies.sum())) + 1)[1:-1]
    edges = repeated_quantiles(fitted, frequencies if study.design.frequency else None, levels)
    bins = np.unique(np.searchsorted(edges, fitted), return_inverse=True)[1]
    totals, variances = np.bincount(bins, trials), np.bincount(bins, observed.variances(eta)[used])
    found.arrays |= {
        "calibration_fitted": np.bincount(bins, fitted * trials) / totals,
        "calibration_observed": np.bincount(bins, counts) / totals,
        "calibration_se": np.sqrt(variances * observed.dispersion) / totals,
    }


def add_residuals(found: Estimates, blocks: Iterable[Rows], table: RawTable) -> str:
    """Of the averaged coefficients, or else of the best model. Returns a caution, or nothing."""
    design, problem, slopes = found.study.design, found.study.problem, _slopes(found)

    def fitted(block: Rows) -> tuple[np.ndarray, ...]:
        centred = block.values - design.means[:, None]
        values = slopes @ centred[:-1]
        residuals = (centred[-1] - values) * (1 if block.weights is None else np.sqrt(block.weights))
        frequencies = np.ones(len(values)) if block.frequencies is None else block.frequencies
        return residuals, values + design.means[-1], block.values[-1], block.rows, frequencies

    points, squares = _add_points(found, map(fitted, blocks))
    size = found.arrays.get("inclusion", found.arrays["top_included"][0]) @ problem.widths
    rows = np.sort(_dominant(points, squares, design.n_obs, problem.freedom - size), order="row")
    if not len(rows):
        return ""
    share = rows["residual"] @ rows["residual"] / squares
    at_least = " at least" if len(rows) == _TAIL else ""
    rows = rows[np.unique(rows["row"], return_index=True)[1]]
    where = rows_named(table, rows["row"].tolist(), len(rows)) + at_least
    values, fits = (", ".join(f"{value:.4g}" for value in rows[name][:5]) for name in ("response", "fitted"))
    return (
        f"'{design.response}' is {values} in {where}, where the fit is "
        f"{fits}. That makes {share:.0%} of the residual sum of squares, and "
        f"can hide real terms. Check {'those rows' if rows[1:].size else 'that row'}, or transform the response."
    )
